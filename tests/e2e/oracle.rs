//! Every argument and local, against gdb. `--nocapture` prints the table in the manual.

use std::path::PathBuf;
use std::process::Command;

use nsdb_tests::oracle::{Lines, verdict};
use nsdb_tests::*;
use serde_json::Value;

use crate::languages::RUST_BUILDS;

/// Requires no difference and 95% read, at `least` locations, with probes moved and not.
fn check(title: &str, programs: &[Command], lines: &[Lines], least: u64) {
    let each = (least as usize).div_ceil(programs.len()) as u32 + 5;
    for moves in [true, false] {
        let verdicts: Vec<Value> =
            programs.iter().map(|program| verdict(program, lines, each, moves)).collect();
        let total = |pointer: &str| {
            verdicts.iter().filter_map(|own| own.pointer(pointer)?.as_u64()).sum::<u64>()
        };
        let listed = |key: &str| {
            verdicts
                .iter()
                .flat_map(|own| own[key].as_array().unwrap())
                .map(|line| format!("{line}\n"))
                .collect::<String>()
        };
        let counts = ["same", "different", "unread", "vector", "uninitialized", "unchecked"]
            .map(|name| total(&format!("/counts/{name}")));
        let [same, _, unread, ..] = counts;
        let locations = total("/locations");
        let moved = if moves { "on" } else { "off" };
        let columns = counts.map(|count| count.to_string()).join(" | ");
        println!("| {title} | {moved} | {locations} | {columns} |");
        assert_eq!(listed("differences") + &listed("failures"), "", "{title}, moved: {moves}");
        assert!(locations >= least, "{title}: only {locations} locations");
        assert!(
            same * 100 >= (same + unread) * 95,
            "{title}: {same} read, and not:\n{}",
            listed("unread")
        );
    }
}

fn built(builds: &[Build], source: &str) -> Vec<Command> {
    builds.iter().map(|build| Command::new(build.of(source))).collect()
}

fn python() -> Command {
    let mut command = Command::new("python3.11-dbg");
    command.args([
        "-I",
        "-c",
        "import json; print(json.dumps(sorted({n: n / 3 for n in range(99)}.items()))[:9])",
    ]);
    command
}

#[test]
fn the_comparison_refuses_corrupted_answers() {
    let mut python = Command::new("python3");
    python.args(["-B", "-m", "unittest", "test_compare"]);
    tool(python.current_dir(repository().join("tests/oracle")));
}

#[test]
fn c_fixtures() {
    check("C fixtures", &built(&C_BUILDS, "values.c"), &[("values.c", 48, 135, 1)], 48);
}

#[test]
fn cpp_fixtures() {
    check(
        "C++ fixtures",
        &built(&CPP_BUILDS, "languages.cpp"),
        &[("languages.cpp", 20, 140, 1)],
        80,
    );
}

#[test]
fn rust_fixtures() {
    check(
        "Rust fixtures",
        &built(&RUST_BUILDS, "languages.rs"),
        &[("languages.rs", 20, 160, 1)],
        40,
    );
}

#[test]
fn cpython() {
    let lines = [
        ("dictobject.c", 600, 3000, 25),
        ("compile.c", 300, 2400, 25),
        ("unicodeobject.c", 1100, 2400, 25),
    ];
    check("python3.11-dbg", &[python()], &lines, 70);
}

#[test]
fn libc() {
    check(
        "libc",
        &[python()],
        &[("malloc.c", 3250, 4900, 7), ("fileops.c", 100, 1400, 7), ("setlocale.c", 100, 450, 7)],
        60,
    );
}

#[test]
fn libstdcxx() {
    let mut program = Command::new(Build("g++ -g -O2").of("streams.cpp"));
    program.env("LD_LIBRARY_PATH", "/usr/lib/x86_64-linux-gnu/debug");
    check(
        "libstdc++",
        &[program],
        &[
            ("locale_facets.tcc", 70, 1200, 5),
            ("basic_string.tcc", 100, 600, 5),
            ("sstream.tcc", 40, 290, 5),
        ],
        40,
    );
}

/// The tests of nsdb's own parser, optimized.
fn parser_tests() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repository()).args([
        "test",
        "--locked",
        "--no-run",
        "--message-format=json",
        "-p",
        "nsdb-commands",
        "--test",
        "parse",
    ]);
    cargo.args([
        "--target-dir",
        "target/fixtures/parser",
        "--config",
        "profile.dev.debug=2",
        "--config",
        "profile.dev.opt-level=1",
    ]);
    let executable = |line: &str| {
        serde_json::from_str::<Value>(line).ok()?["executable"].as_str().map(PathBuf::from)
    };
    tool(&mut cargo).lines().find_map(executable).unwrap()
}

#[test]
fn a_rust_program() {
    let mut program = Command::new(parser_tests());
    program.arg("--test-threads=1");
    check(
        "nsdb's parser",
        &[program],
        &[
            ("parse/mod.rs", 20, 400, 3),
            ("parse/location.rs", 10, 200, 3),
            ("parse/probe.rs", 10, 200, 3),
        ],
        40,
    );
}
