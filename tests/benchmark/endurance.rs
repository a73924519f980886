//! Ten minutes at the full hit rate: memory stays flat, and every hit is accounted for.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use nsdb_tests::*;

use crate::timed_program;

const MINUTES: u64 = 10;
const BURST: u64 = 1_000_000;

fn resident_megabytes(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmRSS")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
}

/// The hits that were reported, and those that were said to be lost.
fn tally(lines: impl Iterator<Item = String>) -> (u64, u64) {
    lines.fold((0, 0), |(reported, lost), line| {
        if line.starts_with(r#"{"type":"hit""#) {
            return (reported + 1, lost);
        }
        let report: serde_json::Value = serde_json::from_str(&line).unwrap();
        (reported, lost + report["count"].as_u64().unwrap_or(0))
    })
}

pub fn measure() {
    let mut target = Server::start(&timed_program(), &[]);
    let mut shell = nsdb()
        .args(["--batch", "--json", "-p", &target.pid().to_string()])
        .args(["-ex", "break with_push print n, label", "-ex", "continue"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let output = BufReader::with_capacity(1 << 16, shell.stdout.take().unwrap());
    let mut lines = output.lines().map(Result::unwrap);
    lines.find(|line| line.contains("Breakpoint 1")).unwrap();
    let reader = std::thread::spawn(|| tally(lines));

    let (start, mut happened, mut memory) = (Instant::now(), 0, Vec::new());
    for minute in 1..=MINUTES {
        while start.elapsed() < Duration::from_secs(60 * minute) {
            target.ask(&format!("with_push {BURST}"));
            happened += BURST;
        }
        memory.push(resident_megabytes(shell.id()));
    }
    target.finish();
    let (reported, lost) = reader.join().unwrap();
    assert!(shell.wait().unwrap().success());
    assert_eq!(reported + lost, happened);
    println!(
        "{happened} hits in {MINUTES} minutes: {reported} reported and {lost} lost. \
        Megabytes resident after each minute: {memory:?}"
    );
}
