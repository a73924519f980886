//! nsdb's own probes, which tell it when a target loads a library, forks, replaces its program
//! or loses the thread that probes are tied to.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use nsdb_dwarf::FileAddress;
use nsdb_ebpf::arch::Word;
use nsdb_ebpf::plan::*;
use nsdb_ebpf::{
    Attachment, Captured, Counter, Interpreter, LoadedPlan, Machine, Outcome, ProbeMaps, Record,
};

use super::attached_plan::on_live_thread;
use super::code_map::CodeMap;
use super::context::{BpfContext, ProcessProbe, RecordSource};
use super::{Engine, guard};
use crate::target::{Module, Process, Target, kernel};

/// The dynamic linker calls this empty function around each change to the list of libraries.
const LOADER_HOOK: &str = "_dl_debug_state";
const CLONE_SHARES_MEMORY: u64 = 0x100;
const CLONE_THREAD: u64 = 0x10000;
const CLONE_VFORK: u64 = 0x4000;
const SIGNAL_GROUP_EXIT: u64 = 0x4;

pub enum ProcessEvent {
    Loaded {
        pid: u32,
    },
    Executed {
        pid: u32,
    },
    /// The child is known only while forks are followed.
    Forked {
        pid: u32,
        child: Option<u32>,
        shares_memory: bool,
        /// Whether it only borrows that memory until it calls `exec`.
        is_brief: bool,
    },
    /// The main thread, or any once that is gone, has exited and the process goes on.
    ThreadExited {
        pid: u32,
        tid: u32,
    },
}

#[derive(Default)]
pub(super) struct Lifecycle {
    /// By pid, with the thread that each is tied to; zero for the kernel's hooks.
    attachments: Vec<(u32, u32, Attachment)>,
    /// The guard's probes, by pid.
    guards: Vec<(u32, Attachment)>,
    /// Whether they cost too much, and stay out for as long as the present probes stay in.
    is_unguarded: bool,
    /// Whether children are being cleaned.
    cleaning: std::sync::Weak<()>,
    /// Holds a launched program's first-instruction probes until it has started.
    starting: Attachment,
    child_id: Option<Expr>,
    /// Stays in place until what replaces it is set.
    outgoing: Attachment,
    /// Every uprobe among them.
    hooks: BTreeMap<(u32, u64), Hook>,
    /// Their counters, and how many lost events the debugger has been told of.
    maps: Option<(Arc<ProbeMaps>, u64)>,
}

struct Memory<'a>(Captured<'a>);

impl Machine for Memory<'_> {
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        self.0.read_some(address, buffer)
    }

    fn word(&self, word: Word) -> Outcome<u64> {
        Ok(self.0.word(word))
    }
}

impl ProcessProbe {
    pub fn read(self, record: Record, lifecycle: &Lifecycle) -> ProcessEvent {
        let (pid, memory) = (record.pid(), Memory(record.captured()));
        match self {
            ProcessProbe::Load => ProcessEvent::Loaded { pid },
            ProcessProbe::Exec => ProcessEvent::Executed { pid },
            ProcessProbe::ThreadExit => ProcessEvent::ThreadExited { pid, tid: record.tid() },
            ProcessProbe::Fork => {
                let child = lifecycle
                    .child_id
                    .as_ref()
                    .and_then(|id| Interpreter::new(&memory).evaluate(id).ok());
                ProcessEvent::Forked {
                    pid,
                    child: child.map(|id| id as u32),
                    shares_memory: memory.0.word(Word(1)) & CLONE_SHARES_MEMORY != 0,
                    is_brief: memory.0.word(Word(1)) & CLONE_VFORK != 0,
                }
            }
        }
    }
}

fn site(hook: Hook, file_address: u64, group: u32) -> Site {
    Site { hook, file_address, body: 0, group, label: 0, cost_ns: 0 }
}

fn uprobe_site(module: &Module, address: FileAddress) -> Option<Site> {
    let (file, offset) = (module.file.clone()?, module.binary().elf().offset_of(address)?.0);
    Some(site(
        Hook::Uprobe { file, offset, semaphore: None, at_return: false },
        address.0,
        module.number,
    ))
}

