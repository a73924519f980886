//! A session: the debugger, where its output goes, and what the user has selected.

mod aggregates;
mod consent;
mod events;
mod monitor;
mod program_output;
mod selection;
mod waiter;
mod waiting;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};
use nsdb_debugger::Debugger;
use nsdb_debugger::model::LossReason;
use tokio::sync::Notify;

use self::aggregates::ReportSchedule;
pub use self::consent::Consent;
use self::program_output::ProgramOutput;
use self::selection::Selection;
use self::waiter::Waiter;
use crate::output::Output;
use crate::{interrupt, settings};

/// Where commands come from, which decides how long they may wait and whose the terminal is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Interactive,
    /// From standard input, which is not a terminal.
    Piped,
    Batch,
}

pub struct Session {
    pub debugger: Debugger,
    pub output: Output,
    pub mode: Mode,
    pub selection: Selection,
    pub schedule: ReportSchedule,
    pub program_output: ProgramOutput,
    /// Present while someone else's transcript runs.
    pub consent: Option<Consent>,
    /// Source text that is not on disk, by file name.
    pub built_in_source: Option<(&'static str, &'static str)>,
    /// Whether each hit that has a stack is followed by it.
    pub shows_stacks: bool,
    /// The files that are being sourced, outermost first.
    pub sourcing: Vec<PathBuf>,
    pub values_printed: u64,
    /// `$bpnum`.
    pub last_probe: u64,
    hits_seen: u64,
    has_fetched: bool,
    /// Losses of kinds that go on all the time, which are added up so as not to flood the prompt.
    steady_losses: BTreeMap<(u64, LossReason), u64>,
    waiter: Waiter,
}

impl Session {
    pub fn new(output: Output, mode: Mode) -> Result<Session> {
        let mut debugger = Debugger::new(Arc::new(monitor::Terminal))?;
        if mode == Mode::Interactive {
            debugger.configure(settings::at_terminal(debugger.settings().clone()))?;
        }
        Ok(Session {
            debugger,
            output,
            mode,
            selection: Selection::default(),
            schedule: ReportSchedule::default(),
            program_output: ProgramOutput::default(),
            consent: None,
            built_in_source: None,
            shows_stacks: false,
            sourcing: Vec::new(),
            values_printed: 0,
            last_probe: 0,
            hits_seen: 0,
            has_fetched: false,
            steady_losses: BTreeMap::new(),
            waiter: Waiter::new()?,
        })
    }

    /// Ends a wait from another thread.
    pub fn waker(&self) -> Arc<Notify> {
        self.waiter.wake.clone()
    }

    /// Whether nsdb has been asked to leave, or has nowhere left to write.
    pub fn must_leave(&self) -> bool {
        interrupt::must_leave() || self.output.sink.failure().is_some()
    }

    /// Reports an error that belongs to no command.
    pub fn report_error(&mut self, error: &anyhow::Error) {
        self.deliver();
        self.output.error(&format!("{error:#}"));
        self.output.sink.flush();
    }

    pub fn stop_recording(&mut self) -> Result<()> {
        let Some(path) = self.debugger.recording_to().map(PathBuf::from) else { return Ok(()) };
        let hits = self.debugger.stop_recording();
        self.deliver();
        let hits = crate::output::plural(hits?, "hit");
        self.output.notice(format!("Recorded {hits} in {}.", path.display()));
        Ok(())
    }

    /// Takes the probes out, reports what is still pending, and ends a program that nsdb launched.
    pub fn leave(&mut self) {
        self.debugger.notice_exits();
        self.debugger.withdraw();
        self.deliver();
        self.show_steady_losses();
        self.report_unreported();
        if let Err(error) = self.stop_recording() {
            self.report_error(&error);
        }
        self.output.sink.flush();
        self.debugger.end_launched();
    }

    /// Gives the verdict its last word: output that could not be written is a failure too, except
    /// to a pipe that the reader has closed.
    pub fn conclude(mut self, result: Result<bool>) -> Result<bool> {
        let succeeded = result.unwrap_or_else(|error| {
            self.report_error(&error);
            false
        });
        self.output.sink.flush();
        match self.output.sink.failure() {
            Some(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                bail!("cannot write the output: {error}")
            }
            _ => Ok(succeeded),
        }
    }
}
