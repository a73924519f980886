//! What a probe has counted: hits, losses, calls that never returned, and its cost.

use std::time::{Duration, Instant};

use nsdb_ebpf::{Counter, Counts, Record, Tally};

use super::Probe;
use crate::target::{Process, Target};

const LOSSES: [(Counter, &str); 6] = [
    (Counter::LostRing, "the ring buffer was full; see `set buffer-size`"),
    (Counter::LostScratch, "too many hits were in progress at once"),
    (Counter::LostCalls, "the table of calls in progress was full"),
    (Counter::LostRows, "the aggregate's map was full"),
    (
        Counter::ConditionFailed,
        "the condition could not be evaluated: a value was unreadable or unavailable",
    ),
    (Counter::ValueFailed, "a key or value was unreadable or unavailable"),
];
/// More calls in progress than this are checked for ones that were left.
const SWEEP_THRESHOLD: u64 = 256;
const OVERHEAD_WINDOW: Duration = Duration::from_millis(200);

pub(super) struct Ledger {
    /// What the user has been told.
    reported: Counts,
    /// What user space has counted in addition to the kernel.
    added: Counts,
    /// Calls that were in progress when their programs were replaced.
    forgotten_calls: u64,
    sample: (Instant, u64),
    overhead: f64,
    pub has_warned_of_overhead: bool,
    pub period: Option<(Duration, Instant)>,
    /// The number of hits in the aggregate when it was last shown.
    pub shown: Option<u64>,
}

pub enum Update {
    Lost { count: u64, reason: &'static str },
    NeverReturned(u64),
}

impl Default for Ledger {
    fn default() -> Ledger {
        let counts = Counts::default();
        Ledger {
            reported: counts,
            added: counts,
            forgotten_calls: 0,
            sample: (Instant::now(), 0),
            overhead: 0.0,
            has_warned_of_overhead: false,
            period: None,
            shown: None,
        }
    }
}

impl Ledger {
    pub fn after_reset(old: &Ledger) -> Ledger {
        Ledger {
            has_warned_of_overhead: old.has_warned_of_overhead,
            period: old.period,
            ..Ledger::default()
        }
    }

    fn counts(&self, tally: Option<&Tally>) -> Counts {
        let mut counts = tally.and_then(|tally| tally.counts().ok()).unwrap_or_default();
        [Counter::Abandoned, Counter::LostCalls]
            .into_iter()
            .for_each(|counter| counts.add(counter, self.added[counter]));
        counts
    }

    fn calls_in_progress(&self, counts: &Counts) -> u64 {
        counts[Counter::Entered].saturating_sub(
            counts[Counter::Returned]
                + counts[Counter::Abandoned]
                + self.added[Counter::LostCalls]
                + self.forgotten_calls,
        )
    }

    pub fn forget_calls(&mut self, tally: Option<&Tally>) {
        self.forgotten_calls += self.calls_in_progress(&self.counts(tally));
    }
}

/// A call is over if its thread is gone or its return address has been overwritten.
fn was_left(record: Record, frame: u64, target: &Target) -> bool {
    let (mut then, mut now) = ([0; 8], [0; 8]);
    let Some(process) = target.processes.iter().find(|process| process.pid == record.pid()) else {
        return !target.is_system_wide
            || !std::path::Path::new(&format!("/proc/{}", record.tid())).exists();
    };
    record.captured().read_some(frame, &mut then).is_ok()
        && (!process.is_thread_alive(record.tid())
            || Process::read_memory(record.tid(), frame, &mut now).is_none()
            || then != now)
}

impl Probe {
    fn counts(&self) -> Counts {
        self.ledger.counts(self.tally.as_deref())
    }

    /// Hits that were sent or aggregated.
    pub fn hits(&self) -> u64 {
        let counts = self.counts();
        counts[Counter::Matched]
            .saturating_sub(counts[Counter::LostRing] + counts[Counter::LostRows])
    }

    pub fn lost(&self) -> u64 {
        let counts = self.counts();
        LOSSES.iter().map(|(counter, _)| counts[*counter]).sum()
    }

    pub fn never_returned(&self) -> u64 {
        self.counts()[Counter::Abandoned]
    }

    pub fn calls_in_progress(&self) -> u64 {
        self.ledger.calls_in_progress(&self.counts())
    }

    /// Counts and forgets the calls that were left without a return, so that they leak nothing.
    pub fn sweep(&mut self, target: &Target, is_thorough: bool) {
        if self.calls_in_progress() > if is_thorough { 0 } else { SWEEP_THRESHOLD } {
            for (left, lost) in self.parts.iter().flat_map(|part| {
                part.armed.sweep_calls(&|record, frame| was_left(record, frame, target))
            }) {
                self.ledger.added.add(Counter::Abandoned, left);
                self.ledger.added.add(Counter::LostCalls, lost);
            }
        }
    }

    /// What has gone wrong since the last time that this was asked.
    pub fn updates(&mut self) -> Vec<Update> {
        let counts = self.counts();
        let before = std::mem::replace(&mut self.ledger.reported, counts);
        let news = |counter| {
            Some(counts[counter].saturating_sub(before[counter])).filter(|count| *count > 0)
        };
        let losses = LOSSES
            .iter()
            .filter_map(|(counter, reason)| Some(Update::Lost { count: news(*counter)?, reason }));
        losses.chain(news(Counter::Abandoned).map(Update::NeverReturned)).collect()
    }

    /// The estimated cost to the target lately, in percent of one core.
    pub fn overhead(&mut self) -> f64 {
        let (cost, (since, before)) = (self.counts()[Counter::CostNs], self.ledger.sample);
        let elapsed = since.elapsed();
        let estimate = 100.0 * cost.saturating_sub(before) as f64
            / elapsed.max(OVERHEAD_WINDOW / 10).as_nanos() as f64;
        if elapsed >= OVERHEAD_WINDOW {
            (self.ledger.sample, self.ledger.overhead) = ((Instant::now(), cost), estimate);
        }
        if before == 0 { estimate } else { self.ledger.overhead }
    }

    /// The overhead over a whole window, if one has just ended.
    pub fn settled_overhead(&mut self) -> Option<f64> {
        (self.ledger.sample.0.elapsed() >= OVERHEAD_WINDOW).then(|| self.overhead())
    }

    /// True the first time only.
    pub fn should_warn_of_overhead(&mut self) -> bool {
        !std::mem::replace(&mut self.ledger.has_warned_of_overhead, true)
    }

    pub fn report_every(&mut self, period: Option<Duration>) {
        self.ledger.period =
            period.and_then(|period| Some((period, Instant::now().checked_add(period)?)));
    }

    pub fn next_report(&self) -> Option<Instant> {
        self.ledger.period.map(|(_, due)| due)
    }

    /// Whether a periodic report is due; if so, the next is scheduled.
    pub fn take_due_report(&mut self) -> bool {
        let Some((period, due)) =
            self.ledger.period.as_mut().filter(|(_, due)| *due <= Instant::now())
        else {
            return false;
        };
        *due = (*due + *period).max(Instant::now());
        true
    }

    pub fn has_unreported_rows(&self) -> bool {
        self.spec.action.is_aggregate() && self.ledger.shown != Some(self.hits())
    }
}
