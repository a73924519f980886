//! Kernel functions and system-wide probes. These run only inside the guest that `boot` starts.

mod hazards;
mod nfs;
mod random_plan;
mod system_wide;
mod verifier;

use nsdb_tests::*;
use serde_json::json;

fn require_guest() {
    let is_guest = std::fs::read_to_string("/proc/cmdline").unwrap().contains("nsdb.guest");
    assert!(is_guest, "this test traces the whole machine, so `tests/run` runs it in a guest");
}

#[test]
fn a_kernel_function_has_arguments_from_btf_a_result_and_both_stacks() {
    require_guest();
    let mut target = library_calls();
    let mut shell = Live::attach(target.pid());
    shell.run("trace kernel:vfs_read if count == 30000 && $latency > 0 print file->f_path.dentry->d_name.name");
    shell.run("count kernel:do_sys_openat2 by filename\nstack kernel:vfs_read if count == 30000\nhist kernel:vfs_read $retval if count == 30000");
    // A pattern is served by kprobes, even where fentry works.
    let listing = shell.run("trace kernel:vfs_rea? if count == 30000 print count\nexplain 5");
    assert_contains(&listing.messages(), "Kprobe");
    target.ask("round");
    let run = shell.quit();
    assert_eq!(run.column(5, "/retval"), json!([30000]));
    assert_eq!(run.column(1, "/values"), json!([{"file->f_path.dentry->d_name.name": "zero"}]));
    assert_eq!(run.column(1, "/retval"), json!([30000]));
    assert_eq!(run.counts(2), json!([["/dev/zero", 1], ["/no/such/file", 1]]));
    assert_eq!(run.only("hist")["groups"][0]["sum"], 30000);
    let functions = Run::functions(&run.only("stacks")["rows"][0]);
    assert_eq!(functions[..2], ["vfs_read", "ksys_read"]);
    assert!(functions.contains(&"one_round"), "{functions:?}");
}

#[test]
fn all_processes_are_probed_but_never_nsdb() {
    require_guest();
    let (mut first, mut second) = (library_calls(), library_calls());
    let mut shell = Live::spawn(nsdb().args(["--json", "--all"]));
    shell.run("count libc:malloc by $pid if $arg1 == 77777\ncount syscall:write by $comm");
    first.ask("round");
    second.ask("round");
    let run = shell.quit();
    let mut expected = [first.pid(), second.pid()];
    expected.sort_by_key(u32::to_string);
    assert_eq!(run.counts(1), json!(expected.map(|pid| [pid, 1])));
    let writers = run.counts(2).to_string();
    assert!(writers.contains("library_calls") && !writers.contains("nsdb"), "{writers}");
}

#[test]
fn a_kernel_thread_is_refused() {
    require_guest();
    assert_contains(&attach(2, &["break main"]).stderr, "kernel thread");
}
