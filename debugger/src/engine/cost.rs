//! What a probe's activity has cost the target: its traps, and the time in its programs.

use std::sync::{Arc, Once, OnceLock};

use nsdb_ebpf::{Activity, Counter, Kernel, TrapCosts};

use crate::arch;

/// What the planner takes a trap on an emulated instruction to cost.
const ASSUMED_EMULATED_NS: u32 = 1_000;
/// Below this many passes, the difference between assumed and measured traps is too small to matter.
const WORTH_MEASURING: u64 = 500;

static MEASURED: OnceLock<TrapCosts> = OnceLock::new();

/// Has the traps of this machine measured, once, in the background.
pub fn measure_if_worthwhile(kernel: &Arc<Kernel>, activity: &Activity) {
    static STARTED: Once = Once::new();
    if activity.passes >= WORTH_MEASURING {
        STARTED.call_once(|| {
            let kernel = kernel.clone();
            let measure = move || kernel.measure_traps(|costs| MEASURED.set(costs).unwrap_or(()));
            drop(std::thread::Builder::new().name("traps".into()).spawn(measure));
        });
    }
}

/// The kernel adds up each site's assumed cost. Their mean says how many were single-stepped.
fn trap_ns(mean: f64, assumed: TrapCosts, measured: TrapCosts) -> f64 {
    let between = |costs: TrapCosts| f64::from(costs.stepped) - f64::from(costs.emulated);
    match (mean - f64::from(assumed.emulated)) / between(assumed) {
        // Hooks in the kernel take no trap.
        ..0.0 => mean,
        stepped => f64::from(measured.emulated) + stepped * between(measured),
    }
}

/// The nanoseconds of this many traps on emulated instructions, with a short program at each.
pub fn of_traps(count: u64) -> u64 {
    const SHORT_PROGRAM_NS: u32 = 100;
    let trap = MEASURED.get().map_or(ASSUMED_EMULATED_NS, |own| own.emulated);
    count.saturating_mul((trap + SHORT_PROGRAM_NS).into())
}

/// The nanoseconds from one look at a probe's counters to a later one.
pub fn between(earlier: &Activity, later: &Activity) -> u64 {
    let assumed = TrapCosts { emulated: ASSUMED_EMULATED_NS, stepped: arch::single_step_ns() };
    let grown = |counter: fn(&Activity) -> u64| counter(later).saturating_sub(counter(earlier));
    let mean = match grown(|own| own.passes) {
        0 => later.counts[Counter::CostNs] as f64 / later.passes.max(1) as f64,
        passes => grown(|own| own.counts[Counter::CostNs]) as f64 / passes as f64,
    };
    // The counters are not read at one instant, so the mean can fall just short of a real site's.
    let mean = if mean > 0.9 * f64::from(assumed.emulated) {
        mean.max(assumed.emulated.into())
    } else {
        mean
    };
    let traps = grown(|own| own.passes + own.idle_passes) as f64;
    (traps * trap_ns(mean, assumed, *MEASURED.get().unwrap_or(&assumed))) as u64
        + grown(|own| own.run_ns)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn measured_traps_replace_assumed_ones_in_proportion() {
        let assumed = TrapCosts { emulated: 1000, stepped: 13_000 };
        let measured = TrapCosts { emulated: 400, stepped: 4400 };
        for (mean, expected) in
            [(1000.0, 400.0), (13_000.0, 4400.0), (7000.0, 2400.0), (100.0, 100.0)]
        {
            assert_eq!(trap_ns(mean, assumed, measured), expected);
        }
    }

    #[test]
    fn idle_passes_and_run_time_count_too() {
        let mut earlier = Activity::default();
        (earlier.passes, earlier.run_ns) = (10, 5000);
        earlier.counts.add(Counter::CostNs, 10_000);
        let mut later = earlier;
        (later.idle_passes, later.run_ns) = (3, 5500);
        assert_eq!(between(&earlier, &later), 3500);
    }
}
