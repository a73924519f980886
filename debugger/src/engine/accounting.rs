//! Reading a probe's counters, and finding the calls that will never return.

use std::time::Instant;

use nsdb_ebpf::{Counter, Record};

use super::stats::{self, Update};
use super::{Probe, Stage};
use crate::model::{Approximation, ProbeCounts};
use crate::target::{Process, Target};

/// More calls in progress than this are checked for ones that were left.
const SWEEP_THRESHOLD: u64 = 256;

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
    pub fn hits(&self) -> u64 {
        stats::hits(&self.counts())
    }

    /// What has made the probe miss hits while it ran.
    pub(super) fn gaps(&self) -> Vec<Approximation> {
        self.stats.gaps.iter().map(Approximation::of_all).collect()
    }

    pub fn totals(&mut self) -> ProbeCounts {
        let counts = self.counts();
        ProbeCounts {
            hits: stats::hits(&counts),
            lost: stats::lost(&counts),
            never_returned: counts[Counter::Abandoned],
            calls_in_progress: self.stats.calls_in_progress(&counts),
            overhead_percent: match self.stage {
                Stage::Enabled => self.stats.overhead(&counts, Instant::now()),
                Stage::Disabled => 0.0,
            },
        }
    }

    /// Counts and forgets the calls that were left without a return, so that they leak nothing.
    pub fn sweep(&mut self, target: &Target, is_thorough: bool) {
        if self.calls_in_progress() > if is_thorough { 0 } else { SWEEP_THRESHOLD } {
            let is_over = |record: Record, frame| was_left(record, frame, target);
            for (left, lost) in self.parts.iter().flat_map(|part| part.loaded.sweep_calls(&is_over))
            {
                self.stats.add_swept(left, lost);
            }
        }
    }

    pub fn updates(&mut self) -> Vec<Update> {
        self.stats.updates(self.counts())
    }

    /// The overhead over a whole window, if one has just ended.
    pub fn settled_overhead(&mut self) -> Option<f64> {
        let now = Instant::now();
        self.stats.has_window_ended(now).then(|| self.stats.overhead(&self.counts(), now))
    }

    /// True the first time only.
    pub fn should_warn_of_overhead(&mut self) -> bool {
        !std::mem::replace(&mut self.stats.has_warned_of_overhead, true)
    }
}
