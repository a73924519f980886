//! What is looked after on a timer: probes' costs, and whether they are still where they were set.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::{Debugger, Event};
use crate::model::{Gap, LossReason, OverheadAction};

const WARNING_OVERHEAD: f64 = 10.0;
/// Breakpoints are verified this often, or so that it takes a two-hundredth of the time.
const VERIFICATION_PERIOD: Duration = Duration::from_secs(1);
const VERIFICATION_FACTOR: u32 = 200;

#[derive(Default)]
pub(super) struct Upkeep {
    next_verification: Option<Instant>,
    /// Whether a child that is not followed may still have breakpoints.
    pub has_forked: bool,
    /// The processes whose tied thread was gone at the last look, each with its successor.
    pub bereft: Vec<(u32, u32)>,
    /// The children at the last cleaning.
    children: BTreeSet<u32>,
    /// When the guard's cost was last looked at, and what it was in nanoseconds.
    guard_cost: Option<(Instant, u64)>,
}

impl Debugger {
    /// For a gap that the client learns of from another event.
    pub(super) fn add_gap(&mut self, ids: &[u64], gap: Gap) {
        for id in ids {
            if self.engine.probes.get_mut(id).is_some_and(|probe| probe.add_gap(gap)) {
                self.record_gap(*id, gap);
            }
        }
    }

    /// A recording holds a gap as a loss with no count.
    fn record_gap(&mut self, probe: u64, gap: Gap) {
        let reason = LossReason::Recorded(gap.to_string());
        self.recorder.iter_mut().for_each(|recorder| recorder.write_loss(probe, 0, &reason));
    }

    /// Finds out what other threads have done to the probes.
    pub(super) fn collect_gaps(&mut self) {
        let news: Vec<_> =
            self.engine.probes.values_mut().map(|own| (own.id, own.take_gaps())).collect();
        for (probe, (gaps, cost)) in news {
            for gap in gaps {
                self.record_gap(probe, gap);
                self.events.push_back(Event::Gap { probe, gap });
            }
            cost.into_iter().for_each(|percent| self.act_on_overhead(probe, percent));
        }
    }

    fn act_on_overhead(&mut self, probe: u64, percent: f64) {
        match (self.settings.overhead_limit, self.settings.overhead_action) {
            (Some(limit), OverheadAction::Disable) => {
                self.add_gap(&[probe], Gap::OverLimit);
                self.disable_probes(&[probe]);
                self.events.push_back(Event::Overhead { probe, percent, limit: Some(limit) });
            }
            (limit, _) => {
                let is_first = self.engine.probe(probe).is_ok_and(|own| !own.has_gap(Gap::Sampled));
                self.add_gap(&[probe], Gap::Sampled);
                self.events.extend(limit.filter(|_| is_first).map(|limit| Event::Sampling {
                    probe,
                    percent,
                    limit,
                }));
            }
        }
    }

    fn warn_of_overhead(&mut self) {
        let limit = self.settings.overhead_limit.unwrap_or(f64::INFINITY);
        for id in self.engine.enabled() {
            if let Some(probe) = self.engine.probes.get_mut(&id)
                && let Some(percent) = probe.settled_overhead(&self.engine.bpf)
                && (WARNING_OVERHEAD..limit).contains(&percent)
                && !probe.has_gap(Gap::Sampled)
                && probe.should_warn_of_overhead()
            {
                self.events.push_back(Event::Overhead { probe: id, percent, limit: None });
            }
        }
    }

    /// One cleaning covers all the children so far, so a storm of forks needs few. The kernel would
    /// also clean a parent whose probes are tied to no thread.
    pub(super) fn clean_children(&mut self) {
        let processes = &self.target.processes;
        if self.upkeep.has_forked
            && !self.engine.is_cleaning_children()
            && !processes.iter().any(|own| self.is_bereft(own))
        {
            let mut children: BTreeSet<u32> =
                processes.iter().flat_map(|own| own.children()).collect();
            processes.iter().for_each(|followed| _ = children.remove(&followed.pid));
            self.engine
                .clean_children(children.difference(&self.upkeep.children).copied().collect());
            (self.upkeep.children, self.upkeep.has_forked) = (children, false);
        }
    }

    /// The guard cannot be sampled, so over the limit it goes.
    fn limit_guard(&mut self) {
        let now = (Instant::now(), self.engine.guard_cost());
        let Some((since, before)) = self.upkeep.guard_cost.replace(now) else { return };
        let percent =
            100.0 * now.1.saturating_sub(before) as f64 / (now.0 - since).as_nanos().max(1) as f64;
        if self.settings.overhead_limit.is_some_and(|limit| percent > limit)
            && self.engine.drop_guard()
        {
            self.events.push_back(Event::Warning(format!(
                "watching the target's calls of mmap and mprotect costs it about {percent:.0}% of a core, which is \
                 over the overhead-limit, so nsdb has stopped; the target could now die if it copies probed code"
            )));
        }
    }

    pub(super) fn verify_breakpoints(&mut self) {
        if self.expected_exec.is_none() {
            self.engine.verify_breakpoints(&self.target);
        }
    }

    pub(super) fn tend_probes(&mut self) {
        self.warn_of_overhead();
        self.limit_guard();
        self.check_threads();
        if self.engine.has_dropped_events() {
            self.resynchronize();
        }
        let start = Instant::now();
        let is_verifying = self.upkeep.next_verification.is_none_or(|due| due <= start);
        if is_verifying && self.expected_exec.is_none() {
            self.engine.verify_breakpoints(&self.target);
            self.engine.refresh_guard(&self.target);
            self.upkeep.next_verification =
                Some(start + VERIFICATION_PERIOD.max(start.elapsed() * VERIFICATION_FACTOR));
        }
        // Putting a probe back would have to wait for the links that are being closed.
        let is_settled = self.engine.bpf.is_settled();
        for id in self
            .engine
            .enabled()
            .into_iter()
            .filter(|_| is_settled && self.target.is_live())
            .collect::<Vec<_>>()
        {
            let Some(probe) = self.engine.probes.get_mut(&id) else { continue };
            let outcome = match probe.is_blocked() {
                true => probe.attach(&self.target, false),
                false => probe.put_back(&mut self.engine.bpf, &self.target),
            };
            outcome.unwrap_or_else(|error| self.give_up(id, error.into()));
        }
        self.clean_children();
    }
}
