//! The rate at which hits reach a file, for longer than any buffer could hide a slow reader.

use std::time::{Duration, Instant};

use nsdb_tests::*;

use crate::timed_program;

const SECONDS: u64 = 10;
const BURSTS_PER_SECOND: u64 = 100;

/// Makes up to `rate` hits a second. Gives how many a second were written, and how many were lost.
fn at_rate(rate: u64) -> (u64, u64) {
    let mut target = Server::start(&timed_program(), &[]);
    let output = tempfile::NamedTempFile::new().unwrap();
    let text = || std::fs::read_to_string(&output).unwrap();
    let mut shell = nsdb()
        .args(["--batch", "-p", &target.pid().to_string()])
        .args(["-ex", "break with_push print n, label", "-ex", "continue"])
        .stdout(output.reopen().unwrap())
        .spawn()
        .unwrap();
    eventually("the probe was in", || text().contains("Breakpoint 1"));

    let (start, burst, mut happened) = (Instant::now(), rate / BURSTS_PER_SECOND, 0);
    while happened < rate * SECONDS && start.elapsed().as_secs() <= SECONDS {
        let due = Duration::from_secs_f64(happened as f64 / rate as f64);
        std::thread::sleep(due.saturating_sub(start.elapsed()));
        target.ask(&format!("with_push {burst}"));
        happened += burst;
    }
    target.finish();
    assert!(shell.wait().unwrap().success());
    let (seconds, text) = (start.elapsed().as_secs_f64(), text());
    let written = text.lines().filter(|line| line.starts_with('#')).count() as u64;
    let losses = text.lines().filter_map(|line| line.strip_prefix("Probe 1 lost "));
    let count = |loss: &str| loss.split(' ').next().unwrap().replace(',', "").parse::<u64>();
    let lost = losses.map(|loss| count(loss).unwrap()).sum();
    assert_eq!(written + lost, happened);
    ((written as f64 / seconds) as u64, lost)
}

pub fn measure() {
    for (pace, rate) in [("at 650,000 hits a second", 650_000), ("flat out", 10_000_000)] {
        let (written, lost) = at_rate(rate);
        println!(
            "| The same for {SECONDS} s, {pace} | {written} written a second, {lost} lost | | |"
        );
    }
}
