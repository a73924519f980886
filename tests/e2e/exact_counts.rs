//! A count is the number of calls in the source, or is marked approximate.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use nsdb_tests::*;
use serde_json::{Value, json};

const SQLITE_CRATE: &str = r#"libsqlite3-sys = { version = "=0.30.1", default-features = false }"#;

fn report(run: &Run, probe: u64) -> &Value {
    run.of("count").into_iter().rfind(|report| report["probe"] == probe).unwrap()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn reasons(report: &Value) -> String {
    items(&report["approximate"]).map(|own| own["reason"].as_str().unwrap()).collect()
}

/// The count of each function that has a row, and the functions that are marked.
fn by_function(report: &Value) -> (BTreeMap<&str, u64>, BTreeSet<&str>) {
    let marked = items(&report["approximate"]).flat_map(|own| items(&own["functions"]));
    let marked: BTreeSet<&str> = marked.map(|name| name.as_str().unwrap()).collect();
    let mut counts = BTreeMap::new();
    for row in items(&report["rows"]) {
        let name = row["key"][0].as_str().unwrap();
        assert_eq!(row["approximate"] == true, marked.contains(name), "{row}");
        counts.insert(name, row["count"].as_u64().unwrap());
    }
    (counts, marked)
}

const CALLS: [(&str, u64); 13] = [
    ("vectorized", 1000),
    ("hoisted", 10),
    ("vanishes", 1),
    ("recurs", 7),
    ("merged", 2),
    ("invariant", 10),
    ("stores", 1),
    ("twin_a", 1),
    ("twin_b", 1),
    ("plain_pure", 2),
    ("plain_loop", 1),
    ("plain_recursive", 4),
    ("plain_clone", 1),
];

#[test]
fn what_an_optimizer_changed_is_marked_and_nothing_else_is() {
    let folded = [
        Build("clang -g -O2 -ffunction-sections -fuse-ld=gold -Wl,--icf=all"),
        Build("clang -g -O2 -ffunction-sections -fuse-ld=lld -Wl,--icf=all"),
    ];
    for build in C_BUILDS.into_iter().chain(folded) {
        let probes = CALLS.map(|(name, _)| format!("count {name}"));
        let probes: Vec<&str> = probes.iter().map(String::as_str).chain(["count *"]).collect();
        let run = launch(&build.of("miscounted.c"), &[], &probes, &[]);
        let (counts, marked) = by_function(report(&run, probes.len() as u64));
        for (probe, (name, calls)) in (1..).zip(CALLS) {
            let alone =
                (run.counts(probe) == json!([[calls]]), !reasons(report(&run, probe)).is_empty());
            for (is_exact, is_marked) in
                [alone, (counts.get(name) == Some(&calls), marked.contains(name))]
            {
                assert!(is_exact || is_marked, "{build:?} {name} is silently wrong");
                let may_be_marked = build.is_optimized() && !name.starts_with("plain");
                assert!(may_be_marked || !is_marked, "{build:?} {name}: {}", run.messages());
            }
        }
    }
}

#[test]
fn a_call_that_rustc_merged_is_marked() {
    let probes = ["count miscounted::merged", "count miscounted::plain"];
    let run = launch(&Build("rustc -g -O").of("miscounted.rs"), &[], &probes, &[]);
    assert_contains(&reasons(report(&run, 1)), "no side effects");
    assert_eq!((run.counts(2), reasons(report(&run, 2))), (json!([[2]]), String::new()));
}

#[test]
fn the_text_marks_rows_and_a_breakpoint_has_a_notice() {
    let commands =
        ["count /vectorized|plain_pure/", "tbreak hoisted", "run", "continue", "continue"];
    let mut command = nsdb();
    command.arg("--batch").args(commands.iter().flat_map(|line| ["-ex", line]));
    let output = command.arg("--").arg(Build::GCC.of("miscounted.c")).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let row = |name| text.lines().find(|line| line.ends_with(name)).unwrap().trim_start();
    assert!(
        row("\"vectorized\"").starts_with('~') && row("\"plain_pure\"").starts_with('2'),
        "{text}"
    );
    assert_contains(&text, "approximate: vectorized: it is inlined");
    assert_contains(&text, "Hits are approximate for hoisted: it is inlined");
}

#[test]
fn an_ifunc_is_counted_or_says_why_not() {
    for build in C_BUILDS {
        let names = ["plainly", "from_table", "left", "time", "gettimeofday"];
        let probes = names.map(|name| format!("count {name}"));
        let program = build.of("ifuncs.c");
        let run = launch(&program, &[], &probes.each_ref().map(String::as_str), &[]);
        assert_eq!(
            (run.counts(1), reasons(report(&run, 1))),
            (json!([[3]]), String::new()),
            "{build:?}"
        );
        assert_eq!(run.counts(2), json!([[3]]), "{build:?}");
        assert_contains(&reasons(report(&run, 3)), "same code as another function");
        for probe in [4, 5] {
            assert_contains(&reasons(report(&run, probe)), "vDSO");
        }

        // In a running process, the choice can be read.
        let mut target = Server::start(&program, &[]);
        let mut shell = Live::attach(target.pid());
        shell.run("count elsewhere");
        target.ask("go");
        let run = shell.run("report 1");
        assert_eq!(
            (run.counts(1), reasons(report(&run, 1))),
            (json!([[3]]), String::new()),
            "{build:?}"
        );
    }
}

/// The directory of SQLite's amalgamation, which cargo downloads and does not build.
fn sqlite_source() -> PathBuf {
    let directory = repository().join("target/fixtures/sqlite");
    std::fs::create_dir_all(&directory).unwrap();
    let package = "[package]\nname = \"fetch\"\nedition = \"2024\"\n[lib]\npath = \"none.rs\"";
    let manifest = format!("{package}\n[workspace]\n[dependencies]\n{SQLITE_CRATE}\n");
    std::fs::write(directory.join("Cargo.toml"), manifest).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    let metadata = tool(cargo.args(["metadata", "--format-version=1"]).current_dir(&directory));
    let metadata: Value = serde_json::from_str(&metadata).unwrap();
    let sqlite = items(&metadata["packages"]).find(|own| own["name"] == "libsqlite3-sys").unwrap();
    Path::new(sqlite["manifest_path"].as_str().unwrap()).with_file_name("sqlite3")
}

fn gcov_counts(program: &Path) -> BTreeMap<String, u64> {
    let data = program.with_file_name("sqlite_workload-sqlite3.gcda");
    // Runs add up.
    let _ = std::fs::remove_file(&data);
    tool(&mut Command::new(program));
    let report = tool(Command::new("gcov").args(["--json-format", "--stdout"]).arg(data));
    let report: Value = serde_json::from_str(&report).unwrap();
    let functions = items(&report["files"]).flat_map(|file| items(&file["functions"]));
    functions
        .map(|own| (own["name"].as_str().unwrap().into(), own["execution_count"].as_u64().unwrap()))
        .collect()
}

fn compare_with_gcov(program: &Path, truth: &BTreeMap<String, u64>, compiler: &str) {
    let run = launch(program, &[], &["count *"], &[]);
    let (counts, marked) = by_function(report(&run, 1));
    let counted = |name: &str| counts.get(name).copied().unwrap_or(0);
    let called = truth.iter().filter(|(name, calls)| **calls > 0 || counted(name) > 0);
    let called: Vec<&str> = called.map(|(name, _)| name.as_str()).collect();
    let different: Vec<&str> =
        called.iter().copied().filter(|name| counted(name) != truth[*name]).collect();
    // Clang leaves not even the name of a function that it has dissolved entirely.
    let is_refused = |name: &&str| {
        let run = batch(nsdb(), &[&format!("count {name}")], &["--", program.to_str().unwrap()]);
        run.status == Some(1) && run.messages().contains("there is no function")
    };
    let (absent, silent): (Vec<&str>, Vec<&str>) =
        different.iter().copied().filter(|name| !marked.contains(name)).partition(is_refused);
    let matched = called.len() - different.len();
    println!(
        "{compiler}: {} functions, {matched} matched, {} marked, {} not in the binary, {} unmarked and different",
        called.len(),
        called.iter().filter(|name| marked.contains(*name)).count(),
        absent.len(),
        silent.len()
    );
    assert_eq!(silent, [""; 0], "{compiler}");
    assert!(called.len() > 1000 && matched * 10 >= called.len() * 9, "{compiler}");
}

#[test]
fn sqlites_counts_match_gcovs_or_are_marked() {
    let source = sqlite_source().display().to_string();
    let build = |compiler: &str| {
        Build(&format!("{compiler} -I{source} -DSQLITE_THREADSAFE=0 -DSQLITE_OMIT_LOAD_EXTENSION"))
            .of(&format!("sqlite_workload.c {source}/sqlite3.c"))
    };
    let truth = gcov_counts(&build("gcc -O0 --coverage"));
    std::thread::scope(|scope| {
        for compiler in ["gcc -g -O2", "clang -g -O2"] {
            let (build, truth) = (&build, &truth);
            scope.spawn(move || compare_with_gcov(&build(compiler), truth, compiler));
        }
    });
}

#[test]
fn a_line_in_a_loop_is_counted_exactly_or_marked() {
    let probes = ["looped", "once"].map(|mark| format!("count {}", line_of("miscounted.c", mark)));
    for build in C_BUILDS {
        let run =
            launch(&build.of("miscounted.c"), &[], &probes.each_ref().map(String::as_str), &[]);
        let is_marked = run.caveats(1).contains("unrolled");
        assert_eq!(is_marked, build.0 == "clang -g -O2", "{build:?}");
        assert!(is_marked || run.total(1) == 100, "{build:?}: {}", run.total(1));
        assert_eq!((run.total(2), run.caveats(2)), (1, String::new()), "{build:?}");
    }
}
