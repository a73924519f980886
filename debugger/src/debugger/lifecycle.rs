//! Following what the target's processes do: loading libraries, forking, `exec` and exiting.

use std::rc::Rc;

use anyhow::Result;

use super::{Debugger, Event};
use crate::engine::ProcessEvent;
use crate::model::Child;
use crate::target::Process;

impl Debugger {
    /// Makes a pending event of each process that has exited, after those of the hits that it left.
    pub fn notice_exits(&mut self) {
        let exited: Vec<Rc<Process>> =
            self.target.processes.iter().filter(|process| process.has_exited()).cloned().collect();
        if exited.is_empty() {
            return;
        }
        let statuses: Vec<_> = exited.iter().map(|process| process.exit_status()).collect();
        self.drain();
        self.target
            .processes
            .retain(|process| !exited.iter().any(|gone| Rc::ptr_eq(gone, process)));
        self.engine.probes.values_mut().for_each(|probe| probe.sweep(&self.target, true));
        self.collect_losses();
        for (process, status) in exited.iter().zip(statuses) {
            self.engine.release(process.pid);
            self.events.push_back(Event::Exited { pid: process.pid, status });
        }
        if self.target.processes.is_empty() {
            self.engine.detach_all();
        }
    }

    /// Sets the probes again in a process that has lost the thread which they were tied to.
    pub(super) fn check_threads(&mut self) {
        let bereft =
            self.target.processes.iter().find(|process| self.engine.has_lost_thread(process));
        if let Some(pid) = bereft.map(|process| process.pid) {
            self.engine.unwatch(pid);
            self.rearm_all();
            self.events.push_back(Event::Reattached { pid });
        }
    }

    pub(super) fn follow(&mut self, event: ProcessEvent) {
        let (ProcessEvent::Loaded { pid }
        | ProcessEvent::Executed { pid }
        | ProcessEvent::Forked { pid, .. }) = event;
        let Some(process) =
            self.target.processes.iter().find(|process| process.pid == pid).cloned()
        else {
            return;
        };
        let followed = match event {
            ProcessEvent::Loaded { .. } => self.follow_load(&process),
            ProcessEvent::Executed { .. }
                if self.expected_exec.take_if(|own| *own == pid).is_some() =>
            {
                Ok(())
            }
            ProcessEvent::Executed { .. } => self.follow_exec(&process),
            ProcessEvent::Forked { child: Some(child), .. } if self.settings.follow_fork => {
                self.follow_fork(pid, child)
            }
            ProcessEvent::Forked { shares_memory, .. } => {
                let matters = !shares_memory && !self.engine.enabled().is_empty();
                if matters && !std::mem::replace(&mut self.has_mentioned_forks, true) {
                    self.events.push_back(Event::Forked { pid, child: Child::NotFollowed });
                }
                Ok(())
            }
        };
        if let Some(error) = followed.err().filter(|_| !process.has_exited()) {
            self.events
                .push_back(Event::Warning(format!("cannot follow process {pid}: {error:#}")));
        }
    }

    fn follow_load(&mut self, process: &Process) -> Result<()> {
        let new = self.target.add_modules(self.target.scan(process)?, false);
        self.engine.publish(&self.target, process.pid, false)?;
        if !new.is_empty() {
            self.extend_probes(&new);
        }
        Ok(())
    }

    fn follow_exec(&mut self, process: &Process) -> Result<()> {
        self.events.push_back(Event::Executed { pid: process.pid, name: process.name() });
        self.target.forget_space(process.pid);
        let is_main = self.pid() == Some(process.pid);
        self.target.add_modules(self.target.scan(process)?, is_main);
        self.engine.publish(&self.target, process.pid, true)?;
        self.engine.unwatch(process.pid);
        if is_main {
            self.engine.probes.values_mut().for_each(|probe| probe.watched = None);
        }
        self.rearm_all();
        Ok(())
    }

    fn follow_fork(&mut self, pid: u32, child: u32) -> Result<()> {
        let Ok(process) = Process::open(child, self.target.host()) else {
            self.events.push_back(Event::Forked { pid, child: Child::Gone(child) });
            return Ok(());
        };
        self.notifier.watch(process.exit_notifier());
        self.target.processes.push(process.into());
        let known = self.target.modules().len();
        self.watch_processes()?;
        self.engine.probes.values_mut().try_for_each(|probe| probe.attach(&self.target))?;
        self.events.push_back(Event::Forked { pid, child: Child::Followed(child) });
        if let new @ [_, ..] = &self.target.modules()[known..] {
            self.extend_probes(new);
        }
        Ok(())
    }
}
