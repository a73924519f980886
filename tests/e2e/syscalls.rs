//! System calls and tracepoints, filtered to one process.

use nsdb_tests::*;
use serde_json::json;

#[test]
fn system_calls_have_named_arguments_results_and_both_stacks() {
    let (mut target, mut bystander) = (library_calls(), library_calls());
    let mut shell = Live::attach(target.pid());
    shell.run("trace syscall:openat print filename\ncount syscall:read by count, $retval if fd != 0\nstack syscall:openat if filename == \"/dev/zero\"");
    bystander.ask("round");
    target.ask("round");
    let run = shell.quit();
    assert_eq!(run.column(1, "/values/filename"), json!(["/no/such/file", "/dev/zero"]));
    assert_eq!(run.column(1, "/retval"), json!([-2, 3]));
    assert_eq!(run.counts(2), json!([[1, -9, 1], [30000, 30000, 1]]));
    let functions = Run::functions(&run.only("stacks")["rows"][0]);
    let position = |name| {
        functions.iter().position(|own| *own == name).unwrap_or_else(|| panic!("{functions:?}"))
    };
    assert!(position("do_syscall_64") < position("one_round"));
}

#[test]
fn a_tracepoints_arguments_are_typed_from_btf() {
    let mut target = library_calls();
    let mut shell = Live::attach(target.pid());
    shell.run("break tracepoint:sched:sched_process_fork print parent->comm, child->real_parent == parent");
    target.ask("round");
    assert_eq!(
        shell.next("hit")["values"],
        json!({"parent->comm": "library_calls", "child->real_parent == parent": 1})
    );
    assert_contains(&shell.run("info address vfs_read").messages(), "0xffff");
}
