//! One plan's programs, and where they are attached.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, bail};
use nsdb_dwarf::FileAddress;
use nsdb_ebpf::plan::Hook;
use nsdb_ebpf::{Attachment, LoadedPlan};

use super::code_map::{CodeMap, ambiguous_semaphore};
use super::switch::{Links, NO_PROCESS};
use crate::model::Gap;
use crate::monitor::Task;
use crate::plan::PlannedProbe;
use crate::target::{Process, Target};

/// The owner of uprobes that are in every process.
const EVERY_PROCESS: u32 = u32::MAX;

/// One plan in the kernel. A probe gains another when a library with more of its locations is loaded.
pub(super) struct AttachedPlan {
    pub planned: Rc<PlannedProbe>,
    pub loaded: LoadedPlan,
    pub links: Arc<Links>,
    /// For each site; see [`ambiguous_semaphore`].
    semaphores: Vec<Option<FileAddress>>,
    /// For each process, the groups of sites that could not be set, and why.
    blocked: BTreeMap<u32, BTreeMap<u32, Gap>>,
    /// What has been found out and not yet taken.
    pub gaps: BTreeSet<Gap>,
}

/// Runs `attach` on the thread, and on another for as long as the chosen one has exited meanwhile.
pub(super) fn on_live_thread<T>(
    process: &Process,
    mut thread: u32,
    mut attach: impl FnMut(u32) -> Result<T>,
) -> (u32, Result<T>) {
    const ATTEMPTS: usize = 16;
    for _ in 1..ATTEMPTS {
        let outcome = attach(thread);
        match process.live_thread().filter(|_| outcome.is_err() && !process.is_thread_alive(thread))
        {
            Some(other) => thread = other,
            None => return (thread, outcome),
        }
    }
    (thread, attach(thread))
}

impl AttachedPlan {
    pub fn new(planned: Rc<PlannedProbe>, loaded: LoadedPlan, target: &Target) -> AttachedPlan {
        let sites = &planned.plan.sites;
        AttachedPlan {
            links: Arc::new(Links::new(sites.iter().map(|site| site.hook.clone()).collect())),
            semaphores: sites.iter().map(|site| ambiguous_semaphore(site, target)).collect(),
            planned,
            loaded,
            blocked: BTreeMap::new(),
            gaps: BTreeSet::new(),
        }
    }

    pub fn hooks(&self) -> impl Iterator<Item = &Hook> {
        self.links.hooks.iter()
    }

    pub fn awaits_relocation(&self) -> bool {
        self.semaphores.iter().any(Option::is_some)
    }

    pub fn is_blocked(&self) -> bool {
        self.blocked.iter().any(|(pid, groups)| !groups.is_empty() && self.links.are_in(*pid))
    }

    pub fn kernel_misses(&self) -> u64 {
        self.loaded.recursion_misses() + self.links.kprobe_misses()
    }

    fn has_uprobes(&self) -> bool {
        self.hooks().any(|hook| matches!(hook, Hook::Uprobe { .. }))
    }

    /// A call's sites stand or fall together, or its entries would have no returns.
    fn find_blocked(
        &mut self,
        code: &CodeMap,
        among: Option<&BTreeMap<u32, Gap>>,
    ) -> BTreeMap<u32, Gap> {
        let mut blocked = BTreeMap::new();
        let sites = self.planned.plan.sites.iter().zip(&self.planned.sites).zip(&self.semaphores);
        for ((site, info), semaphore) in sites {
            let meant = info.addresses.map_or(site.file_address, |(meant, _)| meant.0);
            if among.is_none_or(|groups| groups.contains_key(&site.group))
                && let Some(gap) = code.obstacle(site, meant, *semaphore)
            {
                blocked.insert(site.group, gap);
                self.gaps.extend(code.has_module_of(site).then_some(gap));
            }
        }
        blocked
    }

