//! Reading a probe's counters, and finding the calls that will never return.

use std::time::Instant;

use nsdb_ebpf::{Activity, Counter, Record};

use super::context::BpfContext;
use super::stats::{self, Update};
use super::{Probe, Stage, cost};
use crate::model::{Approximation, Gap, ProbeCounts};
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
        stats::hits(&self.activity().counts)
    }

    fn lost(&self, activity: &Activity) -> u64 {
        stats::losses(activity, self.kernel_misses()).iter().map(|(_, count)| count).sum()
    }

    /// What its plans, and the earlier ones whose hits it still counts, know of their inexactness.
    pub fn planned_approximations(&self) -> Vec<Approximation> {
        let planned = self.plans().flat_map(|planned| &planned.approximations);
        Approximation::merged(planned.chain(&self.stats.earlier_approximations).cloned())
    }

    pub fn gaps(&self) -> impl Iterator<Item = Gap> {
        self.stats.gaps()
    }

    /// Why its hits and losses may not add up to what happened.
    pub(super) fn approximations(&self) -> Vec<Approximation> {
        let planned = self.planned_approximations().into_iter();
        let describe = |gap| match gap {
            Gap::Sampled => format!(
                "{gap}, and missed the calls of {:.1} s",
                self.switch.rested().as_secs_f64()
            ),
            _ => gap.to_string(),
        };
        planned.chain(self.stats.gaps().map(describe).map(Approximation::of_all)).collect()
    }

    /// For a report, which may be read far from the news of the losses.
    pub(super) fn losses(&self) -> Option<Approximation> {
        match self.lost(&self.activity()) {
            0 => None,
            1 => Some(Approximation::of_all("1 more hit was lost")),
            count => Some(Approximation::of_all(format!("{count} more hits were lost"))),
        }
    }

    /// Notes a gap that the client learns of from another event; says whether it is new.
    pub fn add_gap(&mut self, gap: Gap) -> bool {
        self.stats.add_gap(gap, false)
    }

    pub fn has_gap(&self, gap: Gap) -> bool {
        self.stats.gaps().any(|own| own == gap)
    }

    /// The gaps that the client has not heard of, and the share of a core that the probe cost if it
    /// has been lifted for that.
    pub fn take_gaps(&mut self) -> (Vec<Gap>, Option<f64>) {
        let (for_cost, others): (Vec<_>, Vec<_>) =
            self.switch.take_lifts().into_iter().partition(|lift| lift.cause == Gap::Sampled);
        let found = self.parts.iter_mut().flat_map(|part| std::mem::take(&mut part.gaps));
        for gap in others.iter().map(|lift| lift.cause).chain(found) {
            self.stats.add_gap(gap, true);
        }
        (self.stats.new_gaps().collect(), for_cost.last().map(|lift| lift.percent))
    }

    pub fn totals(&mut self) -> ProbeCounts {
        let activity = self.activity();
        ProbeCounts {
            hits: stats::hits(&activity.counts),
            lost: self.lost(&activity),
            never_returned: activity.counts[Counter::Abandoned],
            calls_in_progress: self.stats.calls_in_progress(&activity.counts),
            overhead_percent: match self.stage {
                Stage::Enabled => self.stats.overhead(&activity, Instant::now()),
                Stage::Disabled => 0.0,
            },
        }
    }

    /// Counts and forgets the calls that were left without a return, so that they leak nothing.
    /// While the probe is lifted, a call may have returned unseen.
    pub fn sweep(&mut self, target: &Target, is_thorough: bool) {
        if self.calls_in_progress() > if is_thorough { 0 } else { SWEEP_THRESHOLD } {
            let is_over =
                |record: Record, frame| was_left(record, frame, target) && !self.switch.is_lifted();
            for (left, lost) in self.parts.iter().flat_map(|part| part.loaded.sweep_calls(&is_over))
            {
                self.stats.add_swept(left, lost);
            }
        }
    }

    pub fn updates(&mut self) -> Vec<Update> {
        let activity = self.activity();
        let losses = stats::losses(&activity, self.kernel_misses());
        self.stats.updates(losses, activity.counts[Counter::Abandoned])
    }

    /// The overhead over a whole window, if one has just ended.
    pub fn settled_overhead(&mut self, bpf: &BpfContext) -> Option<f64> {
        let (now, activity) = (Instant::now(), self.activity());
        bpf.kernel.iter().for_each(|kernel| cost::measure_if_worthwhile(kernel, &activity));
        self.stats.has_window_ended(now).then(|| self.stats.overhead(&activity, now))
    }

    /// True the first time only.
    pub fn should_warn_of_overhead(&mut self) -> bool {
        !std::mem::replace(&mut self.stats.has_warned_of_overhead, true)
    }
}
