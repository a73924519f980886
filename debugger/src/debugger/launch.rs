//! Launching the loaded program with the probes in place.

use std::time::{Duration, Instant};

use super::Debugger;
use crate::engine::{Probe, ProcessEvent};
use crate::model::{Error, Result};
use crate::target::{HeldChild, Process, Streams};

/// How long a launch waits for the dynamic linker, so that the next request finds the libraries.
const START_PATIENCE: Duration = Duration::from_secs(1);

/// A process that has its probes and has not begun to run the program. It exits if this is dropped.
pub struct Launch {
    child: HeldChild,
    pid: u32,
    /// A watchpoint needs an address, and some USDT semaphores need relocation to be over.
    holds_at_entry: bool,
}

impl Launch {
    /// The id that the program will run under.
    pub fn pid(&self) -> u32 {
        self.pid
    }
}

impl Debugger {
    /// Makes a process for the loaded program, in place of any earlier one. `arguments` replace
    /// those that it had. Under sudo, the process belongs to the user who invoked sudo.
    pub fn prepare_launch(
        &mut self,
        arguments: Option<Vec<String>>,
        streams: Streams,
    ) -> Result<Launch> {
        let mut program =
            self.program().cloned().ok_or_else(|| Error::other("there is no program to run"))?;
        program.arguments = arguments.unwrap_or(program.arguments);
        self.engine.bpf.kernel()?;
        self.end_launched();
        self.notice_exits();
        self.release_processes();
        // The program may have been rebuilt since it was loaded.
        let known: Vec<u32> = self.target.modules().iter().map(|module| module.number).collect();
        self.target.load_program(&program.path.to_string_lossy(), program.arguments.clone())?;
        let is_unchanged = self.target.last_pid.is_none()
            && self.target.modules().iter().map(|module| module.number).eq(known);
        let (child, process) = HeldChild::prepare(&program, streams, self.target.files.clone())?;
        let pid = process.pid;
        self.adopt(process)?;
        let holds_at_entry =
            self.arm_launched(is_unchanged).inspect_err(|_| self.abandon_launch())?;
        Ok(Launch { child, pid, holds_at_entry })
    }

    /// Lets the program run, and returns once its libraries are loaded.
    pub fn start(&mut self, launch: Launch) -> Result<()> {
        launch.child.start().inspect_err(|_| self.abandon_launch())?;
        self.expected_exec = Some(launch.pid);
        let Some(process) = self.target.process().cloned() else { return Ok(()) };
        let awaited = self.await_start(&process, launch.holds_at_entry);
        if launch.holds_at_entry {
            process.resume_if_launched();
        }
        Ok(awaited?)
    }

    /// Ends the program that was launched, unless it was detached. An attached process runs on.
    pub fn end_launched(&mut self) {
        self.target.processes.iter().for_each(|process| process.end_if_launched());
    }

    fn abandon_launch(&mut self) {
        self.end_launched();
        self.release_processes();
    }

    /// Says whether the program will stop at its entry point.
    fn arm_launched(&mut self, is_planned: bool) -> anyhow::Result<bool> {
        self.watch_processes()?;
        self.engine.probes.values_mut().for_each(|probe| probe.watched = None);
        match is_planned {
            true => self.attach_probes(false)?,
            false => self.rearm_all(),
        }
        let holds =
            self.has_enabled_watch() || self.engine.probes.values().any(Probe::awaits_relocation);
        if let Some(process) = self.target.process() {
            self.engine.watch_start(&self.target, process, holds)?;
        }
        Ok(holds)
    }

    fn attach_probes(&mut self, is_held: bool) -> anyhow::Result<()> {
        self.engine.probes.values_mut().try_for_each(|probe| probe.attach(&self.target, is_held))
    }

    fn await_start(&mut self, process: &Process, holds: bool) -> anyhow::Result<()> {
        let (pid, deadline) = (process.pid, Instant::now() + START_PATIENCE);
        while !(self.engine.has_started(&self.target, pid)? && (!holds || process.is_stopped()))
            && !process.has_exited()
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_micros(200));
        }
        let is_held = holds && process.is_stopped();
        if holds || self.engine.has_started(&self.target, pid)? {
            self.engine.end_start();
        }
        // A program that is slow to start must not be stopped later, with nobody to resume it.
        if holds && !is_held {
            self.engine.bpf.settle();
        }
        self.follow(ProcessEvent::Loaded { pid });
        self.engine.publish(&self.target, pid, false)?;
        self.engine.refresh_guard(&self.target);
        self.relocate_watches(is_held);
        self.attach_probes(is_held)
    }
}
