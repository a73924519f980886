//! What a Go binary says of itself, with its DWARF and without, in each release that is tested.

use std::path::{Path, PathBuf};

use nsdb_tests::*;
use serde_json::{Value, json};

const SOURCE: &str = "binaries.go";
const STRIPPED: &str = "-ldflags=-s";

/// The fixture from each release, with each of these flags. `-s` implies `-w`.
fn programs(flags: &[&str]) -> Vec<(String, PathBuf)> {
    let lines = GO_RELEASES.iter().flat_map(|go| flags.iter().map(move |own| (go, own)));
    let lines = lines.map(|(go, flags)| format!("{go} build {flags}").trim_end().to_string());
    lines.map(|line| (line.clone(), Build(&line).of(SOURCE))).collect()
}

fn at(mark: &str) -> String {
    line_of(SOURCE, mark)
}

fn values(run: &Run, probe: u64) -> Value {
    let row = |hit: &&Value| hit["values"].as_object().unwrap().values().map(shape).collect();
    Value::Array(run.hits(probe).iter().map(row).collect())
}

fn is_unavailable(value: &Value) -> bool {
    value["$unavailable"].is_string()
}

fn newest() -> PathBuf {
    Build(&format!("{} build {STRIPPED}", GO_RELEASES[2])).of(SOURCE)
}

#[test]
fn functions_lines_and_stacks_need_no_dwarf() {
    let (in_note, in_loop) = (format!("break {}", at("note")), format!("count {}", at("item")));
    let probes = [&in_note, &in_loop, "count main.note", "count main.ch*", "stack main.charge"];
    let callers = ["main.charge", "main.checkout", "main.main", "runtime.main", "runtime.goexit"];
    for (build, program) in programs(&["-ldflags=-w", STRIPPED, "-ldflags=-s -buildmode=pie"]) {
        let run = launch(&program, &[], &probes, &["bt"]);
        assert_eq!(run.column(1, "/function"), json!(["main.note", "main.note"]), "{build}");
        assert_eq!([2, 3, 4].map(|probe| run.total(probe)), [2, 2, 2], "{build}");
        let stack = run.only("backtrace");
        assert_eq!(Run::functions(stack)[1..], callers, "{build}");
        let lines = [0, 1, 2].map(|depth| format!("{SOURCE}:{}", stack["frames"][depth]["line"]));
        assert_eq!(lines, ["note", "item", "checkout"].map(at), "{build}");
        assert_eq!(Run::functions(&run.only("stacks")["rows"][0]), callers, "{build}");
    }
}

#[test]
fn arguments_results_and_types_need_no_dwarf() {
    let inside = format!("tbreak {} print $arg1", at("checkout"));
    let probes = [
        "trace main.charge print $arg2, $arg3, $arg4",
        "break main.charge print *(struct Order *)$arg1",
        "count main.grow",
        &inside,
    ];
    let items = json!([{"Name": "bolt", "Count": 2}, {"Name": "nut", "Count": 3}]);
    let order = json!({"ID": 7731, "Items": items, "Next": null, "Paid": true});
    for (build, program) in programs(&[STRIPPED, "-ldflags=-s -buildmode=pie"]) {
        let run = launch(&program, &[], &probes, &[]);
        let call = run.hits(1)[0];
        assert_eq!([&call["values"]["$arg2"], &call["values"]["$arg3"]], [-30, 1], "{build}");
        assert!(is_unavailable(&call["values"]["$arg4"]), "{build}: {call}");
        assert_eq!([&call["retval"], &call["goroutine"]], [7701, 1], "{build}");
        assert_eq!(values(&run, 2), json!([[order]]), "{build}");
        assert_eq!(run.total(3), 201, "{build}");
        assert_eq!(values(&run, 4), json!([[7731]]), "{build}");
    }
}

#[test]
fn a_slot_that_another_value_has_taken_is_not_shown() {
    let probes = ["measured", "packed"].map(|mark| format!("break {}", at(mark)));
    let size = json!({"Width": 300, "Height": 500});
    for (build, program) in programs(&[""]) {
        let run = launch(&program, &[], &[&probes[0], &probes[1]], &[]);
        assert_eq!(run.column(1, "/values/size"), json!([size]), "{build}");
        let late = &run.hits(2)[0]["values"]["size"];
        for (name, right) in size.as_object().unwrap() {
            let is_hidden = is_unavailable(late) || is_unavailable(&late[name]);
            assert!(is_hidden || late[name] == *right, "{build}: {late}");
        }
    }
}

#[test]
fn a_variable_does_not_have_a_value_before_it_is_assigned() {
    let before = format!("break {} print limit.Most, to", at("unraised"));
    for (build, program) in programs(&[""]) {
        let run = launch(&program, &[], &["break main.raise", &before], &[]);
        assert_eq!(run.column(1, "/values"), json!([{"to": 900, "limit": {"Most": 5}}]), "{build}");
        let shown = &run.hits(2)[0]["values"];
        assert!(
            shown["limit.Most"] == 5 || is_unavailable(&shown["limit.Most"]),
            "{build}: {shown}"
        );
        assert_eq!(shown["to"], 900, "{build}");
    }
}