fn entry_site(module: &Module, address: FileAddress) -> Option<Site> {
    uprobe_site(module, address).filter(|_| module.binary().is_safe_entry(address))
}

/// Holds in a thread that is exiting, if probes may be tied to it and its process goes on.
fn is_tied_thread_exit() -> Option<Expr> {
    let member = |object: Expr, structure, name, size| {
        Some(object.plus(u64::from(kernel::offset(structure, &[name])?)).load(size))
    };
    let signal = member(Builtin::Task.into(), "task_struct", "signal", 8)?;
    let leader = member(Builtin::Task.into(), "task_struct", "group_leader", 8)?;
    let may_be_tied =
        Expr::from(Builtin::Tid)
            .equals(Builtin::Pid)
            .or(member(leader, "task_struct", "mm", 8)?.equals(0));
    let is_alone =
        member(signal.clone(), "signal_struct", "flags", 4)?.mask(SIGNAL_GROUP_EXIT).equals(0);
    Some(may_be_tied.and(is_alone).and(member(signal, "signal_struct", "live", 4)?.differs(0)))
}

impl Lifecycle {
    fn arm(
        &mut self,
        bpf: &mut BpfContext,
        kind: ProcessProbe,
        sites: Vec<Site>,
        bodies: Vec<Handler>,
    ) -> Result<LoadedPlan> {
        self.note_uprobes(bpf, &sites);
        let plan = Plan {
            sites,
            bodies,
            sink: Sink::Events { nesting: false },
            once: false,
            capture_limit: 256,
            unwind_table: None,
        };
        let kernel = bpf.kernel()?;
        let (maps, _) = match &self.maps {
            Some(maps) => maps,
            None => self.maps.insert((Arc::new(ProbeMaps::new(None)?), 0)),
        };
        maps.enable_generation(1, 0)?;
        Ok(LoadedPlan::for_process_events(
            &kernel,
            maps,
            &plan,
            bpf.register(RecordSource::Lifecycle(kind)),
        )?)
    }

    fn note_uprobes(&mut self, bpf: &BpfContext, sites: &[Site]) {
        let uprobes = sites.iter().filter(|site| matches!(site.hook, Hook::Uprobe { .. }));
        self.hooks.extend(uprobes.map(|site| ((site.group, site.file_address), site.hook.clone())));
        bpf.guard.add_breakpoints(sites.iter().map(|site| &site.hook));
    }

    /// Watches one process's dynamic linker, and its calls that change mappings.
    fn watch_process(
        &mut self,
        bpf: &mut BpfContext,
        target: &Target,
        pid: u32,
        thread: u32,
    ) -> Result<Attachment> {
        let (modules, code) = (target.modules(), CodeMap::of(target, pid, thread));
        let is_usable =
            |site: &Site| code.obstacle(site, site.file_address.saturating_sub(16), None).is_none();
        let loader_hook = |module: &Rc<Module>| {
            let mut symbols = module.binary().own_symbols().iter();
            entry_site(module, symbols.find(|symbol| symbol.name == LOADER_HOOK)?.address)
        };
        let loaders = modules.iter().filter(|module| module.file_name().starts_with("ld"));
        let sites = loaders.filter_map(loader_hook).filter(is_usable).collect();
        let mut loaded = self.arm(bpf, ProcessProbe::Load, sites, vec![Handler::default()])?;
        let attachment = loaded.attach_uprobes(Some((pid, thread)), &mut |_, _| true)?;
        if self.is_unguarded {
            return Ok(attachment);
        }

        let (sites, calls): (Vec<Site>, Vec<_>) = guard::sites(&modules)
            .into_iter()
            .filter_map(|(module, address, call)| {
                Some((uprobe_site(&module, address).filter(is_usable)?, call))
            })
            .unzip();
        self.note_uprobes(bpf, &sites);
        let sites: Vec<_> = sites.into_iter().map(|site| site.hook).zip(calls).collect();
        let kernel = bpf.kernel()?;
        self.guards.push((pid, bpf.guard.attach(&kernel, target.host(), &sites, (pid, thread))?));
        Ok(attachment)
    }

