//! When aggregates are shown: on request, on a timer, and on leaving if they have news.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use nsdb_debugger::model::AggregateReport;

use super::Session;
use crate::output::Report;

#[derive(Default)]
pub struct ReportSchedule {
    /// Each probe's period, and when its next report is due.
    periods: BTreeMap<u64, (Duration, Instant)>,
    /// How many hits each aggregate had when it was last shown.
    shown: BTreeMap<u64, u64>,
}

impl ReportSchedule {
    pub fn set_period(&mut self, probe: u64, period: Option<Duration>) {
        self.periods.remove(&probe);
        self.periods.extend(
            period.and_then(|period| Some((probe, (period, Instant::now().checked_add(period)?)))),
        );
    }

    pub fn mark_unseen(&mut self, probe: u64) {
        self.shown.remove(&probe);
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.periods.values().map(|(_, due)| *due).min()
    }

    /// The probes whose report is due; their next is scheduled.
    fn take_due(&mut self) -> Vec<u64> {
        let now = Instant::now();
        let due = self.periods.iter_mut().filter(|(_, (_, due))| *due <= now);
        due.map(|(probe, (period, due))| {
            *due = (*due + *period).max(now);
            *probe
        })
        .collect()
    }
}

impl Session {
    /// The aggregates that are in a target, rather than in a recording.
    pub fn live_aggregates(&self) -> Vec<u64> {
        let is_aggregate =
            |id: &u64| self.debugger.probe(*id).is_ok_and(|probe| probe.spec.action.is_aggregate());
        self.debugger.probes().into_iter().filter(is_aggregate).collect()
    }

    /// The aggregate as it is now, which then counts as shown.
    pub fn take_aggregate(&mut self, id: u64) -> Result<AggregateReport> {
        self.schedule.shown.extend(self.debugger.hit_count(id).map(|hits| (id, hits)));
        Ok(self.debugger.aggregate(id)?)
    }

    pub fn show_aggregate(&mut self, id: u64) -> Result<()> {
        let report = self.take_aggregate(id)?;
        self.output.emit(Report::Aggregate(&report));
        self.deliver();
        Ok(())
    }

    fn show_each(&mut self, ids: Vec<u64>) {
        for id in ids {
            if let Err(error) = self.show_aggregate(id) {
                self.report_error(&error);
            }
        }
    }

    pub(super) fn report_when_due(&mut self) {
        let due = self.schedule.take_due();
        if self.debugger.is_live() {
            self.show_each(due);
        }
    }

    pub(super) fn report_unreported(&mut self) {
        let mut ids = self.live_aggregates();
        ids.retain(|id| self.schedule.shown.get(id).copied() != self.debugger.hit_count(*id).ok());
        self.show_each(ids);
    }
}
