//! What all probes share: the ring buffer, the traced processes, and facts about the host.

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, OnceLock};

use crate::asm::*;
use crate::hook::ProgramKind;
use crate::ir::Expr;
use crate::layout::{MAX_MODULES, MAX_NESTING, read_u64};
use crate::maps::{Kind, RawMap};
use crate::{Error, Feature, Result, Ring, check, sys};

const MAX_PROCESSES: u32 = 256;
const NESTED_STACKS: u32 = 2048;
const PROCESS_RING_SIZE: u32 = 256 << 10;

/// Offsets in the running kernel's structures.
#[derive(Clone, Debug)]
pub struct TaskLayout {
    /// In `task_struct`: the saved thread pointer, `mm`, `group_leader` and `thread_pid`.
    pub thread_pointer: u32,
    pub memory: u32,
    pub group_leader: u32,
    pub thread_pid: u32,
    /// In `mm_struct`.
    pub start_stack: u32,
    /// In `struct pid`: `level` and `numbers`.
    pub pid_level: u32,
    pub pid_numbers: u32,
    /// In `pid_namespace`: `ns.inum`.
    pub namespace_inode: u32,
    /// The inode of nsdb's own pid namespace.
    pub own_namespace: u64,
}

impl TaskLayout {
    /// The size of `struct upid`: a number and a namespace.
    pub(crate) const PID_ENTRY_SIZE: u32 = 16;
}

/// Offsets in the running kernel's structures, by which a program sees what backs a mapping.
#[derive(Clone, Debug)]
pub struct MappingLayout {
    /// In `vm_area_struct`: `vm_end`, `vm_flags`, `vm_file` and, if the kernel has userfaultfd,
    /// `vm_userfaultfd_ctx.ctx`.
    pub end: u32,
    pub flags: u32,
    pub file: u32,
    pub userfaultfd: Option<u32>,
    /// `file.f_inode`, `inode.i_sb` and `super_block.s_magic`.
    pub inode: u32,
    pub super_block: u32,
    pub magic: u32,
}

pub(crate) struct Host {
    pub cpus: u32,
    /// How deep nsdb's pid namespace is; zero for the initial one.
    pub namespace_level: u32,
    read_layout: fn() -> Option<TaskLayout>,
    layout: OnceLock<Option<TaskLayout>>,
    read_mapping_layout: fn() -> Option<MappingLayout>,
    mapping_layout: OnceLock<Option<MappingLayout>>,
}

impl Host {
    /// As seen from the initial pid namespace.
    pub fn new(cpus: u32, read_layout: fn() -> Option<TaskLayout>) -> Host {
        Host {
            cpus,
            namespace_level: 0,
            read_layout,
            layout: OnceLock::new(),
            read_mapping_layout: || None,
            mapping_layout: OnceLock::new(),
        }
    }

    pub fn task_layout(&self) -> Result<&TaskLayout> {
        self.layout.get_or_init(self.read_layout).as_ref().ok_or(Error::NoKernelTypes)
    }

    pub fn mapping_layout(&self) -> Option<&MappingLayout> {
        self.mapping_layout.get_or_init(self.read_mapping_layout).as_ref()
    }

    /// A watchpoint that fires in the kernel needs BTF to find the thread's own registers.
    pub fn sees_kernel_writes(&self) -> bool {
        self.task_layout().is_ok()
    }

    /// No file inside a namespace tells its depth, so a program reads it from this very thread.
    fn find_namespace_level(&self) -> Result<u32> {
        let layout = self.task_layout()?;
        let mut code = vec![Insn::Call(Helper::GetCurrentTask)];
        for (offset, size) in [(layout.thread_pid, 8), (layout.pid_level, 4)] {
            code.extend([
                Insn::Alu(Alu::Mov, R3, R0.into()),
                Insn::Alu(Alu::Add, R3, (offset as i32).into()),
                Insn::Alu(Alu::Mov, R1, STACK.into()),
                Insn::Alu(Alu::Add, R1, (-8).into()),
                Insn::Alu(Alu::Mov, R2, i32::from(size).into()),
                Insn::Call(Helper::ProbeReadKernel),
                Insn::Load { size, to: R0, base: STACK, offset: -8 },
            ]);
        }
        code.push(Insn::Exit);
        let program = ProgramKind::RawTracepoint { words: 0 }.load(
            &Program::new(code).encode(&|_| -1)?,
            0,
            false,
        )?;
        sys::run_once(program.as_fd()).map_err(Error::refused("run a BPF program"))
    }
}

