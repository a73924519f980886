//! Random programs whose values are known by construction. `tests/run soak` tries many more.

use nsdb_tests::*;

/// Requires that no value is wrong, and that at least 60% of those at the hits are read.
fn check(compilers: &[&str]) {
    let mut generator = clean_command("python3");
    generator.arg("-B").arg(repository().join("tests/generator/run.py"));
    generator.args(["--signatures", "16", "--bodies", "2", "--rounds", "2", "--seeds", "1-2"]);
    generator.arg("--compilers").args(compilers).env("NSDB_BINARY", nsdb_path());
    let output = generator.output().unwrap();
    let report = [output.stdout, output.stderr].map(|own| String::from_utf8(own).unwrap()).concat();
    assert!(output.status.success(), "{report}");
    let total = report.lines().find_map(|line| line.strip_prefix("all "));
    let mut counts = total.unwrap().split_whitespace().map(|own| own.replace(',', ""));
    let [right, unavailable] = [(); 2].map(|()| counts.next().unwrap().parse::<u64>().unwrap());
    assert!(right > 0 && right * 100 >= (right + unavailable) * 60, "too few are read:\n{report}");
}

#[test]
fn the_generator_and_its_judge_pass_their_own_tests() {
    let mut python = clean_command("python3");
    python.args(["-B", "-m", "unittest"]);
    tool(python.current_dir(repository().join("tests/generator")));
}

#[test]
fn gcc_programs() {
    check(&["gcc", "g++"]);
}

#[test]
fn clang_programs() {
    check(&["clang", "clang++"]);
}

#[test]
fn rust_programs() {
    check(&["rustc"]);
}
