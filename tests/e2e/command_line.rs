//! Starting nsdb, its exit statuses, and what it may do for whom.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use nsdb_tests::*;
use serde_json::json;

#[test]
fn the_exit_status_tells_a_failed_command_from_bad_usage() {
    let failed = batch(nsdb(), &["print 1", "brake", "print 2"], &[]);
    assert_eq!((failed.status, failed.printed()), (Some(1), json!([1])));
    assert_contains(&failed.stderr, "did you mean `break`");
    assert_eq!(batch(nsdb(), &[], &["--no-such-flag"]).status, Some(2));
}

#[test]
fn the_demo_shows_real_hits() {
    let tour = tool(nsdb().args(["demo", "--batch"]).stdin(Stdio::null()));
    for part in
        ["] checkout(order=0x", "#1 serve (conn=", "] charge(cents=", "p99", "    refund at shop.c"]
    {
        assert_contains(&tour, part);
    }
}

#[test]
fn without_privileges_static_questions_work_and_tracing_names_the_remedy() {
    let program = Build::GCC.of("server.c");
    let run = batch(
        without_privileges(),
        &["ptype struct order", "list checkout", "break tick", "run"],
        &[program.to_str().unwrap()],
    );
    for part in ["int total;", "served++;", "run nsdb with sudo"] {
        assert_contains(&run.messages(), part);
    }
    let doctor = without_privileges().arg("doctor").output().unwrap();
    assert_eq!(doctor.status.code(), Some(1));
    assert_contains(&String::from_utf8_lossy(&doctor.stdout), "missing  privileges");
}

#[test]
fn the_least_capabilities_in_the_manual_are_enough() {
    let mut target = Server::start(&Build::GCC.of("server.c"), &[]);
    let mut command = clean_command("setpriv");
    command.arg("--bounding-set=-all,+bpf,+perfmon,+sys_ptrace").arg(nsdb_path());
    let mut shell = Live::spawn(command.args(["--json", "-p", &target.pid().to_string()]));
    shell.run("trace checkout print order->customer->name");
    target.ask("serve 2");
    assert_eq!(shell.next("hit")["values"], json!({"order->customer->name": "Ada"}));
}

#[test]
fn under_sudo_the_program_runs_as_the_invoking_user() {
    let mut command = nsdb();
    command.env("SUDO_UID", "65534").env("SUDO_GID", "65534");
    let output = command
        .args(["--batch", "-ex", "run", "-ex", "continue", "--", "/usr/bin/id", "-u"])
        .output()
        .unwrap();
    assert_contains(&String::from_utf8_lossy(&output.stdout), "65534\n");
}

#[test]
fn a_closed_pipe_ends_nsdb_quietly() {
    let mut target = Server::start(&Build::GCC.of("server.c"), &[]);
    target.ask("flood 0");
    let mut command = nsdb();
    command.args([
        "--batch",
        "-ex",
        "break tick print n",
        "-ex",
        "continue",
        "-p",
        &target.pid().to_string(),
    ]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    BufReader::new(child.stdout.take().unwrap())
        .lines()
        .find(|line| line.as_ref().unwrap().contains("n = "))
        .unwrap()
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(
        (output.status.code(), String::from_utf8_lossy(&output.stderr).as_ref()),
        (Some(0), "")
    );
    assert_eq!(target.ask("serve 1"), "102");
}

#[test]
fn a_process_is_found_by_name_and_an_ambiguous_name_lists_the_candidates() {
    let directory = tempfile::tempdir().unwrap();
    let name = format!("n{}", std::process::id());
    let program = directory.path().join(&name);
    tool(Command::new("cp").arg(Build::GCC.of("server.c")).arg(&program));
    let first = Server::start(&program, &[]);
    assert_eq!(batch(nsdb(), &["print greeting"], &["-p", &name]).printed(), json!(["hello"]));
    let second = Server::start(&program, &[]);
    let refusal = batch(nsdb(), &["print greeting"], &["-p", &name]).stderr;
    [first.pid(), second.pid()].iter().for_each(|pid| assert_contains(&refusal, &pid.to_string()));
}

#[test]
fn the_command_reference_is_what_the_command_table_says() {
    let page = std::fs::read_to_string(repository().join("docs/commands.md")).unwrap();
    assert!(
        page == tool(nsdb().args(["manual", "commands"])),
        "run `nsdb manual commands > docs/commands.md`"
    );
}