#[test]
fn a_pointer_is_followed_at_the_return_to_where_the_stack_has_moved() {
    let probe = "trace main.fill print at_return(out.Width), at_return(items[1]), out.Width";
    for (build, program) in programs(&[""]) {
        let run = launch(&program, &[], &[probe], &[]);
        let shown = json!({"at_return(out.Width)": 200, "at_return(items[1])": 7, "out.Width": -1});
        assert_eq!(run.column(1, "/values"), json!([shown]), "{build}");
        assert_eq!(run.column(1, "/retval"), json!([[200, "filled", [8, 9]]]), "{build}");
    }
    let run = launch(&newest(), &[], &["trace main.fill print at_return(*(long *)$arg1)"], &[]);
    assert_eq!(values(&run, 1), json!([[200]]));
}

#[test]
fn a_generic_method_is_named_with_or_without_its_type_arguments() {
    let names = ["", "[int]", "[Cents]", "[string]", "[*Size]"];
    let probes = names.map(|own| format!("break main.(*Stack{own}).Push print item"));
    for (build, program) in programs(&[""]) {
        let run = launch(&program, &[], &probes.each_ref().map(String::as_str), &[]);
        let items: Value = (1..=5).map(|probe| run.column(probe, "/values/item")).collect();
        assert_eq!(items, json!([[11, 22, "top", null], [11], [22], ["top"], [null]]), "{build}");
    }
    for (build, program) in programs(&[STRIPPED]) {
        let run = launch(&program, &[], &["count main.(*Stack).Push"], &[]);
        assert_eq!(run.total(1), 4, "{build}");
    }
    let run = launch(&newest(), &[], &["count main.(*Stack[int]).Push"], &[]);
    assert_contains(&run.messages(), "Other type arguments of the same shape");
    assert_eq!(run.total(1), 2);
}

/// A session on the fixture once its postman waits, and the postman's goroutine.
fn with_waiting_postman(program: &Path) -> (Live, Server, String) {
    let mut target = Server::start(program, &["north"]);
    let id = target.answer().split(' ').next().unwrap().to_string();
    let mut nsdb = Live::attach(target.pid());
    eventually("both goroutines waited", || {
        let listing = nsdb.run("info goroutines").messages();
        let has =
            |state, place| listing.lines().any(|own| own.contains(state) && own.contains(place));
        has("waiting: chan receive", "main.waitForMail") && has("in a system call", "syscall.")
    });
    (nsdb, target, id)
}

#[test]
fn a_goroutine_that_is_not_running_is_browsed_like_a_hit() {
    for (build, program) in programs(&["", STRIPPED]) {
        let (mut nsdb, _target, id) = with_waiting_postman(&program);
        let run = nsdb.run(&format!("goroutine {id} bt"));
        let functions = Run::functions(run.only("backtrace"));
        let depth = functions.iter().position(|name| *name == "main.waitForMail").unwrap();
        assert_eq!(functions[depth + 1], "main.postman", "{build}");
        assert_eq!(functions.last(), Some(&"runtime.goexit"), "{build}");
        if !build.contains(STRIPPED) {
            let run = nsdb.run(&format!("frame {depth}\nprint box"));
            assert_eq!(run.printed(), json!([41]), "{build}");
        }
        let reader = nsdb.run("goroutine 1 bt");
        assert!(Run::functions(reader.only("backtrace")).contains(&"main.main"), "{build}");
        assert_contains(&nsdb.attempt("goroutine 9999").messages(), "there is no goroutine 9999");
    }
}

#[test]
fn an_unknown_release_gets_a_notice_and_no_guesses() {
    let directory = tempfile::tempdir().unwrap();
    let program = directory.path().join("future");
    let mut bytes = std::fs::read(Build("go1.27.3 build -ldflags=-w").of(SOURCE)).unwrap();
    let (old, new) = (b"\x08go1.27.3", b"\x08go1.99.0");
    let start = bytes.windows(old.len()).position(|window| window == old).unwrap();
    bytes[start..start + new.len()].copy_from_slice(new);
    // Written by another process, so that no test's child inherits it open for writing.
    std::fs::write(directory.path().join("patched"), bytes).unwrap();
    tool(clean_command("install").arg(directory.path().join("patched")).arg(&program));
    let run = launch(&program, &[], &["break main.charge print $arg1"], &[]);
    assert_contains(&run.messages(), "built with go1.99.0, and nsdb knows Go 1.17 to 1.27");
    assert!(is_unavailable(&run.hits(1)[0]["values"]["$arg1"]));
    assert_eq!(run.column(1, "/line"), json!([null]));
}

#[test]
fn generated_programs_show_no_wrong_value() {
    for release in GO_RELEASES {
        let (go, mut generator) = (compiler(release), clean_command("python3"));
        generator.arg("-B").arg(repository().join("tests/generator/run_go.py"));
        generator.args(["--functions", "6", "--seeds", "2", "5", "--go"]).arg(go.get_program());
        generator.envs(go.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let report = tool(generator.env("NSDB_BINARY", nsdb_path()));
        for kind in ["argument", "result", "local", "caller's"] {
            let row = report.lines().find_map(|line| line.strip_prefix(kind)).unwrap();
            let counts: Vec<u64> = row.split_whitespace().map(|n| n.parse().unwrap()).collect();
            assert!(2 * counts[0] > counts[1], "{release}: too few are right:\n{report}");
        }
    }
}
