//! What a probe's counters mean: hits, losses, calls that never returned, and its cost.

use std::time::{Duration, Instant};

use nsdb_ebpf::{Counter, Counts};

use crate::model::LossReason;

const LOSSES: [(Counter, LossReason); 6] = [
    (Counter::LostRing, LossReason::RingFull),
    (Counter::LostScratch, LossReason::NoScratch),
    (Counter::LostCalls, LossReason::CallTableFull),
    (Counter::LostRows, LossReason::AggregateFull),
    (Counter::ConditionFailed, LossReason::ConditionFailed),
    (Counter::ValueFailed, LossReason::ValueFailed),
];
const OVERHEAD_WINDOW: Duration = Duration::from_millis(200);

pub(super) struct ProbeStats {
    /// What the client has been told.
    reported: Counts,
    /// What user space has counted in addition to the kernel.
    added: Counts,
    /// Calls that were in progress when their programs were replaced.
    forgotten_calls: u64,
    /// When the overhead's window began, and the cost until then.
    sample: (Instant, u64),
    overhead: f64,
    pub has_warned_of_overhead: bool,
    pub gaps: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub enum Update {
    Lost { count: u64, reason: LossReason },
    NeverReturned(u64),
}

/// Hits that were sent or aggregated.
pub(super) fn hits(counts: &Counts) -> u64 {
    counts[Counter::Matched].saturating_sub(counts[Counter::LostRing] + counts[Counter::LostRows])
}

pub(super) fn lost(counts: &Counts) -> u64 {
    LOSSES.iter().map(|(counter, _)| counts[*counter]).sum()
}

impl Default for ProbeStats {
    fn default() -> ProbeStats {
        ProbeStats {
            reported: Counts::default(),
            added: Counts::default(),
            forgotten_calls: 0,
            sample: (Instant::now(), 0),
            overhead: 0.0,
            has_warned_of_overhead: false,
            gaps: Vec::new(),
        }
    }
}

impl ProbeStats {
    pub fn after_reset(old: &ProbeStats) -> ProbeStats {
        ProbeStats { has_warned_of_overhead: old.has_warned_of_overhead, ..ProbeStats::default() }
    }

    /// Notes calls that were found to have been left, and ones whose entries had to be dropped.
    pub fn add_swept(&mut self, left: u64, lost: u64) {
        self.added.add(Counter::Abandoned, left);
        self.added.add(Counter::LostCalls, lost);
    }

    /// The kernel's counts with those of user space, which is what the other methods take.
    pub fn corrected(&self, mut counts: Counts) -> Counts {
        for counter in [Counter::Abandoned, Counter::LostCalls] {
            counts.add(counter, self.added[counter]);
        }
        counts
    }

    pub fn calls_in_progress(&self, counts: &Counts) -> u64 {
        let ended = counts[Counter::Returned] + counts[Counter::Abandoned];
        counts[Counter::Entered]
            .saturating_sub(ended + self.added[Counter::LostCalls] + self.forgotten_calls)
    }

    pub fn forget_calls(&mut self, counts: &Counts) {
        self.forgotten_calls += self.calls_in_progress(counts);
    }

    /// What has gone wrong since the last time that this was asked.
    pub fn updates(&mut self, counts: Counts) -> Vec<Update> {
        let before = std::mem::replace(&mut self.reported, counts);
        let news = |counter| {
            Some(counts[counter].saturating_sub(before[counter])).filter(|count| *count > 0)
        };
        let losses = LOSSES
            .into_iter()
            .filter_map(|(counter, reason)| Some(Update::Lost { count: news(counter)?, reason }));
        losses.chain(news(Counter::Abandoned).map(Update::NeverReturned)).collect()
    }

    /// The estimated cost to the target lately, in percent of one core.
    pub fn overhead(&mut self, counts: &Counts, now: Instant) -> f64 {
        let (cost, (since, before)) = (counts[Counter::CostNs], self.sample);
        let elapsed = now.saturating_duration_since(since);
        let estimate = 100.0 * cost.saturating_sub(before) as f64
            / elapsed.max(OVERHEAD_WINDOW / 10).as_nanos() as f64;
        if elapsed >= OVERHEAD_WINDOW {
            (self.sample, self.overhead) = ((now, cost), estimate);
        }
        if before == 0 { estimate } else { self.overhead }
    }

    pub fn has_window_ended(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.sample.0) >= OVERHEAD_WINDOW
    }
}
