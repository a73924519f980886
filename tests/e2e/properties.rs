//! Random expressions, which the kernel, nsdb's own evaluator and gcc must all agree on.

use std::process::Command;

use nsdb_tests::*;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::json;

const PARAMETERS: &str =
    "int8_t a, uint8_t b, short c, unsigned short d, int e, unsigned f, long g, unsigned long h";
const ARGUMENTS: &str = "-128, 255, -32768, 65535, -1, 4294967295u, INT64_MIN + 5, UINT64_MAX";

/// Only what C defines, given wrapping arithmetic: no division by 0 or -1, and no shift too far.
fn expression() -> impl Strategy<Value = String> {
    let leaves = [
        "a",
        "b",
        "c",
        "d",
        "e",
        "f",
        "g",
        "h",
        "0",
        "1",
        "7u",
        "300",
        "0x80000000",
        "5000000000",
        "3ul",
        "'x'",
    ];
    select(leaves.to_vec()).prop_map(String::from).prop_recursive(4, 24, 3, |inner| {
        let unary = select(vec![
            "-",
            "~",
            "!",
            "(char)",
            "(uint8_t)",
            "(short)",
            "(unsigned)",
            "(long)",
            "(bool)",
        ]);
        let binary = select(vec![
            "+", "-", "*", "&", "|", "^", "<", "<=", ">", ">=", "==", "!=", "&&", "||",
        ]);
        let pair = || (inner.clone(), inner.clone());
        prop_oneof![
            (unary, inner.clone()).prop_map(|(sign, a)| format!("{sign}({a})")),
            (binary.clone(), pair()).prop_map(|(sign, (a, b))| format!("{a} {sign} {b}")),
            (binary, pair()).prop_map(|(sign, (a, b))| format!("({a}) {sign} ({b})")),
            (select(vec!["/", "%"]), select(vec!["+ 1", "- 99"]), pair()).prop_map(
                |(sign, shift, (a, b))| format!("(({a}) {sign} ((int)(({b}) & 63) {shift}))")
            ),
            (select(vec!["<<", ">>"]), pair())
                .prop_map(|(sign, (a, b))| format!("(({a}) {sign} (({b}) & 31))")),
            (inner.clone(), pair()).prop_map(|(test, (a, b))| format!("({test} ? {a} : {b})")),
        ]
    })
}

#[test]
fn the_kernel_the_evaluator_and_gcc_agree() {
    let mut runner = TestRunner::deterministic();
    let texts: Vec<String> =
        (0..300).map(|_| expression().new_tree(&mut runner).unwrap().current()).collect();
    let show = |text: &String| {
        format!("printf((typeof(+({text})))-1 < 0 ? \"%ld\\n\" : \"%lu\\n\", (long)({text}));\n")
    };
    let body: String = texts.iter().map(show).collect();
    let directory = tempfile::tempdir().unwrap();
    let [file, program] = ["random.c", "random"].map(|name| directory.path().join(name));
    std::fs::write(&file, format!("#include \"fixture.h\"\nvoid compute({PARAMETERS}) {{\n{body}}}\nint main() {{ compute({ARGUMENTS}); }}\n")).unwrap();
    tool(
        Command::new("gcc")
            .args(["-g", "-w", "-fwrapv", "-I"])
            .arg(source(""))
            .arg(&file)
            .arg("-o")
            .arg(&program),
    );
    let expected = tool(&mut Command::new(&program));
    let cases: Vec<(&String, &str)> = texts.iter().zip(expected.lines()).collect();

    for group in cases.chunks(50) {
        let values: Vec<String> = group.iter().map(|(text, _)| format!("+({text})")).collect();
        let mut probes: Vec<String> =
            values.chunks(5).map(|keys| format!("count compute by {}", keys.join(", "))).collect();
        probes.push("break compute".into());
        let prints: Vec<String> = values.iter().map(|value| format!("print {value}")).collect();
        let run = launch(
            &program,
            &[],
            &probes.iter().map(String::as_str).collect::<Vec<_>>(),
            &prints.iter().map(String::as_str).collect::<Vec<_>>(),
        );
        for (index, (text, by_gcc)) in group.iter().enumerate() {
            let by_gcc: serde_json::Value = serde_json::from_str(by_gcc).unwrap();
            let in_kernel = &run.counts(index as u64 / 5 + 1)[0][index % 5];
            assert_eq!(json!([in_kernel, run.printed()[index]]), json!([by_gcc, by_gcc]), "{text}");
        }
    }
}

#[test]
fn a_plan_passes_the_verifier_or_is_refused_with_a_reason() {
    let target = Server::start(&Build("g++ -std=c++20 -g").of("languages.cpp waits.cpp"), &[]);
    let mut shell = Live::attach(target.pid());
    let settings = (0..9u32, select(vec![1, 16, 200, 4096]), select(vec![1, 64, 200, 4096]));
    let members = select(vec![
        "stock",
        "stock.rows",
        "stock.prices[\"a\"]",
        "stock.hashed",
        "stock.lengthy",
        "stock.items[1].name",
        "len(stock.chain)",
    ]);
    let verbs = select(vec![
        "break audit print",
        "trace audit print",
        "count audit by",
        "hist audit $latency by",
        "stack audit if contains(stock.lengthy, \"x\") &&",
    ]);
    let (mut runner, mut accepted) = (TestRunner::deterministic(), 0);
    for _ in 0..60 {
        let ((depth, size, elements), member, verb) =
            (&settings, &members, &verbs).new_tree(&mut runner).unwrap().current();
        shell.run(&format!("set depth {depth}\nset string-size {size}\nset elements {elements}"));
        let run = shell.attempt(&format!("{verb} {member}\ndelete"));
        assert!(
            !run.messages().contains("verifier"),
            "{depth} {size} {elements} {verb} {member}: {}",
            run.messages()
        );
        accepted += usize::from(run.of("error").is_empty());
    }
    assert!(accepted >= 30, "{accepted}");
}
