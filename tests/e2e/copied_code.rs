//! Programs that copy, patch or discard their own code while it has breakpoints in it.

use nsdb_tests::*;
use serde_json::json;

const COPIES: [&str; 5] = ["mremap", "copy-back", "unmap-first", "memfd", "shm"];

fn remaps() -> Server {
    Server::start(&Build::GCC.of("remaps.c"), &[])
}

fn counted(target: &Server) -> Live {
    let mut shell = Live::attach(target.pid());
    shell.run("count work");
    shell
}

/// Has the target call `work` until the probe is back in it, and gives the report.
fn counts_again(target: &mut Server, shell: &mut Live) -> Run {
    let before = shell.run("report").counts(1);
    eventually("the probe counted again", || {
        target.ask("call");
        shell.run("report").counts(1) != before
    });
    shell.run("report")
}

#[test]
fn a_program_that_runs_a_copy_of_its_code_lives_and_the_missed_hits_are_told() {
    for build in ["gcc -g -O2", "gcc -g -O2 -static"] {
        for how in COPIES {
            let mut target = Server::start(&Build(build).of("remaps.c"), &[]);
            let mut shell = counted(&target);
            let sum = target.ask("call");
            assert_eq!(target.ask(how), sum, "{build}: {how}");
            shell.notice("remapped probed code");
            let run = shell.quit();
            assert_eq!(run.counts(1), json!([[100]]), "{build}: {how}");
            assert_contains(&run.caveats(1), "remapped probed code");
            assert_eq!(target.ask("call"), sum);
        }
    }
}

#[test]
fn a_copy_at_another_address_loses_its_breakpoint() {
    let mut target = remaps();
    let _shell = counted(&target);
    let sum = target.ask("call");
    (0..20).for_each(|_| assert_eq!(target.ask("aside"), sum));
}

#[test]
fn a_copy_that_is_put_in_place_after_nsdb_has_left_or_in_a_child_is_clean() {
    for how in ["delete", "quit", "fork"] {
        let mut target = remaps();
        let mut shell = counted(&target);
        let sum = target.ask("save");
        let saved = |target: &mut Server| (target.ask("saved?"), target.answer()).0;
        assert_eq!(saved(&mut target), "probed");
        match how {
            "fork" => drop(target.ask(how)),
            _ => shell.send(how),
        }
        eventually("the copy was clean", || saved(&mut target) == "clean");
        assert_eq!(target.ask("install"), sum, "{how}");
        target.finish();
    }
}

#[test]
fn a_breakpoint_that_is_lost_just_before_the_exit_is_noticed() {
    let mut target = remaps();
    let mut shell = counted(&target);
    target.send("call\ndiscard-directly");
    target.finish();
    shell.next("exit");
    assert_contains(&shell.quit().caveats(1), "discarded");
}

#[test]
fn the_guard_gives_way_to_the_overhead_limit_and_says_so() {
    let mut target = remaps();
    let mut shell = Live::attach(target.pid());
    shell.run("set overhead-limit 2%\ncount main\ncount libc:fopen");
    let is_guarded = |pid| traces_in(pid).iter().filter(|at| at.contains("/libc.so")).count() > 1;
    assert!(is_guarded(target.pid()));
    eventually("the guard was gone", || {
        target.ask("churn");
        !is_guarded(target.pid())
    });
    shell.notice("nsdb has stopped");
    target.ask("own-file");
    assert_eq!(shell.quit().counts(2), json!([[1]]));
}

#[test]
fn code_that_is_already_a_copy_or_writable_is_said_to_be() {
    for (how, why) in [("mremap", "remapped"), ("memfd", "remapped"), ("unprotect", "writable")] {
        let mut target = remaps();
        target.ask(how);
        let mut shell = Live::attach(target.pid());
        assert_contains(&shell.attempt("count work\ncontinue 1ms").messages(), why);
    }
}

#[test]
fn a_patch_under_a_breakpoint_takes_effect_and_the_probe_waits_until_it_is_undone() {
    let (mut target, mut untraced) = (remaps(), remaps());
    let mut shell = counted(&target);
    assert_eq!(target.ask("patch 9"), untraced.ask("patch 9"));
    shell.notice("patched probed code");
    assert_eq!(target.ask("call"), untraced.ask("call"));
    assert_eq!(target.ask("patch 7"), untraced.ask("patch 7"));
    assert_contains(&counts_again(&mut target, &mut shell).caveats(1), "patched");
}

#[test]
fn a_probe_comes_back_after_its_breakpoint_was_lost() {
    for (steps, why) in [
        (&["discard"][..], "discarded"),
        (&["discard-directly"], "discarded"),
        (&["unprotect", "protect"], "writable"),
    ] {
        let mut target = remaps();
        let mut shell = counted(&target);
        let sum = target.ask("call");
        steps.iter().for_each(|step| assert_eq!(target.ask(step), sum));
        shell.notice(why);
        assert_contains(&counts_again(&mut target, &mut shell).caveats(1), why);
    }
}

#[test]
fn code_that_is_mapped_again_from_its_own_file_is_counted_exactly() {
    let mut target = remaps();
    let shell = counted(&target);
    assert_eq!(target.ask("call"), target.ask("own-file"));
    let run = shell.quit();
    assert_eq!((run.counts(1), run.caveats(1)), (json!([[200]]), String::new()));
}

#[test]
fn a_suspended_nsdb_holds_the_target_only_for_a_time() {
    let mut target = remaps();
    let shell = counted(&target);
    let sum = target.ask("call");
    shell.signal(rustix::process::Signal::STOP);
    assert_eq!(target.ask("own-file"), sum);
    shell.signal(rustix::process::Signal::CONT);
}

#[test]
fn the_check_after_each_test_sees_breakpoints_and_semaphores() {
    let target = Server::start(&Build::GCC.of("probes.c"), &[]);
    assert_eq!(traces_in(target.pid()), [""; 0]);
    let mut shell = Live::attach(target.pid());
    shell.run("count usdt:shop:order");
    let traces = traces_in(target.pid()).join("\n");
    assert_contains(&traces, "is 0xcc, not 0x90");
    // The probe has two sites, and each raises the semaphore.
    assert_contains(&traces, "is 0x02, not 0x00");
}
