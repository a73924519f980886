//! Choosing the target, and letting it go.

use super::{Debugger, Event};
use crate::engine::ProcessEvent;
use crate::model::{Error, ProcessInfo, Program, Result, ThreadInfo};
use crate::privileges;
use crate::target::{Process, find_process};

impl Debugger {
    /// Reads a program and its libraries, to ask about them, probe them and launch them.
    pub fn load_program(&mut self, name: &str, arguments: Vec<String>) -> Result<()> {
        Ok(self.target.load_program(name, arguments)?)
    }

    /// The program that is loaded, unless a running process has been attached since.
    pub fn program(&self) -> Option<&Program> {
        self.target.program.as_ref()
    }

    /// Makes a running process the target, by its id or its name, and sets the probes in it.
    pub fn attach(&mut self, process: &str) -> Result<()> {
        let pid = find_process(process)?;
        // Without privileges, that is the likely cause of any failure, and the one with a remedy.
        privileges::require_tracing()?;
        let process = Process::open(pid, self.target.host())?;
        if self
            .target
            .process()
            .is_some_and(|current| current.is_launched() && !current.has_exited())
        {
            return Err(Error::other(
                "the program that `run` started is still running; `detach` first, which leaves it to run on",
            ));
        }
        let info = ProcessInfo { pid, name: process.name(), threads: process.threads().len() };
        self.release_processes();
        self.adopt(process)?;
        self.events.push_back(Event::Attached(info));
        self.engine.probes.values_mut().for_each(|probe| probe.watched = None);
        self.rearm_all();
        self.relocate_watches(false);
        Ok(())
    }

    /// Makes every process the target. Locations then name their module, or the kernel.
    pub fn attach_all(&mut self) -> Result<()> {
        privileges::require_tracing()?;
        self.target.is_system_wide = true;
        Ok(())
    }

    /// Takes everything out of the target's processes, which run on, and gives the first one's id.
    pub fn detach(&mut self) -> Result<u32> {
        let pid = self.target.process().ok_or_else(|| Error::other("no process is attached"))?.pid;
        self.release_processes();
        Ok(pid)
    }

    /// Takes every probe out and flushes its hits, as the first step of detaching or leaving.
    pub fn withdraw(&mut self) {
        self.engine.verify_breakpoints(&self.target);
        self.engine.probes.values_mut().for_each(|probe| probe.sweep(&self.target, true));
        self.engine.detach_all();
        self.engine.bpf.settle();
        self.flush();
    }

    /// Looks for libraries that were loaded while no probe was there to tell of them.
    pub fn refresh(&mut self) {
        if let Some(pid) = self.pid() {
            self.follow(ProcessEvent::Loaded { pid });
        }
    }

    /// Whether hits can come: a process is attached or launched, or every process is the target.
    pub fn is_live(&self) -> bool {
        self.target.is_live()
    }

    /// The process that was attached or launched, while it runs.
    pub fn pid(&self) -> Option<u32> {
        self.target.process().map(|process| process.pid)
    }

    /// The process that was attached or launched last, even if it is gone.
    pub fn last_pid(&self) -> Option<u32> {
        self.target.last_pid
    }

    /// The threads of the target's processes.
    pub fn threads(&self) -> Vec<ThreadInfo> {
        let of = |process: &Process| {
            let pid = process.pid;
            let threads = process.threads().into_iter();
            threads.map(move |own| ThreadInfo {
                pid,
                tid: own.tid,
                name: own.name,
                state: own.state,
            })
        };
        self.target.processes.iter().flat_map(|process| of(process)).collect()
    }

    pub(super) fn adopt(&mut self, process: Process) -> anyhow::Result<()> {
        self.notifier.watch(process.exit_notifier());
        self.target.adopt(process)
    }

    pub(super) fn release_processes(&mut self) {
        if self.is_live() {
            self.withdraw();
            self.drain();
        }
        for process in std::mem::take(&mut self.target.processes) {
            self.engine.release(&self.target, process.pid);
        }
    }
}
