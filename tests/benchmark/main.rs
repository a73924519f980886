//! nsdb beside bpftrace, gdb and an empty BPF program. `tests/run bench` prints the manual's tables.

mod endurance;
mod per_hit;
mod slowdown;
mod start_up;
mod sustained;
mod traced;

use std::path::PathBuf;

use nsdb_tests::Build;

const ROUNDS: usize = 5;

fn timed_program() -> PathBuf {
    Build("gcc -g -O2 -no-pie -fcf-protection=branch -mmanual-endbr").of("timed.c")
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// The medians of two measurements, taken in turns.
fn alternate(mut own: impl FnMut() -> f64, mut peer: impl FnMut() -> f64) -> (f64, f64) {
    let (own, peer) = (0..ROUNDS).map(|_| (own(), peer())).unzip();
    (median(own), median(peer))
}

fn row(work: &str, (own, other): (f64, f64), unit: &str, peer: &str) {
    let digits = if unit == "µs" { 2 } else { 0 };
    println!(
        "| {work} | {own:.digits$} {unit} | {peer} {other:.digits$} {unit} | {:.3} |",
        own / other
    );
}

fn main() {
    let part = std::env::args().nth(1).unwrap_or_default();
    if part == "endurance" {
        return endurance::measure();
    }
    if part == "slowdown" {
        return slowdown::measure();
    }
    println!("| Work | nsdb | Peer | Ratio |\n|---|---|---|---|");
    if part != "start-up" {
        per_hit::measure();
    }
    if part != "hits" {
        start_up::measure();
    }
    if part == "all" {
        slowdown::measure();
    }
}
