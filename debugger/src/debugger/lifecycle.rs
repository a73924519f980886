//! Following what the target's processes do: loading libraries, forking, `exec` and exiting.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;
use nsdb_commands::Action;

use super::{Debugger, Event};
use crate::engine::ProcessEvent;
use crate::model::{Child, Gap};
use crate::target::Process;

const THREAD_EXIT_TIME: Duration = Duration::from_millis(100);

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
            self.engine.release(&self.target, process.pid);
            self.collect_gaps();
            self.events.push_back(Event::Exited { pid: process.pid, status });
        }
        if self.target.processes.is_empty() {
            self.engine.detach_all();
        }
    }

    /// Ties probes to a thread that two looks in a row have found. One look could fall in the
    /// process's exit, or on a thread that is about to go too.
    pub(super) fn check_threads(&mut self) {
        let successor = |process: &Rc<Process>| {
            let successor = self.is_bereft(process).then(|| process.live_thread())??;
            Some((process.pid, if self.engine.outlives_tied_thread() { successor } else { 0 }))
        };
        let now = self.target.processes.iter().filter_map(successor).collect();
        let earlier = std::mem::replace(&mut self.upkeep.bereft, now);
        if let Some((pid, _)) = self.upkeep.bereft.iter().copied().find(|own| earlier.contains(own))
        {
            self.tie_to_another_thread(pid);
        }
    }

    /// Whether the thread that its probes are tied to has exited.
    pub(super) fn is_bereft(&self, process: &Process) -> bool {
        self.engine.tied_thread(process.pid).is_some_and(|tid| !process.is_thread_alive(tid))
    }

    /// A watchpoint is left alone, since each new thread inherits it.
    fn tie_to_another_thread(&mut self, pid: u32) {
        let mut tied = self.engine.enabled();
        tied.retain(|id| self.engine.probe(*id).is_ok_and(|own| own.spec.action != Action::Watch));
        let mut affected = tied.clone();
        if self.engine.outlives_tied_thread() {
            self.verify_breakpoints();
            affected
                .retain(|id| self.engine.probe(*id).is_ok_and(|own| own.calls_in_progress() > 0));
        }
        if self.target.processes.iter().any(|own| own.pid == pid && own.live_thread().is_some()) {
            self.engine.unwatch(pid);
            self.rearm(tied);
        }
        self.add_gap(&affected, Gap::SetAgain);
        self.events.extend((!affected.is_empty()).then_some(Event::Reattached { pid }));
    }

    /// Probes that outlive the thread can wait for [`Debugger::check_threads`].
    fn follow_thread_exit(&mut self, process: &Process, tid: u32) {
        if self.engine.tied_thread(process.pid) == Some(tid) && !self.engine.outlives_tied_thread()
        {
            // The news is sent before the thread is gone, and it must not be chosen again.
            let deadline = Instant::now() + THREAD_EXIT_TIME;
            while process.is_thread_alive(tid) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_micros(200));
            }
            self.tie_to_another_thread(process.pid);
        }
    }

    /// Finds out afresh what the events that were dropped would have told.
    pub(super) fn resynchronize(&mut self) {
        self.events.push_back(Event::Warning(
            "the target loaded libraries, forked or called exec faster than nsdb could read of it; \
             the probes are set again, and hits may have been missed"
                .into(),
        ));
        self.add_gap(&self.engine.enabled(), Gap::SetAgain);
        self.upkeep.has_forked = true;
        for process in self.target.processes.clone() {
            drop(self.adopt_program(&process));
            let is_new = |pid: &u32| {
                self.settings.follow_fork && self.target.processes.iter().all(|own| own.pid != *pid)
            };
            for child in process.children().into_iter().filter(is_new).collect::<Vec<_>>() {
                self.follow(ProcessEvent::Forked {
                    pid: process.pid,
                    child: Some(child),
                    shares_memory: false,
                    is_brief: false,
                });
            }
        }
        self.expected_exec = None;
    }

    pub(super) fn follow(&mut self, event: ProcessEvent) {
        let (ProcessEvent::Loaded { pid }
        | ProcessEvent::Executed { pid }
        | ProcessEvent::ThreadExited { pid, .. }
        | ProcessEvent::Forked { pid, .. }) = event;
        let Some(process) =
            self.target.processes.iter().find(|process| process.pid == pid).cloned()
        else {
            return;
        };
        let followed = match event {
            ProcessEvent::Loaded { .. } => self.follow_load(&process),
            ProcessEvent::ThreadExited { tid, .. } => {
                return self.follow_thread_exit(&process, tid);
            }
            ProcessEvent::Executed { .. }
                if self.expected_exec.take_if(|own| *own == pid).is_some() =>
            {
                Ok(())
            }
            ProcessEvent::Executed { .. } => self.follow_exec(&process),
            ProcessEvent::Forked { child: Some(child), .. } if self.settings.follow_fork => {
                self.follow_fork(pid, child)
            }
            ProcessEvent::Forked { shares_memory, is_brief, .. } => {
                let matters = !is_brief && !self.engine.enabled().is_empty();
                self.upkeep.has_forked |= matters && !shares_memory;
                self.clean_children();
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
        self.add_gap(&self.engine.enabled(), Gap::SetLate);
        self.adopt_program(process)
    }

    fn adopt_program(&mut self, process: &Process) -> Result<()> {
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
        self.add_gap(&self.engine.enabled(), Gap::SetLate);
        let Ok(process) = Process::open(child, self.target.host()) else {
            self.events.push_back(Event::Forked { pid, child: Child::Gone(child) });
            return Ok(());
        };
        self.notifier.watch(process.exit_notifier());
        self.target.processes.push(process.into());
        let known = self.target.modules().len();
        self.watch_processes()?;
        self.engine.probes.values_mut().try_for_each(|probe| probe.attach(&self.target, false))?;
        self.events.push_back(Event::Forked { pid, child: Child::Followed(child) });
        if let new @ [_, ..] = &self.target.modules()[known..] {
            self.extend_probes(new);
        }
        Ok(())
    }
}
