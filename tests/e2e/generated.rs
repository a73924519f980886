//! Random programs whose values are known by construction. `tests/run soak` tries many more.

use nsdb_tests::*;

/// Requires that no value is wrong, and that `least` are right.
fn check(compilers: &[&str], seeds: &str, least: u64) {
    let mut generator = clean_command("python3");
    generator.arg("-B").arg(repository().join("tests/generator/run.py"));
    generator.args(["--signatures", "16", "--bodies", "2", "--rounds", "2", "--seeds", seeds]);
    generator.arg("--compilers").args(compilers).env("NSDB_BINARY", nsdb_path());
    let output = generator.output().unwrap();
    let report = [output.stdout, output.stderr].map(|own| String::from_utf8(own).unwrap()).concat();
    assert!(output.status.success(), "{report}");
    let total = report.lines().find_map(|line| line.strip_prefix("all "));
    let right = total.and_then(|row| row.split_whitespace().next()).unwrap().replace(',', "");
    assert!(right.parse::<u64>().unwrap() >= least, "fewer than {least} are right:\n{report}");
}

#[test]
fn the_generator_and_its_judge_pass_their_own_tests() {
    let mut python = clean_command("python3");
    python.args(["-B", "-m", "unittest"]);
    tool(python.current_dir(repository().join("tests/generator")));
}

#[test]
fn gcc_programs() {
    check(&["gcc", "g++"], "1-2", 1);
}

#[test]
fn clang_programs() {
    check(&["clang", "clang++"], "1-2", 1);
}

#[test]
fn rust_programs() {
    check(&["rustc"], "1-2", 1);
}
