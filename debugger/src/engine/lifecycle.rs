//! nsdb's own probes, which tell it when a target loads a library, forks or replaces its program.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use nsdb_dwarf::FileAddress;
use nsdb_ebpf::arch::Word;
use nsdb_ebpf::plan::*;
use nsdb_ebpf::{
    Attachment, Captured, Interpreter, LoadedPlan, Machine, Outcome, ProbeMaps, Record,
};

use super::Engine;
use super::context::{BpfContext, ProcessProbe, RecordSource};
use crate::target::{Module, Process, Target};

/// The dynamic linker calls this empty function around each change to the list of libraries.
const LOADER_HOOK: &str = "_dl_debug_state";
const CLONE_SHARES_MEMORY: u64 = 0x100;
const CLONE_THREAD: u64 = 0x10000;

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
    },
}

#[derive(Default)]
pub(super) struct Lifecycle {
    /// By pid, with the thread that each is tied to; zero for the kernel's hooks.
    attachments: Vec<(u32, u32, Attachment)>,
    /// Holds a launched program's first-instruction probes until it has started.
    starting: Attachment,
    child_id: Option<Expr>,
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
            ProcessProbe::Fork => {
                let child = lifecycle
                    .child_id
                    .as_ref()
                    .and_then(|id| Interpreter::new(&memory).evaluate(id).ok());
                ProcessEvent::Forked {
                    pid,
                    child: child.map(|id| id as u32),
                    shares_memory: memory.0.word(Word(1)) & CLONE_SHARES_MEMORY != 0,
                }
            }
        }
    }
}

fn site(hook: Hook, file_address: u64, group: u32) -> Site {
    Site { hook, file_address, body: 0, group, label: 0, cost_ns: 0 }
}

fn entry_site(module: &Module, address: FileAddress) -> Option<Site> {
    let offset = module
        .binary()
        .elf()
        .offset_of(address)
        .filter(|_| module.binary().is_safe_entry(address))?
        .0;
    Some(site(
        Hook::Uprobe { file: module.file.clone()?, offset, semaphore: None, at_return: false },
        address.0,
        module.number,
    ))
}

fn arm(
    bpf: &mut BpfContext,
    kind: ProcessProbe,
    sites: Vec<Site>,
    bodies: Vec<Handler>,
) -> Result<LoadedPlan> {
    let plan = Plan {
        sites,
        bodies,
        sink: Sink::Events { nesting: false },
        once: false,
        capture_limit: 256,
        unwind_table: None,
    };
    let (kernel, maps) = (bpf.kernel()?, Arc::new(ProbeMaps::new(None)?));
    maps.enable_generation(1, 0)?;
    Ok(LoadedPlan::new(&kernel, &maps, &plan, bpf.register(RecordSource::Lifecycle(kind)), 1)?)
}

impl Lifecycle {
    pub fn withdraw(&mut self, bpf: &mut BpfContext, only: Option<u32>) {
        let mut attachment = std::mem::take(&mut self.starting);
        self.attachments
            .extract_if(.., |(pid, ..)| only.is_none_or(|only| only == *pid))
            .for_each(|(.., links)| attachment.absorb(links));
        bpf.retire(attachment);
    }

    /// These two tracepoints fire for any process, and drop all but the target's in the kernel.
    fn watch_kernel(&mut self, bpf: &mut BpfContext, follows_forks: bool) -> Result<Attachment> {
        let tracepoint =
            |name: &str| vec![site(Hook::RawTracepoint { name: name.into(), words: 2 }, 0, 0)];
        let is_target = Expr::from(Builtin::IsTarget);
        let exec = Handler { guard: Some(is_target.clone()), ..Handler::default() };
        let mut attachment =
            arm(bpf, ProcessProbe::Exec, tracepoint("sched_process_exec"), vec![exec])?
                .attach_kernel_hooks()?;
        self.child_id = follows_forks
            .then(|| Result::<_>::Ok(bpf.kernel()?.id_of_task(Expr::Word(Word(0)))?))
            .transpose()?;
        let fork = Handler {
            guard: Some(Expr::Word(Word(1)).mask(CLONE_THREAD).equals(0).and(is_target)),
            statements: self.child_id.iter().map(|id| Stmt::when(id.clone(), Vec::new())).collect(),
            ..Handler::default()
        };
        attachment.absorb(
            arm(bpf, ProcessProbe::Fork, tracepoint("task_newtask"), vec![fork])?
                .attach_kernel_hooks()?,
        );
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
        Ok(kernel.publish_process(
            pid,
            space.modules().iter().map(|(module, bias)| (module.number, *bias)),
        )?)
    }

    /// Makes sure that each of the target's processes is known to the kernel and is watched.
    pub fn watch_processes(&mut self, target: &Target, follows_forks: bool) -> Result<()> {
        let is_watched =
            |lifecycle: &Lifecycle, pid| lifecycle.attachments.iter().any(|(own, ..)| *own == pid);
        if follows_forks && self.lifecycle.child_id.is_none() {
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
            let loaders =
                target.modules().into_iter().filter(|module| module.file_name().starts_with("ld"));
            let hook = |module: Rc<Module>| {
                entry_site(
                    &module,
                    module
                        .binary()
                        .own_symbols()
                        .iter()
                        .find(|symbol| symbol.name == LOADER_HOOK)?
                        .address,
                )
            };
            let mut loaded = arm(
                &mut self.bpf,
                ProcessProbe::Load,
                loaders.filter_map(hook).collect(),
                vec![Handler::default()],
            )?;
            let attachment = loaded.attach_uprobes(Some((process.pid, thread)), &mut |_, _| true);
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
        let mut loaded =
            arm(&mut self.bpf, ProcessProbe::Load, sites, vec![publish(holds), publish(false)])?;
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

    /// Whether the thread that a process's uprobes are tied to has exited, which ends them. Only a
    /// link with many sites on the main thread outlives its thread.
    pub fn has_lost_thread(&self, process: &Process) -> bool {
        let survives = |thread| {
            thread == process.pid
                && self.bpf.kernel.as_ref().is_some_and(|kernel| kernel.has_uprobe_multi())
        };
        let point = self.lifecycle.attachments.iter().find(|(pid, ..)| *pid == process.pid);
        point.is_some_and(|(_, thread, _)| {
            !survives(*thread)
                && !process.is_thread_alive(*thread)
                && process.live_thread().is_some()
        })
    }

    /// Takes nsdb's own probes out of a process, as before setting them afresh.
    pub fn unwatch(&mut self, pid: u32) {
        self.lifecycle.withdraw(&mut self.bpf, Some(pid));
    }

    /// Takes everything out of one process.
    pub fn release(&mut self, pid: u32) {
        self.probes.values_mut().for_each(|probe| probe.retire(&mut self.bpf, Some(pid)));
        self.unwatch(pid);
        self.bpf.kernel.iter().for_each(|kernel| drop(kernel.forget_process(pid)));
    }

    /// With no probe left, nothing of nsdb stays in the target.
    pub fn unwatch_if_idle(&mut self) {
        if self.probes.values().all(|probe| probe.stage == super::Stage::Disabled) {
            self.lifecycle.withdraw(&mut self.bpf, None);
        }
    }
}
