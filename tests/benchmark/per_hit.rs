//! What one hit costs the target, as the target itself times it.

use std::fs::File;
use std::process::{Command, Stdio};

use nsdb_tests::*;
use rustix::process::{Pid, Signal, kill_process};

use crate::{alternate, row, timed_program};

const HITS: u64 = 200_000;
/// For work that costs ten microseconds or more a hit.
const FEW_HITS: u64 = 20_000;
/// Well above what a call costs without a probe, in microseconds.
const PROBED: f64 = 0.2;

fn microseconds(target: &mut Server, function: &str, hits: u64) -> f64 {
    target.ask(&format!("{function} {hits}")).parse::<f64>().unwrap() / 1000.0
}

/// Starts a tracer, times `hits` calls once its probe is in, and gives the cost and its output.
fn under(tracer: impl FnOnce(&str) -> Command, function: &str, hits: u64) -> (f64, String) {
    let mut target = Server::start(&timed_program(), &[]);
    let output = tempfile::NamedTempFile::new().unwrap();
    let file = || File::options().append(true).open(&output).unwrap();
    let mut child = tracer(&target.pid().to_string())
        .stdin(Stdio::null())
        .stdout(file())
        .stderr(file())
        .spawn()
        .unwrap();
    let text = || std::fs::read_to_string(&output).unwrap();
    eventually("the tracer was ready", || {
        ["pending is", "Attaching", "Dprintf"].iter().any(|sign| text().contains(sign))
    });
    let is_nsdb = text().contains("pending is");
    if !is_nsdb {
        eventually("the probe was in", || microseconds(&mut target, function, 50) > PROBED);
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    let cost = microseconds(&mut target, function, hits);
    assert!(cost > PROBED, "there was no probe: {}", text());
    // Only nsdb's last words are needed, and bpftrace can miss an interrupt.
    let signal = if is_nsdb { Signal::INT } else { Signal::KILL };
    kill_process(Pid::from_child(&child), signal).unwrap();
    child.wait().unwrap();
    (cost, text())
}

/// `delivered` counts the hits that the output accounts for.
fn with_nsdb(commands: &str, function: &str, hits: u64, delivered: fn(&str) -> u64) -> f64 {
    let tracer = |pid: &str| {
        let mut command = nsdb();
        command.args(["--batch", "-p", pid]);
        command.args(
            commands.lines().chain(["show pending", "continue"]).flat_map(|line| ["-ex", line]),
        );
        command
    };
    let (cost, output) = under(tracer, function, hits);
    let expected = if commands.contains(" if ") { 0 } else { hits };
    assert_eq!(delivered(&output), expected, "`{commands}` lost hits");
    cost
}

fn with_bpftrace(script: &str, function: &str, hits: u64) -> f64 {
    let tracer = |pid: &str| {
        let mut command = Command::new("bpftrace");
        command.args([
            "-B",
            "line",
            "-p",
            pid,
            "-e",
            &script.replace("PROGRAM", timed_program().to_str().unwrap()),
        ]);
        command
    };
    under(tracer, function, hits).0
}

fn with_gdb(pid: &str) -> Command {
    let mut command = Command::new("gdb");
    command.args([
        "-nx",
        "-batch",
        "-p",
        pid,
        "-ex",
        "dprintf with_push,\"%ld %s\\n\",n,label",
        "-ex",
        "continue",
    ]);
    command
}

fn printed(output: &str) -> u64 {
    output.lines().filter(|line| line.starts_with('#')).count() as u64
}

fn aggregated(output: &str) -> u64 {
    let total = output
        .lines()
        .find(|line| line.starts_with("Probe 1, "))
        .and_then(|line| line.rsplit(' ').nth(1));
    total.unwrap().replace(',', "").parse().unwrap()
}

pub fn measure() {
    for start in ["push", "endbr", "sub", "mov"] {
        let function = format!("with_{start}");
        let (own, other) = (
            format!("hist {function} n"),
            format!("uprobe:PROGRAM:{function} {{ @ = hist(arg0); }}"),
        );
        let hits = if start == "push" { HITS } else { FEW_HITS };
        let costs = alternate(
            || with_nsdb(&own, &function, HITS, aggregated),
            || with_bpftrace(&other, &function, hits),
        );
        row(&format!("`hist`, function starting with `{start}`"), costs, "µs", "bpftrace");
    }
    // Debian's bpftrace cannot probe inside a function.
    let at_line = |moves, hits| {
        let commands = format!("set move-probes {moves}\nhist {} n", line_of("timed.c", "line"));
        move || with_nsdb(&commands, "with_line", hits, aggregated)
    };
    row(
        "`hist` at a source line",
        alternate(at_line("on", HITS), at_line("off", FEW_HITS)),
        "µs",
        "`move-probes off`",
    );

    let own = |commands: &'static str, hits, delivered| {
        move || with_nsdb(commands, "with_push", hits, delivered)
    };
    let peer = |script: &'static str, hits| move || with_bpftrace(script, "with_push", hits);

    let print = own("break with_push print n, label", 5 * HITS, printed);
    let printf =
        peer(r#"uprobe:PROGRAM:with_push { printf("%d %s\n", arg0, str(arg1)); }"#, FEW_HITS);
    row(
        "Print an integer and a string to a file, a million times",
        alternate(print, printf),
        "µs",
        "bpftrace",
    );
    row("The same", alternate(print, || under(with_gdb, "with_push", 1000).0), "µs", "gdb");

    let floor = peer("uprobe:PROGRAM:with_push { }", HITS);
    row(
        "A condition that is false",
        alternate(own("break with_push if n < 0", HITS, printed), floor),
        "µs",
        "empty program",
    );
    row(
        "A snapshot with its stack, in a burst of 500",
        alternate(own("break with_push", 500, printed), floor),
        "µs",
        "empty program",
    );

    let latency = "uprobe:PROGRAM:with_push { @start[tid] = nsecs; } \
        uretprobe:PROGRAM:with_push /@start[tid]/ { @ = hist(nsecs - @start[tid]); delete(@start[tid]); }";
    let fast = own("set fast-returns on\nhist with_push $latency", HITS, aggregated);
    row(
        "Latency histogram, `fast-returns`",
        alternate(fast, peer(latency, HITS)),
        "µs",
        "bpftrace",
    );
    row(
        "Latency histogram, safe returns",
        alternate(own("hist with_push $latency", FEW_HITS, aggregated), peer(latency, HITS)),
        "µs",
        "bpftrace",
    );
}