    pub fn withdraw(&mut self, bpf: &mut BpfContext, only: Option<u32>) {
        let mut attachment = std::mem::take(&mut self.starting);
        attachment.absorb(std::mem::take(&mut self.outgoing));
        self.attachments
            .extract_if(.., |(pid, ..)| only.is_none_or(|only| only == *pid))
            .for_each(|(.., links)| attachment.absorb(links));
        self.is_unguarded &= only.is_some();
        let (mut pids, mut guards) = (Vec::new(), Attachment::default());
        for (pid, links) in
            self.guards.extract_if(.., |(pid, _)| only.is_none_or(|only| only == *pid))
        {
            pids.push(pid);
            guards.absorb(links);
        }
        bpf.retire(attachment);
        if !pids.is_empty() {
            // A process may hold a copy of its code that it will put in place later.
            let sweep = bpf.guard.sweep(pids, &self.hooks.values().collect::<Vec<_>>());
            bpf.switchboard.in_background(move || {
                sweep();
                drop(guards);
            });
        }
    }

    /// These tracepoints fire for any process, and drop all but the target's in the kernel.
    fn watch_kernel(&mut self, bpf: &mut BpfContext, follows_forks: bool) -> Result<Attachment> {
        let tracepoint =
            |name: &str| vec![site(Hook::RawTracepoint { name: name.into(), words: 2 }, 0, 0)];
        let is_target = Expr::from(Builtin::IsTarget);
        let exec = Handler { guard: Some(is_target.clone()), ..Handler::default() };
        let mut attachment = self
            .arm(bpf, ProcessProbe::Exec, tracepoint("sched_process_exec"), vec![exec])?
            .attach_kernel_hooks()?;
        self.child_id = follows_forks
            .then(|| Result::<_>::Ok(bpf.kernel()?.id_of_task(Expr::Word(Word(0)))?))
            .transpose()?;
        let fork = Handler {
            guard: Some(Expr::Word(Word(1)).mask(CLONE_THREAD).equals(0).and(is_target.clone())),
            statements: self.child_id.iter().map(|id| Stmt::when(id.clone(), Vec::new())).collect(),
            ..Handler::default()
        };
        attachment.absorb(
            self.arm(bpf, ProcessProbe::Fork, tracepoint("task_newtask"), vec![fork])?
                .attach_kernel_hooks()?,
        );
        if let Some(is_tied) = is_tied_thread_exit() {
            let exit = Handler { guard: Some(is_target.and(is_tied)), ..Handler::default() };
            let sites = vec![site(
                Hook::RawTracepoint { name: "sched_process_exit".into(), words: 1 },
                0,
                0,
            )];
            attachment.absorb(
                self.arm(bpf, ProcessProbe::ThreadExit, sites, vec![exit])?
                    .attach_kernel_hooks()?,
            );
        }
        Ok(attachment)
    }
}

impl Engine {
    /// Tells the kernel where a process has its modules, adding what programs have found out.
    pub fn publish(&mut self, target: &Target, pid: u32, is_new_image: bool) -> Result<()> {
        let (kernel, space) = (self.bpf.kernel()?, target.space(pid));
        for (number, bias) in kernel
            .published_biases(pid)?
            .into_iter()
            .filter(|(number, _)| !is_new_image && space.bias(*number).is_none())
        {
            target.registry.numbered(number).iter().for_each(|module| space.add(module, bias));
        }
        self.bpf.guard.forget_ranges();
        Ok(kernel.publish_process(
            pid,
            space.modules().iter().map(|(module, bias)| (module.number, *bias)),
        )?)
    }