    /// With `is_held`, the process has not yet run any of its own code.
    fn attach_to(
        &mut self,
        process: Option<&Process>,
        target: &Target,
        is_held: bool,
    ) -> Result<()> {
        if !self.links.are_in(NO_PROCESS) {
            self.links.add(NO_PROCESS, self.loaded.attach_kernel_hooks()?);
        }
        let pid = process.map_or(EVERY_PROCESS, |process| process.pid);
        let earlier =
            self.links.are_in(pid).then(|| self.blocked.get(&pid).cloned().unwrap_or_default());
        if earlier.as_ref().is_some_and(BTreeMap::is_empty) {
            return Ok(());
        }
        let thread = match process.map(Process::live_thread) {
            Some(None) => return Ok(()),
            thread => thread.flatten(),
        };
        if process.is_some_and(Process::has_seccomp)
            && self.hooks().any(|hook| matches!(hook, Hook::Uprobe { at_return: true, .. }))
        {
            bail!(
                "the target runs under seccomp, which can kill it for a uretprobe; `set fast-returns off`"
            );
        }
        let code =
            thread.filter(|_| self.has_uprobes()).map(|thread| CodeMap::of(target, pid, thread));
        let blocked =
            code.map(|code| self.find_blocked(&code, earlier.as_ref())).unwrap_or_default();
        if earlier.as_ref() == Some(&blocked) {
            return Ok(());
        }
        self.gaps.extend(
            earlier
                .iter()
                .flatten()
                .filter(|(group, _)| !is_held && !blocked.contains_key(group))
                .map(|(_, gap)| *gap),
        );
        let is_wanted = |site: usize| {
            let group = &self.planned.plan.sites[site].group;
            !blocked.contains_key(group)
                && earlier.as_ref().is_none_or(|groups| groups.contains_key(group))
        };
        let monitor = target.monitor();
        let advance = monitor.begin(Task::SettingProbes, self.planned.sites.len() as u64);
        let mut progress = |done: usize, _| {
            advance(done as u64);
            !monitor.is_cancelled()
        };
        let mut attach = |thread: Option<u32>| {
            let owner = thread.map(|thread| (pid, thread));
            Ok(self.loaded.attach_uprobes_among(owner, &is_wanted, &mut progress)?)
        };
        let attached = match process.zip(thread) {
            Some((process, thread)) => on_live_thread(process, thread, |own| attach(Some(own))).1,
            None => attach(None),
        };
        let mut attachment = match attached {
            Err(_) if process.is_some_and(Process::has_exited) => return Ok(()),
            attached => attached?,
        };
        if let Some(process) =
            process.filter(|_| self.hooks().any(|hook| matches!(hook, Hook::Watchpoint { .. })))
        {
            attachment.absorb(self.watch_threads(process)?);
        }
        self.links.add(pid, attachment);
        self.blocked.insert(pid, blocked);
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

    /// Sets whatever of the plan is not set and can be.
    pub fn attach(&mut self, target: &Target, is_held: bool) -> Result<()> {
        if target.is_system_wide {
            if self.awaits_relocation() {
                bail!(
                    "this USDT semaphore shares its page with relocated data, so in a process that \
                     starts later the kernel would raise the wrong copy; use `-p` or `run`"
                );
            }
            return self.attach_to(None, target, is_held);
        }
        target
            .processes
            .iter()
            .try_for_each(|process| self.attach_to(Some(process), target, is_held))
    }

    /// Why some site that should be in the process is not.
    pub fn fault(&self, pid: u32, code: &CodeMap) -> Option<Gap> {
        let blocked = self.blocked.get(&pid).filter(|_| self.links.are_in(pid))?;
        let mut sites =
            self.planned.plan.sites.iter().filter(|site| !blocked.contains_key(&site.group));
        sites.find_map(|site| code.fault(site))
    }

    /// Forgets a process. A site that never could be set there has missed whatever ran.
    pub fn forget(&mut self, pid: u32, target: &Target) {
        let blocked = self.blocked.remove(&pid).unwrap_or_default();
        for (site, info) in self.planned.plan.sites.iter().zip(&self.planned.sites) {
            let was_loaded = || {
                info.origin
                    .module
                    .as_ref()
                    .is_some_and(|own| target.space(pid).bias(own.number).is_some())
            };
            self.gaps.extend(blocked.get(&site.group).filter(|_| was_loaded()));
        }
    }
}
