//! Setting, changing and listing probes.

use std::rc::Rc;

use nsdb_commands::{Action, Phrase, ProbeSpec, Subject};

use super::{Debugger, Event};
use crate::engine::{Frame, Probe, Stage};
use crate::model::{
    AggregateReport, Error, Explanation, Gap, Planned, ProbeChange, ProbeCounts, ProbeInfo,
    ProbeOptions, Result,
};
use crate::privileges;
use crate::target::Module;

impl Debugger {
    /// Plans a probe and sets it in the target, or in a loaded program for when that is launched.
    pub fn add_probe(&mut self, spec: ProbeSpec, options: ProbeOptions) -> Result<Planned> {
        self.add_probe_in(spec, options, None)
    }

    /// As [`Debugger::add_probe`]. A watched expression may use the frame's variables.
    pub fn add_probe_in(
        &mut self,
        spec: ProbeSpec,
        options: ProbeOptions,
        frame: Option<Frame>,
    ) -> Result<Planned> {
        privileges::require_tracing()?;
        let mut probe = Probe::new(self.engine.next_id(), spec, options, &self.settings);
        if let Subject::Data(phrase) = &probe.spec.subject {
            probe.watched = self.locate_watched(phrase, frame)?;
        }
        let mut notices = self
            .watch_processes()
            .and_then(|()| probe.arm(&mut self.engine.bpf, &self.target, self.settings.pending))
            .inspect_err(|_| self.engine.unwatch_if_idle())?;
        notices.extend(probe.watched.as_ref().and_then(|watched| self.unseen_writers(watched)));
        self.recorder.iter_mut().for_each(|recorder| recorder.write_probe(&probe));
        let planned = Planned { probe: probe.info(), notices };
        self.engine.insert(probe);
        self.engine.refresh_guard(&self.target);
        Ok(planned)
    }

    /// The numbers of the probes, or of those of the open recording, in ascending order.
    pub fn probes(&self) -> Vec<u64> {
        match &self.opened {
            Some(recording) => recording.probes.keys().copied().collect(),
            None => self.engine.probes.keys().copied().collect(),
        }
    }

    /// A probe's definition, and where it is set.
    pub fn probe(&self, id: u64) -> Result<ProbeInfo> {
        Ok(self.engine.probe(id)?.info())
    }

    /// Whether an enabled probe in a live target reports its hits one by one.
    pub fn expects_hit(&self) -> bool {
        let reports =
            |probe: &Probe| probe.stage == Stage::Enabled && !probe.spec.action.is_aggregate();
        self.is_live() && self.engine.probes.values().any(reports)
    }

    /// How many hits a probe has reported or aggregated. Unlike `counts`, this is cheap.
    pub fn hit_count(&self, id: u64) -> Result<u64> {
        Ok(self.engine.probe(id)?.hits())
    }

    /// All that a probe has counted. Calls in progress are first checked for ones that were left.
    pub fn counts(&mut self, id: u64) -> Result<ProbeCounts> {
        let probe = self.engine.probes.get_mut(&id).ok_or(Error::NoSuchProbe(id))?;
        probe.sweep(&self.target, true);
        Ok(probe.totals())
    }

    /// A probe's sites, reads and programs.
    pub fn explain(&self, id: u64) -> Result<Explanation> {
        match self.engine.probe(id)? {
            probe if probe.is_pending() => {
                Err(Error::other(format!("probe {id} is pending, so it has no sites yet")))
            }
            probe => Ok(probe.explanation()),
        }
    }

    /// The rows of a `hist`, `count` or `stack` as they are now.
    pub fn aggregate(&mut self, id: u64) -> Result<AggregateReport> {
        if let Some(recording) = &self.opened {
            return recording.aggregates.get(&id).cloned().ok_or(Error::NoSuchProbe(id));
        }
        self.verify_breakpoints();
        self.collect_gaps();
        let report = self.engine.probe(id)?.aggregate(&self.target)?;
        self.record_aggregates(&[id]);
        self.collect_losses();
        Ok(report)
    }

    /// Starts an aggregate again from nothing.
    pub fn reset(&mut self, id: u64) -> Result<()> {
        self.collect_losses();
        let probe = self.engine.probes.get_mut(&id).ok_or(Error::NoSuchProbe(id))?;
        Ok(probe.reset(&mut self.engine.bpf, &self.target)?)
    }

    /// Takes probes out of the target, and keeps their definitions and counts.
    pub fn disable(&mut self, ids: &[u64]) {
        self.disable_probes(ids);
        self.engine.bpf.settle();
    }