    /// Makes sure that each of the target's processes is known to the kernel and is watched.
    pub fn watch_processes(&mut self, target: &Target, follows_forks: bool) -> Result<()> {
        let is_watched =
            |lifecycle: &Lifecycle, pid| lifecycle.attachments.iter().any(|(own, ..)| *own == pid);
        let replaces_fork_hook = follows_forks && self.lifecycle.child_id.is_none();
        if replaces_fork_hook {
            self.lifecycle.withdraw(&mut self.bpf, Some(0));
        }
        for process in &target.processes {
            let Some(thread) =
                process.live_thread().filter(|_| !is_watched(&self.lifecycle, process.pid))
            else {
                continue;
            };
            // A library may have been loaded since the last look, while nothing was watching.
            if !process.is_launched() {
                target.add_modules(target.scan(process).unwrap_or_default(), false);
            }
            self.publish(target, process.pid, false)?;
            let (thread, attachment) = on_live_thread(process, thread, |thread| {
                self.lifecycle.watch_process(&mut self.bpf, target, process.pid, thread)
            });
            self.lifecycle.attachments.push((
                process.pid,
                thread,
                if process.has_exited() { Attachment::default() } else { attachment? },
            ));
        }
        if !target.processes.is_empty() && !is_watched(&self.lifecycle, 0) {
            // A kernel without tracepoints can still be probed; forks and execs then go unnoticed.
            let attachment =
                self.lifecycle.watch_kernel(&mut self.bpf, follows_forks).unwrap_or_else(|error| {
                    target.host().warn(format!(
                        "forks and execs of the target will go unnoticed: {error:#}"
                    ));
                    Attachment::default()
                });
            self.lifecycle.attachments.push((0, 0, attachment));
        }
        self.bpf.retire(std::mem::take(&mut self.lifecycle.outgoing));
        if replaces_fork_hook {
            // Until the old hook is gone, it would report each child a second time, as not followed.
            self.bpf.settle();
        }
        Ok(())
    }

    /// Has each module of a program that is about to start publish its own load bias as it first
    /// runs. The first hits can then unwind and read globals, sooner than nsdb could read the maps.
    /// With `holds`, the program stops at its entry point.
    pub fn watch_start(&mut self, target: &Target, process: &Process, holds: bool) -> Result<()> {
        let first_code = |(index, module): (usize, &Rc<Module>)| {
            let elf = module.binary().elf();
            let has_entry = index == 0 || module.file_name().starts_with("ld-");
            let address = if has_entry { elf.entry() } else { elf.first_initializer()? };
            Some(Site { body: usize::from(index > 0), ..entry_site(module, address)? })
        };
        let sites = target.modules().iter().enumerate().filter_map(first_code).collect();
        let publish =
            |then_stop| Handler { role: Role::PublishBias { then_stop }, ..Handler::default() };
        let mut loaded = self.lifecycle.arm(
            &mut self.bpf,
            ProcessProbe::Load,
            sites,
            vec![publish(holds), publish(false)],
        )?;
        self.lifecycle.starting =
            loaded.attach_uprobes(Some((process.pid, process.pid)), &mut |_, _| true)?;
        Ok(())
    }

    /// Whether a launched program has reached its entry point, with its libraries loaded.
    pub fn has_started(&mut self, target: &Target, pid: u32) -> Result<bool> {
        let executable = target.modules().first().map(|module| module.number);
        Ok(self
            .bpf
            .kernel()?
            .published_biases(pid)?
            .iter()
            .any(|(module, _)| Some(*module) == executable))
    }

    pub fn end_start(&mut self) {
        self.bpf.retire(std::mem::take(&mut self.lifecycle.starting));
    }

    /// The thread that a process's uprobes are tied to.
    pub fn tied_thread(&self, pid: u32) -> Option<u32> {
        let mut attachments = self.lifecycle.attachments.iter();
        attachments.find(|(own, ..)| *own == pid).map(|(_, thread, _)| *thread)
    }

    /// Whether uprobes go on seeing hits after that thread has exited. They have to be tied to
    /// another even so, or the kernel would take their breakpoints out at its next look.
    pub fn outlives_tied_thread(&self) -> bool {
        self.bpf.kernel.as_ref().is_some_and(|kernel| kernel.has_uprobe_multi())
    }

