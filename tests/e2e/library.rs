//! The debugger as a library, with no shell.

use std::process::Stdio;

use nsdb_tests::*;

use crate::hazards::server;

#[test]
fn the_example_attaches_and_reads_a_typed_hit() {
    let example = nsdb_path().with_file_name("examples").join("first_hit");
    assert!(example.exists(), "the example is not built; `tests/run` builds it");
    let mut target = server();
    let mut command = clean_command(example);
    command.args([&target.pid().to_string(), "checkout"]).stdout(Stdio::piped());
    let mut client = command.spawn().unwrap();
    eventually("the example saw a call", || {
        target.ask("serve 7");
        client.try_wait().unwrap().is_some()
    });
    let output = client.wait_with_output().unwrap();
    assert!(output.status.success());
    let text = String::from_utf8(output.stdout).unwrap();
    assert_contains(&text, "{id = 7, total = 700, state = NEW");
    assert_contains(&text, "retries: 1 in 4 bytes\n");
    assert_eq!(traces_in(target.pid()), [""; 0]);
}
