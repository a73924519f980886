//! Making a recording, and browsing one in place of a target.

use std::fs::File;
use std::path::Path;
use std::rc::Rc;

use nsdb_commands::ProbeSpec;

use super::{Debugger, Event};
use crate::engine::{Hit, Inspection};
use crate::model::{AggregateReport, Error, LossReason, RecordingInfo, Result};
use crate::recording::{Recorder, Recording};
use crate::value::Limits;

impl Debugger {
    /// Writes every later hit, loss and aggregate to an empty file. `path` names it in errors.
    pub fn start_recording(&mut self, file: File, path: &Path) -> Result<()> {
        self.stop_recording()?;
        let mut recorder = Recorder::new(file, path);
        self.engine.probes.values().for_each(|probe| recorder.write_probe(probe));
        recorder.flush()?;
        self.recorder = Some(recorder);
        Ok(())
    }

    /// The path of the recording that is being made.
    pub fn recording_to(&self) -> Option<&Path> {
        self.recorder.as_ref().map(|recorder| &*recorder.path)
    }

    /// Ends the recording that is being made, if one is, and says how many hits it holds.
    pub fn stop_recording(&mut self) -> Result<u64> {
        if self.recorder.is_some() {
            self.drain();
            self.record_aggregates(&self.probes());
        }
        let Some(mut recorder) = self.recorder.take() else { return Ok(0) };
        recorder.flush()?;
        Ok(recorder.hits)
    }

    /// Makes a recording the source of hits and aggregates. Its losses become pending events.
    pub fn open_recording(&mut self, path: &Path) -> Result<RecordingInfo> {
        let recording = self.opened.insert(Recording::open(path)?);
        self.events.extend(recording.losses.iter().map(|((probe, reason), count)| Event::Lost {
            probe: *probe,
            count: *count,
            reason: LossReason::Recorded(reason.clone()),
        }));
        Ok(recording.info())
    }

    /// What the open recording holds.
    pub fn recording(&self) -> Option<RecordingInfo> {
        self.opened.as_ref().map(Recording::info)
    }

    /// Runs a `hist`, `count` or `stack` over the hits of the open recording, under a new number.
    pub fn aggregate_recorded(&mut self, spec: &ProbeSpec) -> Result<AggregateReport> {
        let recording = self.opened.as_mut().ok_or_else(|| Error::other("no recording is open"))?;
        let (report, count) = recording.aggregate(spec, Limits::of(&self.settings))?;
        if count > 0 {
            self.events.push_back(Event::Lost {
                probe: report.probe,
                count,
                reason: LossReason::NotRecorded,
            });
        }
        Ok(report)
    }

    pub(super) fn record_hit(&mut self, hit: &Rc<Hit>) {
        if let Some(recorder) = &mut self.recorder
            && let Some(inspection) = Inspection::of(hit.clone(), &self.target)
        {
            recorder.write_hit(&inspection);
        }
    }

    /// Writes those of the probes and their aggregates that have changed since they were written.
    pub(super) fn record_aggregates(&mut self, ids: &[u64]) {
        let Some(recorder) = &mut self.recorder else { return };
        let probes = ids.iter().filter_map(|id| self.engine.probes.get(id));
        probes.clone().for_each(|probe| recorder.write_probe(probe));
        for probe in probes.filter(|probe| probe.spec.action.is_aggregate()) {
            if recorder.aggregated.insert(probe.id, probe.hits()) != Some(probe.hits()) {
                probe
                    .aggregate(&self.target)
                    .iter()
                    .for_each(|report| recorder.write_aggregate(report));
            }
        }
    }

    /// Puts what has been recorded on disk, so that little is lost if the debugger is killed.
    pub(super) fn checkpoint_recording(&mut self) {
        if self.recorder.as_mut().is_some_and(Recorder::is_aggregate_due) {
            self.record_aggregates(&self.probes());
        }
        if let Some(Err(error)) = self.recorder.as_mut().map(Recorder::flush) {
            self.recorder = None;
            self.events.push_back(Event::RecordingFailed(error.into()));
        }
    }
}