    /// Whether process events have been dropped since this was last asked.
    pub fn has_dropped_events(&mut self) -> bool {
        self.lifecycle.maps.as_mut().is_some_and(|(maps, told)| {
            let lost =
                maps.counts().map_or(0, |own| own[Counter::LostRing] + own[Counter::LostScratch]);
            std::mem::replace(told, lost) < lost
        })
    }

    pub fn is_cleaning_children(&self) -> bool {
        self.lifecycle.cleaning.strong_count() > 0
    }

    /// Takes the breakpoints out of children that are not followed, and out of any copy of the code
    /// that the `new` ones have inherited, in the background.
    pub fn clean_children(&mut self, new: Vec<u32>) {
        let parts = self
            .probes
            .values()
            .filter(|probe| probe.stage == super::Stage::Enabled)
            .flat_map(|probe| &probe.parts);
        let hooks: Vec<Hook> = parts
            .flat_map(|part| part.hooks())
            .chain(self.lifecycle.hooks.values())
            .cloned()
            .collect();
        if let Some(kernel) = self.bpf.kernel.clone() {
            let token = Arc::new(());
            self.lifecycle.cleaning = Arc::downgrade(&token);
            if !new.is_empty() && kernel.has_uprobe_multi() {
                self.bpf.switchboard.in_background(self.bpf.guard.sweep_children(new));
            }
            self.bpf
                .switchboard
                .in_background(move || drop((kernel.clean_forked_children(&hooks), token)));
        }
    }

    /// Has nsdb's own probes in a process set afresh by the next [`Engine::watch_processes`].
    pub fn unwatch(&mut self, pid: u32) {
        let Lifecycle { attachments, guards, outgoing, .. } = &mut self.lifecycle;
        guards.extract_if(.., |(own, _)| *own == pid).for_each(|(_, links)| outgoing.absorb(links));
        attachments
            .extract_if(.., |(own, ..)| *own == pid)
            .for_each(|(.., links)| outgoing.absorb(links));
    }

    /// What the guard's probes have cost the target so far, in nanoseconds.
    pub fn guard_cost(&self) -> u64 {
        super::cost::of_traps(self.bpf.guard.calls())
    }

    /// Takes the guard's probes out, and says whether there were any.
    pub fn drop_guard(&mut self) -> bool {
        self.lifecycle.is_unguarded = true;
        let guards = std::mem::take(&mut self.lifecycle.guards);
        guards.into_iter().map(|(_, links)| self.bpf.retire(links)).count() > 0
    }

    /// Takes everything out of one process.
    pub fn release(&mut self, target: &Target, pid: u32) {
        for probe in self.probes.values_mut() {
            probe.parts.iter_mut().for_each(|part| part.forget(pid, target));
            probe.retire(&mut self.bpf, Some(pid));
        }
        self.lifecycle.withdraw(&mut self.bpf, Some(pid));
        self.bpf.guard.forget(pid);
        self.bpf.kernel.iter().for_each(|kernel| drop(kernel.forget_process(pid)));
    }

    /// Lifts each probe that has lost a breakpoint in some way that nothing announced.
    pub fn verify_breakpoints(&mut self, target: &Target) {
        for process in &target.processes {
            let Some(thread) = process.live_thread().filter(|_| !self.probes.is_empty()) else {
                continue;
            };
            let code = CodeMap::of(target, process.pid, thread);
            for probe in self.probes.values() {
                if let Some(gap) =
                    probe.parts.iter().find_map(|part| part.fault(process.pid, &code))
                    && !probe.switch.is_lifted()
                {
                    self.bpf.switchboard.lift(&probe.switch, gap);
                }
            }
        }
    }

    /// Tells the guard where each process has its probed code now.
    pub fn refresh_guard(&self, target: &Target) {
        target.processes.iter().for_each(|process| self.bpf.guard.refresh(process.pid));
    }

    /// With no probe left, nothing of nsdb stays in the target.
    pub fn unwatch_if_idle(&mut self) {
        if self.probes.values().all(|probe| probe.stage == super::Stage::Disabled) {
            self.lifecycle.withdraw(&mut self.bpf, None);
        }
    }
}