    /// Puts a disabled probe back.
    pub fn enable(&mut self, id: u64) -> Result<()> {
        self.watch_processes()?;
        let probe = self.engine.probes.get_mut(&id).ok_or(Error::NoSuchProbe(id))?;
        if std::mem::replace(&mut probe.stage, Stage::Enabled) == Stage::Disabled {
            probe
                .arm(&mut self.engine.bpf, &self.target, true)
                .inspect_err(|_| probe.stage = Stage::Disabled)
                .map_err(|error| Error::other(format!("cannot enable probe {id}: {error:#}")))?;
            if self.is_live() {
                self.add_gap(&[id], Gap::Disabled);
            }
        }
        Ok(())
    }

    /// Removes probes. The hits and losses that they have had become pending events.
    pub fn delete(&mut self, ids: &[u64]) {
        self.disable(ids);
        self.drain();
        self.record_aggregates(ids);
        self.remove_probes(ids);
        self.engine.forget_deleted();
    }

    /// Replaces a probe's condition at one instant: each hit meets either the old one or the new.
    pub fn set_condition(&mut self, id: u64, condition: Option<Phrase>) -> Result<Planned> {
        let probe = self.engine.probes.get_mut(&id).ok_or(Error::NoSuchProbe(id))?;
        let new = ProbeSpec { condition, ..ProbeSpec::clone(&probe.spec) };
        let old = std::mem::replace(&mut probe.spec, new.into());
        let notices = probe
            .arm(&mut self.engine.bpf, &self.target, true)
            .inspect_err(|_| probe.spec = old)?;
        Ok(Planned { probe: probe.info(), notices })
    }

    pub(super) fn disable_probes(&mut self, ids: &[u64]) {
        for probe in self.engine.probes.values_mut().filter(|probe| ids.contains(&probe.id)) {
            probe.sweep(&self.target, true);
            probe.stage = Stage::Disabled;
            probe.withdraw(&mut self.engine.bpf);
        }
        self.engine.unwatch_if_idle();
    }

    pub(super) fn remove_probes(&mut self, ids: &[u64]) {
        self.disable_probes(ids);
        self.collect_losses();
        self.engine.probes.retain(|id, _| !ids.contains(id));
    }

    pub(super) fn announce(&mut self, id: u64, change: ProbeChange) {
        let probe = self.engine.probes.get(&id);
        self.events.extend(probe.map(|probe| Event::Probe(probe.info().into(), change)));
    }

    /// Disables a probe that could not be set again.
    pub(super) fn give_up(&mut self, id: u64, error: Error) {
        self.add_gap(&[id], Gap::Disabled);
        self.disable_probes(&[id]);
        self.announce(id, ProbeChange::Failed(error));
    }

    /// Plans every enabled probe afresh, as for another process.
    pub(super) fn rearm_all(&mut self) {
        self.rearm(self.engine.enabled());
    }

    pub(super) fn rearm(&mut self, enabled: Vec<u64>) {
        if let Some(Err(error)) =
            (!self.engine.enabled().is_empty()).then(|| self.watch_processes())
        {
            self.events.push_back(Event::Warning(format!("{error:#}")));
        }
        for id in enabled {
            let Some(probe) = self.engine.probes.get_mut(&id) else { continue };
            let was_set = !probe.is_pending() && probe.spec.action != Action::Watch;
            match probe.arm(&mut self.engine.bpf, &self.target, true) {
                Ok(why) if was_set && probe.is_pending() => {
                    self.announce(id, ProbeChange::Pending(why.join(" ")))
                }
                Ok(_) => {}
                Err(error) => self.give_up(id, error.into()),
            }
        }
    }

    /// Sets the probes that have locations in modules which have just been loaded.
    pub(super) fn extend_probes(&mut self, modules: &[Rc<Module>]) {
        let names = || modules.iter().map(|module| module.file_name()).collect();
        for id in self.engine.enabled() {
            let Some(probe) = self.engine.probes.get_mut(&id) else { continue };
            match probe.extend(&mut self.engine.bpf, &self.target, modules) {
                Ok(0) => {}
                Ok(_) => {
                    self.add_gap(&[id], Gap::SetLate);
                    self.announce(id, ProbeChange::Extended(names()));
                }
                Err(error) => {
                    self.add_gap(&[id], Gap::SetLate);
                    self.announce(id, ProbeChange::NotExtended(names(), error.into()));
                }
            }
        }
    }

    /// Programs name their ring buffer, so a new one means new programs.
    pub(super) fn resize_buffer(&mut self) -> Result<()> {
        let old = std::mem::replace(&mut self.engine.bpf.buffer_size, self.settings.buffer_size);
        if !self.engine.is_kernel_open() {
            return Ok(());
        }
        self.engine.detach_all();
        self.engine.bpf.settle();
        self.drain();
        self.engine.close_kernel();
        let opened = self.engine.bpf.kernel().inspect_err(|_| self.engine.bpf.buffer_size = old);
        self.rearm_all();
        if !self.engine.probes.is_empty() && self.is_live() {
            self.add_gap(&self.engine.enabled(), Gap::SetAgain);
            self.events.push_back(Event::BufferReplaced);
        }
        Ok(opened.map(drop)?)
    }
}
