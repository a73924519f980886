//! One plan's programs, and where they are attached.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_ebpf::plan::Hook;
use nsdb_ebpf::{Attachment, LoadedPlan};

use crate::monitor::{Monitor, Task};
use crate::plan::PlannedProbe;
use crate::target::{Process, Target};

/// One plan in the kernel. A probe gains another when a library with more of its locations is loaded.
pub(super) struct AttachedPlan {
    pub planned: Rc<PlannedProbe>,
    pub loaded: LoadedPlan,
    /// By pid; zero for hooks that belong to no process.
    attachments: Vec<(u32, Attachment)>,
}

impl AttachedPlan {
    pub fn new(planned: Rc<PlannedProbe>, loaded: LoadedPlan) -> AttachedPlan {
        AttachedPlan { planned, loaded, attachments: Vec::new() }
    }

    pub fn hooks(&self) -> impl Iterator<Item = &Hook> {
        self.planned.plan.sites.iter().map(|site| &site.hook)
    }

    fn attach_to(&mut self, process: Option<&Process>, monitor: &dyn Monitor) -> Result<()> {
        if self.attachments.iter().all(|(pid, _)| *pid != 0) {
            self.attachments.push((0, self.loaded.attach_kernel_hooks()?));
        }
        let thread =
            process.map(|process| process.live_thread().map(|thread| (process.pid, thread)));
        if thread == Some(None)
            || process
                .is_some_and(|process| self.attachments.iter().any(|(pid, _)| *pid == process.pid))
        {
            return Ok(());
        }
        if process.is_some_and(Process::has_seccomp)
            && self.hooks().any(|hook| matches!(hook, Hook::Uprobe { at_return: true, .. }))
        {
            bail!(
                "the target runs under seccomp, which can kill it for a uretprobe; `set fast-returns off`"
            );
        }
        let advance = monitor.begin(Task::SettingProbes, self.planned.sites.len() as u64);
        let mut progress = |done: usize, _| {
            advance(done as u64);
            !monitor.is_cancelled()
        };
        let mut attachment = match self.loaded.attach_uprobes(thread.flatten(), &mut progress) {
            Err(_) if process.is_some_and(Process::has_exited) => return Ok(()),
            attached => attached?,
        };
        if let Some(process) =
            process.filter(|_| self.hooks().any(|hook| matches!(hook, Hook::Watchpoint { .. })))
        {
            attachment.absorb(self.watch_threads(process)?);
        }
        self.attachments.push((process.map_or(u32::MAX, |process| process.pid), attachment));
        Ok(())
    }

    /// A thread may start another before it is watched itself, so the list is read until it holds no news.
    fn watch_threads(&mut self, process: &Process) -> Result<Attachment> {
        const ROUNDS: usize = 4;
        let (mut attachment, mut watched) = (Attachment::default(), BTreeSet::new());
        for round in 0..ROUNDS {
            let threads: Vec<u32> = process
                .threads()
                .iter()
                .map(|thread| thread.tid)
                .filter(|tid| watched.insert(*tid))
                .collect();
            for thread in threads {
                match self.loaded.attach_watchpoints(thread) {
                    Ok(links) => attachment.absorb(links),
                    Err(error) if error.os_error() == Some(libc::ESRCH) => {}
                    // A late thread with no register free has inherited this watchpoint.
                    Err(error) if error.os_error() == Some(libc::ENOSPC) && round > 0 => {}
                    Err(error) if error.os_error() == Some(libc::ENOSPC) => {
                        bail!(
                            "all four of the processor's debug registers are in use; delete another watchpoint first"
                        )
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(attachment)
    }

    pub fn attach(&mut self, target: &Target) -> Result<()> {
        if target.is_system_wide {
            return self.attach_to(None, target.monitor());
        }
        target
            .processes
            .iter()
            .try_for_each(|process| self.attach_to(Some(process), target.monitor()))
    }

    pub fn take_attachments(&mut self, only: Option<u32>, into: &mut Attachment) {
        self.attachments
            .extract_if(.., |(pid, _)| only.is_none_or(|only| only == *pid))
            .for_each(|(_, links)| into.absorb(links));
    }
}
