//! `report`, `reset`, and saving stacks.

use anyhow::{Result, bail};
use nsdb_commands::{Diagnostic, Numbered, Schedule};

use super::Session;
use crate::output::{Aggregate, AggregateReport, Report, flamegraph, folded, plural};

impl Session {
    fn is_aggregate(&self, id: u64) -> bool {
        match &self.opened {
            Some(recording) => recording.aggregates.contains_key(&id),
            None => {
                self.engine.probes.get(&id).is_some_and(|probe| probe.spec.action.is_aggregate())
            }
        }
    }

    fn chosen_aggregates(&self, numbers: &[Numbered]) -> Result<Vec<u64>> {
        let mut ids = self.chosen(numbers)?;
        if let Some(number) = numbers.iter().find(|number| {
            number.first == number.last && !self.is_aggregate(self.probe_id(number.first))
        }) {
            return Err(Diagnostic::new(
                number.span,
                format!("probe {} is no `hist`, `count` or `stack`", self.probe_id(number.first)),
            )
            .into());
        }
        ids.retain(|id| self.is_aggregate(*id));
        if ids.is_empty() {
            bail!("there are no aggregates; `hist`, `count` and `stack` make them");
        }
        Ok(ids)
    }

    /// With `is_seen`, the aggregate counts as reported.
    pub fn aggregate(&mut self, id: u64, is_seen: bool) -> Result<AggregateReport> {
        match (
            self.opened.as_ref().and_then(|recording| recording.aggregates.get(&id)),
            self.engine.probes.get_mut(&id),
        ) {
            (Some(recorded), _) => Ok(recorded.clone()),
            (None, Some(probe)) if is_seen => probe.report(&self.target),
            (None, Some(probe)) => probe.aggregate(&self.target),
            (None, None) => bail!("there is no probe {id}"),
        }
    }

    fn show_aggregate(&mut self, id: u64) -> Result<()> {
        let report = self.aggregate(id, true)?;
        self.output.emit(Report::Aggregate(&report));
        self.record_aggregates(&[id]);
        self.report_updates();
        Ok(())
    }

    pub(super) fn report(&mut self, numbers: &[Numbered], schedule: Schedule) -> Result<()> {
        const SHORTEST_PERIOD: std::time::Duration = std::time::Duration::from_millis(10);
        let ids = self.chosen_aggregates(numbers)?;
        let period = match schedule {
            Schedule::Now => return ids.into_iter().try_for_each(|id| self.show_aggregate(id)),
            Schedule::Every(period) if period < SHORTEST_PERIOD => {
                bail!("the shortest period is 10ms")
            }
            Schedule::Every(period) => Some(period),
            Schedule::Off => None,
        };
        self.engine
            .probes
            .values_mut()
            .filter(|probe| ids.contains(&probe.id))
            .for_each(|probe| probe.report_every(period));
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
        let is_live = self.has_live_target();
        let due = self
            .engine
            .probes
            .values_mut()
            .filter_map(|probe| (probe.take_due_report() && is_live).then_some(probe.id))
            .collect();
        self.show_each(due);
    }

    pub(super) fn report_unreported(&mut self) {
        self.show_each(
            self.engine
                .probes
                .values()
                .filter(|probe| probe.has_unreported_rows())
                .map(|probe| probe.id)
                .collect(),
        );
    }

    pub(super) fn reset(&mut self, numbers: &[Numbered]) -> Result<()> {
        let ids = self.chosen_aggregates(numbers)?;
        self.report_updates();
        self.engine
            .probes
            .values_mut()
            .filter(|probe| ids.contains(&probe.id))
            .try_for_each(|probe| probe.reset(&mut self.engine.link, &self.target))
    }

    pub(super) fn save_stacks(
        &mut self,
        number: Numbered,
        path: &str,
        as_graph: bool,
    ) -> Result<()> {
        self.chosen_aggregates(&[number])?;
        let id = self.probe_id(number.first);
        let report = self.aggregate(id, false)?;
        let Aggregate::Stacks(stacks) = &report.aggregate else {
            return Err(Diagnostic::new(
                number.span,
                format!("probe {id} counts no stacks; `stack LOC` does"),
            )
            .into());
        };
        self.write_file(
            path,
            &if as_graph {
                flamegraph(stacks, &report.command)?
            } else {
                folded(stacks).into_bytes()
            },
        )?;
        self.output.notice(format!("Saved {} to {path}.", plural(stacks.len() as u64, "stack")));
        Ok(())
    }
}
