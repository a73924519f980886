//! What one hit costs the target. Two tracers run at once, and their targets take turns.

use std::time::Duration;

use nsdb_tests::line_of;

use crate::traced::Traced;
use crate::{median, row};

/// Many short turns, because a shared machine's speed changes from one second to the next.
const TURNS: usize = 51;
const BURST: u64 = 10_000;
/// Long enough for a tracer to catch up before its peer is timed.
const REST: Duration = Duration::from_millis(30);

/// The median costs, and nsdb's output with the number of hits that it should account for.
fn compare(mut own: Traced, peer: &mut Traced, burst: u64) -> ((f64, f64), (String, u64)) {
    let turn = |traced: &mut Traced| {
        let cost = traced.cost(burst);
        std::thread::sleep(REST);
        cost
    };
    let (ours, theirs) = (0..TURNS).map(|_| (turn(&mut own), turn(peer))).unzip();
    ((median(ours), median(theirs)), own.finish())
}

fn printed(output: &str) -> u64 {
    output.lines().filter(|line| line.starts_with('#')).count() as u64
}

fn printing(own: Traced, peer: &mut Traced, burst: u64) -> (f64, f64) {
    let (costs, (output, hits)) = compare(own, peer, burst);
    assert_eq!(printed(&output), hits, "hits were lost");
    costs
}

fn aggregating(own: Traced, mut peer: Traced) -> (f64, f64) {
    let (costs, (output, hits)) = compare(own, &mut peer, BURST);
    let heading = output.lines().find(|line| line.starts_with("Probe 1, ")).unwrap();
    let total = heading.rsplit(' ').nth(1).unwrap().replace(',', "");
    assert_eq!(total, hits.to_string(), "hits were lost");
    costs
}

fn histograms() {
    for start in ["push", "endbr", "sub", "mov"] {
        let function = format!("with_{start}");
        let own = Traced::by_nsdb(&function, &format!("hist {function} n"));
        let peer = Traced::by_bpftrace(&function, "uprobe:SITE { @ = hist(arg0); }");
        let work = format!("`hist`, function starting with `{start}`");
        row(&work, aggregating(own, peer), "µs", "bpftrace");
    }
    // Debian's bpftrace cannot probe inside a function.
    let at_line = |moves| {
        let commands = format!("set move-probes {moves}\nhist {} n", line_of("timed.c", "line"));
        Traced::by_nsdb("with_line", &commands)
    };
    let costs = aggregating(at_line("on"), at_line("off"));
    row("`hist` at a source line", costs, "µs", "`move-probes off`");
}

fn lines() {
    let own = || Traced::by_nsdb("with_push", "break with_push print n, label");
    let script = r#"uprobe:SITE { printf("%d %s\n", arg0, str(arg1)); }"#;
    let mut peer = Traced::by_bpftrace("with_push", script);
    let costs = printing(own(), &mut peer, BURST);
    let name = format!("bpftrace, which printed {}% of them,", peer.share_printed("a label"));
    row("Print an integer and a string to a file", costs, "µs", &name);
    let mut peer = Traced::by_gdb("with_push", r#"dprintf with_push,"%ld %s\n",n,label"#);
    row("The same", printing(own(), &mut peer, BURST / 20), "µs", "gdb");
    crate::sustained::measure();
}

fn beside_the_floor() {
    let mut floor = Traced::by_bpftrace("with_push", "uprobe:SITE { }");
    let own = Traced::by_nsdb("with_push", "break with_push if n < 0");
    let (costs, (output, _)) = compare(own, &mut floor, BURST);
    assert_eq!(printed(&output), 0);
    row("A condition that is false", costs, "µs", "empty program");
    let costs = printing(Traced::by_nsdb("with_push", "break with_push"), &mut floor, BURST / 20);
    row("A snapshot with its stack", costs, "µs", "empty program");
}

fn latencies() {
    let script = "uprobe:SITE { @start[tid] = nsecs; } \
        uretprobe:SITE /@start[tid]/ { @ = hist(nsecs - @start[tid]); delete(@start[tid]); }";
    for (fast, name) in [("on", "`fast-returns`"), ("off", "safe returns")] {
        let commands = format!("set fast-returns {fast}\nhist with_push $latency");
        let own = Traced::by_nsdb("with_push", &commands);
        let costs = aggregating(own, Traced::by_bpftrace("with_push", script));
        row(&format!("Latency histogram, {name}"), costs, "µs", "bpftrace");
    }
}

pub fn measure() {
    histograms();
    lines();
    beside_the_floor();
    latencies();
}
