//! What would leave this kernel in a bad state if nsdb got it wrong.

use std::path::PathBuf;
use std::process::Command;

use nsdb_tests::*;
use serde_json::json;

use crate::require_guest;

const LINKERS: [&str; 3] = ["bfd", "lld", "mold"];

fn seller(linker: &str, flags: &str) -> PathBuf {
    Build(&format!("gcc -g -O2 -fuse-ld={linker}{flags}")).of("semaphores.c")
}

/// `tests/run` also runs this before the guests, where compiling is quick.
#[test]
fn fixtures_build() {
    let programs = LINKERS.iter().flat_map(|linker| [seller(linker, ""), seller(linker, SHARED)]);
    let others = [Build::GCC.of("pagers.c"), Build("go build").of("pointers.go")];
    assert!(programs.chain(others).all(|program| program.is_file()));
    library_calls().finish();
}

const SHARED: &str = " -shared -fPIC";

fn assert_no_uprobe_was_leaked() {
    let log = tool(Command::new("busybox").arg("dmesg"));
    let complaints = log.lines().filter(|line| line.contains("uprobe") || line.contains("ref_ctr"));
    assert_eq!(complaints.collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_semaphore_is_raised_from_the_start_with_every_linker() {
    require_guest();
    for linker in LINKERS {
        let run = launch(&seller(linker, ""), &["once"], &["count usdt:shop:sale"], &[]);
        assert_eq!(run.counts(1), json!([[100]]), "{linker}");
    }
    assert_no_uprobe_was_leaked();
}

#[test]
fn a_semaphore_is_raised_again_after_exec_and_in_a_library_that_is_reloaded() {
    require_guest();
    for linker in LINKERS {
        let library = seller(linker, SHARED).display().to_string();
        let mut target = Server::start(&seller(linker, ""), &[]);
        let mut shell = Live::attach(target.pid());
        shell.run("count usdt:shop:sale");
        assert_eq!(target.ask("sell"), "1", "{linker}");
        for step in ["exec", &library, "close", &library] {
            target.ask(step);
            eventually("the semaphore was raised", || target.ask("sell") == "1");
        }
        shell.quit();
        assert_eq!(target.ask("sell"), "0", "{linker}");
    }
    assert_no_uprobe_was_leaked();
}

#[test]
fn a_fuse_server_is_not_made_to_wait_for_itself() {
    require_guest();
    tool(Command::new("modprobe").arg("fuse"));
    assert_pager_is_not_blocked("fuse");
}

#[test]
fn an_empty_array_of_pointers_is_captured() {
    require_guest();
    let run = launch(&Build("go build").of("pointers.go"), &[], &["break main.visit"], &[]);
    assert_eq!(run.column(1, "/values/s/$to/id"), json!([7]));
}

/// The kernel runs no kprobe's program inside another's, and only counts those that it skips.
#[test]
fn hits_that_the_kernel_skips_are_reported() {
    require_guest();
    let mut target = library_calls();
    let mut shell = Live::attach(target.pid());
    shell.run("count kernel:vfs_rea? by file->f_path.dentry->d_name.name");
    shell.run("count kernel:strncpy_from_kernel_nofaul?");
    target.ask("round");
    let run = shell.quit();
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    assert!(run.counts(1).to_string().contains("zero"));
    match release.starts_with("6.1.") {
        // It has no such counter.
        true => assert_eq!(run.lost(2), 0),
        false => assert_contains(&json!(run.of("lost")).to_string(), "the kernel skipped"),
    }
}