pub struct Kernel {
    pub(crate) host: Host,
    pub(crate) has_uprobe_multi: bool,
    pub(crate) processes: RawMap,
    nesting: OnceLock<RawMap>,
    ring: Arc<Ring>,
    process_ring: Arc<Ring>,
}

impl Kernel {
    /// `read_layout` is called only if a probe needs it. `wake` is called, from another thread,
    /// whenever records have arrived.
    pub fn open(
        ring_size: u32,
        in_pid_namespace: bool,
        read_layout: fn() -> Option<TaskLayout>,
        wake: impl Fn() + Send + 'static,
    ) -> Result<Kernel> {
        let cpus = aya::util::nr_cpus()
            .unwrap_or_else(|_| std::thread::available_parallelism().map_or(1, usize::from));
        let mut host = Host::new(cpus as u32, read_layout);
        let processes =
            RawMap::new("processes", Kind::Hash, 4, MAX_MODULES as u32 * 8, MAX_PROCESSES)?;
        if in_pid_namespace {
            host.namespace_level = host.find_namespace_level()?;
        }
        let has_uprobe_multi = check(Feature::UprobeMulti).is_ok();
        let wake = Arc::new(Mutex::new(wake));
        let waker = || {
            let wake = wake.clone();
            move || wake.lock().iter().for_each(|wake| wake())
        };
        Ok(Kernel {
            host,
            has_uprobe_multi,
            processes,
            nesting: OnceLock::new(),
            ring: Ring::open(ring_size, waker())?,
            process_ring: Ring::open(PROCESS_RING_SIZE, waker())?,
        })
    }

    /// Lets uprobes fault in the pages that they read, where that is safe. Without this they read
    /// only resident pages. `read_layout` is called only if a probe reads memory.
    pub fn with_page_faults(mut self, read_layout: fn() -> Option<MappingLayout>) -> Kernel {
        self.host.read_mapping_layout = read_layout;
        self
    }

    /// The ring of [`crate::LoadedPlan::for_process_events`], which no flood of hits can fill.
    pub fn process_ring(&self) -> &Ring {
        &self.process_ring
    }

    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    /// The id of the `task_struct` at `task`, as nsdb's pid namespace sees it.
    pub fn id_of_task(&self, task: Expr) -> Result<Expr> {
        let layout = self.host.task_layout()?;
        let entry = layout.pid_numbers + self.host.namespace_level * TaskLayout::PID_ENTRY_SIZE;
        Ok(task.plus(u64::from(layout.thread_pid)).load(8).plus(u64::from(entry)).load(4))
    }

    pub fn has_uprobe_multi(&self) -> bool {
        self.has_uprobe_multi
    }

    pub(crate) fn nesting(&self) -> Result<&RawMap> {
        if let Some(map) = self.nesting.get() {
            return Ok(map);
        }
        let map =
            RawMap::new("nesting", Kind::LruHash, 8, (MAX_NESTING as u32 + 1) * 8, NESTED_STACKS)?;
        Ok(self.nesting.get_or_init(|| map))
    }

    /// Starts the indentation of traced calls again from nothing.
    pub fn forget_nesting(&self) -> Result<()> {
        self.nesting.get().map_or(Ok(()), RawMap::clear)
    }

    /// Marks a process as traced, and says where its modules are loaded.
    pub fn publish_process(
        &self,
        pid: u32,
        biases: impl IntoIterator<Item = (u32, u64)>,
    ) -> Result<()> {
        let mut words = [0u64; MAX_MODULES];
        for (module, bias) in
            biases.into_iter().filter(|(module, _)| (*module as usize) < MAX_MODULES)
        {
            words[module as usize] = bias | 1;
        }
        self.processes.set(&pid.to_ne_bytes(), &words.map(u64::to_ne_bytes).concat())
    }

    /// The load biases that are known, those published by programs among them.
    pub fn published_biases(&self, pid: u32) -> Result<Vec<(u32, u64)>> {
        let words = self.processes.get(&pid.to_ne_bytes())?.unwrap_or_default();
        let biases = (0..).zip(words.chunks(8).map(|word| read_u64(word, 0)));
        Ok(biases
            .filter(|(_, word)| *word != 0)
            .map(|(module, word)| (module, word & !1))
            .collect())
    }

    pub fn forget_process(&self, pid: u32) -> Result<()> {
        self.processes.take(&pid.to_ne_bytes()).map(drop)
    }
}
