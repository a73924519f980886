//! What a probe's counters mean: hits, losses, calls that never returned, and its cost.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nsdb_ebpf::{Activity, Counter, Counts};

use super::cost;
use crate::model::{Approximation, Gap, LossReason};

const OVERHEAD_WINDOW: Duration = Duration::from_millis(200);

/// How many hits were lost for each reason.
pub(super) type Losses = [(LossReason, u64); 9];

pub(super) struct ProbeStats {
    /// The losses and the calls that never returned, as the client has been told them.
    reported: ([u64; 9], u64),
    /// What user space has counted in addition to the kernel.
    added: Counts,
    /// Calls that were in progress when their programs were replaced.
    forgotten_calls: u64,
    /// What the kernel missed of programs that have been replaced.
    pub earlier_kernel_misses: u64,
    pub earlier_approximations: Vec<Approximation>,
    /// When the overhead's window began, and the counters then.
    window: (Instant, Activity),
    overhead: f64,
    pub has_warned_of_overhead: bool,
    /// Each with whether the client is still to be told.
    gaps: BTreeMap<Gap, bool>,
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

pub(super) fn losses(activity: &Activity, kernel_misses: u64) -> Losses {
    let counts = &activity.counts;
    [
        (LossReason::RingFull, counts[Counter::LostRing]),
        (LossReason::NoScratch, counts[Counter::LostScratch]),
        (LossReason::CallTableFull, counts[Counter::LostCalls]),
        (LossReason::AggregateFull, counts[Counter::LostRows]),
        (LossReason::ConditionFailed, counts[Counter::ConditionFailed]),
        (LossReason::ValueFailed, counts[Counter::ValueFailed]),
        (LossReason::OverRate, activity.over_rate),
        (LossReason::Overtaken, activity.overtaken),
        (LossReason::KernelMissed, kernel_misses),
    ]
}

impl Default for ProbeStats {
    fn default() -> ProbeStats {
        ProbeStats {
            reported: Default::default(),
            added: Counts::default(),
            forgotten_calls: 0,
            earlier_kernel_misses: 0,
            earlier_approximations: Vec::new(),
            window: (Instant::now(), Activity::default()),
            overhead: 0.0,
            has_warned_of_overhead: false,
            gaps: BTreeMap::new(),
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

    /// Says whether the gap is new. If so, and it `is_news`, it becomes an update.
    pub fn add_gap(&mut self, gap: Gap, is_news: bool) -> bool {
        let is_new = !self.gaps.contains_key(&gap);
        self.gaps.entry(gap).or_insert(is_news);
        is_new
    }

    pub fn gaps(&self) -> impl Iterator<Item = Gap> {
        self.gaps.keys().copied()
    }

    /// The kernel's counts with those of user space, which is what the other methods take.
    pub fn corrected(&self, mut activity: Activity) -> Activity {
        for counter in [Counter::Abandoned, Counter::LostCalls] {
            activity.counts.add(counter, self.added[counter]);
        }
        activity
    }

    pub fn calls_in_progress(&self, counts: &Counts) -> u64 {
        let ended = counts[Counter::Returned] + counts[Counter::Abandoned];
        counts[Counter::Entered]
            .saturating_sub(ended + self.added[Counter::LostCalls] + self.forgotten_calls)
    }

    pub fn forget_calls(&mut self, counts: &Counts) {
        self.forgotten_calls += self.calls_in_progress(counts);
    }

    pub fn new_gaps(&mut self) -> impl Iterator<Item = Gap> {
        self.gaps.iter_mut().filter_map(|(gap, is_news)| std::mem::take(is_news).then_some(*gap))
    }

    /// What has gone wrong since the last time that this was asked.
    pub fn updates(&mut self, losses: Losses, never_returned: u64) -> Vec<Update> {
        let news = |now: u64, told: &mut u64| {
            Some(now.saturating_sub(std::mem::replace(told, now))).filter(|count| *count > 0)
        };
        let (told_losses, told_calls) = &mut self.reported;
        let lost = losses.into_iter().zip(told_losses).filter_map(|((reason, count), told)| {
            Some(Update::Lost { count: news(count, told)?, reason })
        });
        lost.chain(news(never_returned, told_calls).map(Update::NeverReturned)).collect()
    }

    /// The cost to the target lately, in percent of one core.
    pub fn overhead(&mut self, activity: &Activity, now: Instant) -> f64 {
        let (since, before) = self.window;
        let elapsed = now.saturating_duration_since(since);
        let percent = 100.0 * cost::between(&before, activity) as f64
            / elapsed.max(OVERHEAD_WINDOW / 10).as_nanos() as f64;
        if elapsed >= OVERHEAD_WINDOW {
            (self.window, self.overhead) = ((now, *activity), percent);
        }
        if before.passes == 0 { percent } else { self.overhead }
    }

    pub fn has_window_ended(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.window.0) >= OVERHEAD_WINDOW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn activity(counts: &[(Counter, u64)]) -> Activity {
        let mut activity = Activity::default();
        counts.iter().for_each(|(counter, count)| activity.counts.add(*counter, *count));
        activity
    }

    #[test]
    fn a_hit_that_matched_but_did_not_fit_is_lost_and_not_a_hit() {
        let seen = activity(&[
            (Counter::Matched, 10),
            (Counter::LostRing, 3),
            (Counter::LostRows, 2),
            (Counter::ConditionFailed, 4),
        ]);
        assert_eq!(hits(&seen.counts), 5);
        assert_eq!(losses(&seen, 7).iter().map(|(_, count)| count).sum::<u64>(), 16);
    }

    #[test]
    fn each_loss_is_told_once_with_its_reason() {
        let (mut stats, mut seen) = (ProbeStats::default(), activity(&[(Counter::LostRing, 3)]));
        let lost = |count, reason| Update::Lost { count, reason };
        assert_eq!(stats.updates(losses(&seen, 0), 0), [lost(3, LossReason::RingFull)]);
        assert_eq!(stats.updates(losses(&seen, 0), 0), []);
        seen.counts.add(Counter::LostRing, 2);
        seen.over_rate = 9;
        let expected = [
            lost(2, LossReason::RingFull),
            lost(9, LossReason::OverRate),
            lost(4, LossReason::KernelMissed),
            Update::NeverReturned(1),
        ];
        assert_eq!(stats.updates(losses(&seen, 4), 1), expected);
    }

    #[test]
    fn a_call_is_in_progress_until_it_returns_is_swept_or_is_forgotten() {
        let mut stats = ProbeStats::default();
        let seen =
            activity(&[(Counter::Entered, 10), (Counter::Returned, 4), (Counter::Abandoned, 1)]);
        assert_eq!(stats.calls_in_progress(&stats.corrected(seen).counts), 5);
        stats.add_swept(2, 1);
        let corrected = stats.corrected(seen).counts;
        assert_eq!((stats.calls_in_progress(&corrected), corrected[Counter::Abandoned]), (2, 3));
        stats.forget_calls(&corrected);
        assert_eq!(stats.calls_in_progress(&corrected), 0);
    }

    #[test]
    fn a_gap_is_told_once_and_stays_until_a_reset() {
        let mut stats = ProbeStats::default();
        assert!(stats.add_gap(Gap::CodeCopied, true) && stats.add_gap(Gap::SetLate, false));
        assert_eq!(stats.new_gaps().collect::<Vec<_>>(), [Gap::CodeCopied]);
        assert!(!stats.add_gap(Gap::CodeCopied, true));
        assert_eq!((stats.new_gaps().count(), stats.gaps().count()), (0, 2));
        assert_eq!(ProbeStats::after_reset(&stats).gaps().count(), 0);
    }

    #[test]
    fn the_overhead_is_that_of_the_last_whole_window() {
        let (mut stats, mut seen) = (ProbeStats::default(), Activity::default());
        let start = stats.window.0;
        (seen.passes, seen.run_ns) = (1, 100_000_000);
        assert_eq!(stats.overhead(&seen, start + Duration::from_secs(1)), 10.0);
        seen.run_ns += 50_000_000;
        assert_eq!(stats.overhead(&seen, start + Duration::from_millis(1010)), 10.0);
        assert_eq!(stats.overhead(&seen, start + Duration::from_secs(2)), 5.0);
    }
}
