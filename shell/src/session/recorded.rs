//! Making a recording, and the commands that differ while browsing one.

use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_commands::{Command, Info};

use super::Session;
use crate::engine::{Hit, Inspection, Probe};
use crate::output::{Report, grouped, plural, printable, table};
use crate::recording::{Entry, Recorder, Recording};
use crate::user_files;

impl Session {
    pub(super) fn start_recording(&mut self, path: &str) -> Result<()> {
        if let Some(recorder) = &self.recorder {
            bail!("{} is being recorded already; `record stop` ends that", recorder.path.display());
        }
        let expanded = user_files::expand_home(path);
        self.check_may_write(&expanded)?;
        let mut recorder = Recorder::create(&expanded)?;
        self.engine.probes.values().for_each(|probe| {
            recorder.write(&Entry::Probe { id: probe.id, command: probe.command() })
        });
        recorder.flush()?;
        self.recorder = Some(recorder);
        self.output.notice(format!("Recording to {path}."));
        Ok(())
    }

    pub(super) fn stop_recording(&mut self) -> Result<()> {
        if self.recorder.is_some() {
            self.drain();
            self.record_aggregates(&self.engine.probes.keys().copied().collect::<Vec<_>>());
        }
        let Some(mut recorder) = self.recorder.take() else { return Ok(()) };
        recorder.flush()?;
        self.output.notice(format!(
            "Recorded {} in {}.",
            plural(recorder.hits, "hit"),
            recorder.path.display()
        ));
        Ok(())
    }

    pub(super) fn record_probe(&mut self, probe: &Probe) {
        self.recorder.iter_mut().for_each(|recorder| {
            recorder.write(&Entry::Probe { id: probe.id, command: probe.command() })
        });
    }

    pub(super) fn record_hit(&mut self, hit: &Rc<Hit>) {
        if let Some(recorder) = &mut self.recorder {
            Inspection::of(hit.clone(), &self.target)
                .iter()
                .for_each(|inspection| recorder.write_hit(inspection));
        }
    }

    pub(super) fn record_loss(&mut self, probe: u64, count: u64, reason: &str) {
        self.recorder.iter_mut().for_each(|recorder| {
            recorder.write(&Entry::Lost { probe, count, reason: reason.into() })
        });
    }

    /// Writes those of the aggregates that have changed since they were last written.
    pub(super) fn record_aggregates(&mut self, ids: &[u64]) {
        let Some(recorder) = &mut self.recorder else { return };
        for probe in self
            .engine
            .probes
            .values()
            .filter(|probe| ids.contains(&probe.id) && probe.spec.action.is_aggregate())
        {
            if recorder.aggregated.insert(probe.id, probe.hits()) != Some(probe.hits()) {
                probe
                    .aggregate(&self.target)
                    .into_iter()
                    .for_each(|report| recorder.write(&Entry::Aggregate(report)));
            }
        }
    }

    /// Puts what has been recorded on disk, so that little is lost if nsdb is killed.
    pub(super) fn checkpoint_recording(&mut self) {
        if self.recorder.as_mut().is_some_and(Recorder::is_aggregate_due) {
            self.record_aggregates(&self.engine.probes.keys().copied().collect::<Vec<_>>());
        }
        if let Some(Err(error)) = self.recorder.as_mut().map(Recorder::flush) {
            self.recorder = None;
            self.report_error(
                &error.context("the recording has stopped, and opens up to its last whole record"),
            );
        }
    }

    pub fn open_recording(&mut self, path: &Path) -> Result<()> {
        let recording = Recording::open(path)?;
        let (hits, aggregates) = (
            plural(recording.seqs().len() as u64, "hit"),
            plural(recording.aggregates.len() as u64, "aggregate"),
        );
        self.output.notice(format!("Opened {}: {hits} and {aggregates}.", path.display()));
        if recording.is_cut_short {
            self.output
                .notice("The recording was cut short; it is read up to its last whole record.");
        }
        for ((probe, reason), count) in &recording.losses {
            self.output.emit(Report::Lost { probe: *probe, count: *count, reason });
        }
        self.opened = Some(recording);
        Ok(())
    }

    /// Gives the command back unless a recording is open and changes what it does.
    pub(super) fn execute_on_recording(&mut self, command: Command) -> Result<Option<Command>> {
        let Some(recording) = &mut self.opened else { return Ok(Some(command)) };
        match command {
            Command::Probe(spec) if spec.action.is_aggregate() => {
                let (report, skipped) = recording.aggregate(&spec, self.settings.limits())?;
                self.output.emit(Report::Aggregate(&report));
                if skipped > 0 {
                    self.output.emit(Report::Lost {
                        probe: report.probe,
                        count: skipped,
                        reason: "a value that this needs was not recorded",
                    });
                }
            }
            Command::Info(Info::Breakpoints) => {
                let row = |(id, (command, hits)): (&u64, &(String, u64))| {
                    vec![id.to_string(), grouped(*hits), printable(command).into()]
                };
                let rows = [["Num", "Hits", "What"].map(String::from).to_vec()]
                    .into_iter()
                    .chain(recording.probes.iter().map(row));
                self.output.text(table("<>", &rows.collect::<Vec<_>>()));
            }
            Command::Print { .. }
            | Command::Examine { .. }
            | Command::Ptype(_)
            | Command::Whatis(_)
            | Command::List { from: None, .. }
            | Command::Info(Info::Args | Info::Locals | Info::Hits(_) | Info::Registers(_))
            | Command::Report { .. }
            | Command::SaveFolded { .. }
            | Command::SaveFlamegraph { .. }
            | Command::SaveTranscript(_)
            | Command::Backtrace { .. }
            | Command::Frame(_)
            | Command::Up(_)
            | Command::Down(_)
            | Command::Hit(_)
            | Command::Set { .. }
            | Command::Show(_)
            | Command::Help(_) => return Ok(Some(command)),
            _ => bail!(
                "this needs a process or its binary, and a recording has neither; try `info hits`, `hit`, `print`, `bt`, `report`, `hist` or `count`"
            ),
        }
        Ok(None)
    }
}
