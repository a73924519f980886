//! A plan that is loaded in the kernel, and attaching it.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use aya_obj::generated::BPF_F_SLEEPABLE;

use crate::asm::MapRole;
use crate::attachment::{Attachment, Owner, Progress, c_string};
use crate::compile::{Compiled, Identity, Sizes, compile};
use crate::features::strict_flags;
use crate::hook::ProgramKind;
use crate::ir::{Hook, Plan, Sink};
use crate::layout::{self, read_u64, scratch};
use crate::maps::{Kind, RawMap};
use crate::{Error, Kernel, ProbeMaps, Record, Result, sys};

/// Calls in progress get as many entries as fit in this much memory, within the bounds below.
const CALL_MEMORY: u32 = 16 << 20;
const CALL_BOUNDS: (u32, u32) = (2048, 32768);
const RECENT_CALLS: u32 = 8192;

pub struct LoadedPlan {
    programs: Vec<Compiled>,
    hooks: Vec<Hook>,
    maps: HashMap<MapRole, RawMap>,
    descriptors: HashMap<MapRole, i32>,
    /// Each program as loaded, for links with many sites (true) or for perf events.
    loaded: HashMap<(usize, bool), OwnedFd>,
    load_flags: u32,
    // The programs refer to these by descriptor.
    kernel: Arc<Kernel>,
    _probe_maps: Arc<ProbeMaps>,
}

fn own_map(role: MapRole, plan: &Plan, sizes: &Sizes, max_entries: u32) -> Result<RawMap> {
    let new = |name, kind, key_size, value_size, entries: u32| {
        RawMap::new(name, kind, key_size, value_size, entries.min(max_entries))
    };
    match role {
        MapRole::Scratch => new("scratch", Kind::Array, 4, sizes.below + sizes.record, sizes.slots),
        MapRole::Calls => {
            let entries = (CALL_MEMORY / sizes.call).clamp(CALL_BOUNDS.0, CALL_BOUNDS.1);
            new("calls", Kind::Hash, scratch::CALL_SIZE, sizes.call, entries)
        }
        MapRole::EntryRegisters => new(
            "entries",
            Kind::LruHash,
            scratch::CALL_SIZE,
            layout::WORDS_SIZE as u32,
            RECENT_CALLS,
        ),
        MapRole::TailCalls => new("tail_calls", Kind::LruHash, scratch::CALL_SIZE, 8, RECENT_CALLS),
        MapRole::Unwind => RawMap::holding(
            "unwind",
            &plan.unwind_table.as_ref().map_or(vec![0; 8], |table| table.to_bytes()),
        ),
        _ => {
            let words = plan.sites.iter().flat_map(|site| {
                [
                    site.file_address,
                    u64::from(site.label) << 32 | u64::from(site.group),
                    site.cost_ns.into(),
                ]
            });
            RawMap::holding("sites", &words.flat_map(u64::to_ne_bytes).collect::<Vec<u8>>())
        }
    }
}

impl LoadedPlan {
    /// Compiles the plan. Its records carry `tag`, and it runs while `generation` is the one that
    /// `probe_maps` has enabled.
    pub fn new(
        kernel: &Arc<Kernel>,
        probe_maps: &Arc<ProbeMaps>,
        plan: &Plan,
        tag: u32,
        generation: u32,
    ) -> Result<LoadedPlan> {
        Self::with_max_entries(kernel, probe_maps, plan, Identity { tag, generation }, u32::MAX)
    }

    /// As [`LoadedPlan::new`], with its records going to [`Kernel::process_ring`].
    pub fn for_process_events(
        kernel: &Arc<Kernel>,
        probe_maps: &Arc<ProbeMaps>,
        plan: &Plan,
        tag: u32,
    ) -> Result<LoadedPlan> {
        let (mut loaded, ring) =
            (Self::new(kernel, probe_maps, plan, tag, 1)?, kernel.process_ring());
        loaded.descriptors.extend([
            (MapRole::Ring, ring.descriptor),
            (MapRole::WakeRequest, ring.wake_descriptor),
        ]);
        Ok(loaded)
    }

    /// Has the kernel verify each of the plan's programs as strictly as it can, and attaches none.
    pub fn verify(kernel: &Arc<Kernel>, plan: &Plan) -> Result<()> {
        // Nothing will run, and maps of full size would take most of the time.
        let layout = if let Sink::Aggregate(layout) = &plan.sink { Some(layout) } else { None };
        let probe_maps = Arc::new(ProbeMaps::with_max_rows(layout, 1)?);
        let identity = Identity { tag: 0, generation: 1 };
        let mut loaded = Self::with_max_entries(kernel, &probe_maps, plan, identity, 1)?;
        loaded.load_flags = strict_flags();
        (0..loaded.programs.len()).try_for_each(|index| {
            let is_uprobe = loaded.programs[index].kind == ProgramKind::Uprobe;
            loaded.load(index, is_uprobe && kernel.has_uprobe_multi)
        })
    }

    fn with_max_entries(
        kernel: &Arc<Kernel>,
        probe_maps: &Arc<ProbeMaps>,
        plan: &Plan,
        identity: Identity,
        max_entries: u32,
    ) -> Result<LoadedPlan> {
        let (programs, sizes) = compile(plan, &kernel.host, identity)?;
        let (mut maps, mut descriptors) = (HashMap::new(), HashMap::new());
        for role in programs.iter().flat_map(|compiled| compiled.program.maps()) {
            let descriptor = match role {
                _ if descriptors.contains_key(&role) => continue,
                MapRole::Ring => kernel.ring().descriptor,
                MapRole::WakeRequest => kernel.ring().wake_descriptor,
                MapRole::Processes => kernel.processes.descriptor(),
                MapRole::Nesting => kernel.nesting()?.descriptor(),
                MapRole::State => probe_maps.state.descriptor(),
                MapRole::HitRate => probe_maps.hit_rate.descriptor(),
                MapRole::Counters => probe_maps.counters_descriptor,
                MapRole::Rows => probe_maps.rows.as_ref().map_or(-1, |(map, _)| map.descriptor()),
                _ => {
                    let map = own_map(role, plan, &sizes, max_entries)?;
                    maps.entry(role).insert_entry(map).get().descriptor()
                }
            };
            descriptors.insert(role, descriptor);
        }
        Ok(LoadedPlan {
            programs,
            hooks: plan.sites.iter().map(|site| site.hook.clone()).collect(),
            maps,
            descriptors,
            loaded: HashMap::new(),
            load_flags: 0,
            kernel: kernel.clone(),
            _probe_maps: probe_maps.clone(),
        })
    }

    /// The programs as assembly, without touching the kernel.
    pub fn listing(&self) -> Vec<String> {
        self.programs.iter().map(|compiled| compiled.program.to_string()).collect()
    }

    /// Has the kernel accept the uprobes' programs now, rather than when they are first attached.
    pub fn load_uprobes(&mut self) -> Result<()> {
        (0..self.programs.len()).try_for_each(|index| match self.programs[index].kind {
            ProgramKind::Uprobe => self.load(index, self.kernel.has_uprobe_multi),
            _ => Ok(()),
        })
    }

    fn load(&mut self, index: usize, uprobe_multi: bool) -> Result<()> {
        if !self.loaded.contains_key(&(index, uprobe_multi)) {
            let Compiled { kind, program, .. } = &self.programs[index];
            let flags = self.load_flags | if program.sleeps() { BPF_F_SLEEPABLE } else { 0 };
            let code =
                program.encode(&|role| self.descriptors.get(&role).copied().unwrap_or(-1))?;
            self.loaded.insert((index, uprobe_multi), kind.load(&code, flags, uprobe_multi)?);
        }
        Ok(())
    }

    /// Sets the uprobes in process `pid`, or in every process. They are tied to `thread`, which is
    /// the main thread unless that has exited.
    pub fn attach_uprobes(
        &mut self,
        process: Option<(u32, u32)>,
        progress: Progress,
    ) -> Result<Attachment> {
        self.attach_uprobes_among(process, &|_| true, progress)
    }

    /// As [`LoadedPlan::attach_uprobes`], but only at the sites whose index `is_wanted`.
    pub fn attach_uprobes_among(
        &mut self,
        process: Option<(u32, u32)>,
        is_wanted: &dyn Fn(usize) -> bool,
        progress: Progress,
    ) -> Result<Attachment> {
        let owner = Owner { process, is_multi: self.kernel.has_uprobe_multi };
        let mut attachment = Attachment::default();
        let (mut done, total) = (0, self.hooks.len());
        for index in 0..self.programs.len() {
            if self.programs[index].kind == ProgramKind::Uprobe {
                self.load(index, owner.is_multi)?;
                let wanted = self.programs[index].sites.iter().filter(|(site, _)| is_wanted(*site));
                let sites: Vec<_> =
                    wanted.map(|(site, cookie)| (&self.hooks[*site], *cookie)).collect();
                let program = self.loaded[&(index, owner.is_multi)].as_fd();
                attachment.absorb(owner.attach(program, &sites, &mut |more| {
                    done += more;
                    progress(done, total)
                })?);
            }
        }
        Ok(attachment)
    }

    /// Attaches the hooks in the kernel, which fire for every process.
    pub fn attach_kernel_hooks(&mut self) -> Result<Attachment> {
        self.attach_each(
            |kind| kind.is_in_kernel(),
            |hook, program, cookie| {
                let through = |event: io::Result<OwnedFd>| {
                    sys::attach_to_event(program.as_fd(), event?.as_fd(), cookie)
                };
                match hook {
                    Hook::Kprobe { function, at_return } => {
                        through(sys::open_kprobe(&c_string(&**function), *at_return))
                            .map_err(Error::refused(format!("set a kprobe on {function}")))
                    }
                    Hook::Tracepoint { id } => through(sys::open_tracepoint(*id))
                        .map_err(Error::refused("attach to a tracepoint")),
                    Hook::RawTracepoint { name, .. } => {
                        sys::attach_raw(program.as_fd(), Some(&c_string(&**name)))
                            .map_err(Error::refused(format!("attach to the tracepoint {name}")))
                    }
                    _ => sys::attach_raw(program.as_fd(), None)
                        .map_err(Error::refused("attach to a kernel function")),
                }
            },
        )
    }

    /// Sets the watchpoints in one thread, from which the threads that it starts inherit them.
    pub fn attach_watchpoints(&mut self, thread: u32) -> Result<Attachment> {
        let kernel = self.kernel.clone();
        self.attach_each(
            |kind| *kind == ProgramKind::Watchpoint,
            |hook, program, cookie| {
                let Hook::Watchpoint { address, size } = hook else {
                    return Err(Error::Interrupted);
                };
                let event =
                    sys::open_watchpoint(*address, *size, thread, kernel.host.sees_kernel_writes());
                event
                    .and_then(|event| sys::attach_to_event(program.as_fd(), event.as_fd(), cookie))
                    .map_err(Error::refused("set a hardware watchpoint"))
            },
        )
    }

    fn attach_each(
        &mut self,
        wanted: fn(&ProgramKind) -> bool,
        attach: impl Fn(&Hook, &OwnedFd, u64) -> Result<OwnedFd>,
    ) -> Result<Attachment> {
        let mut attachment = Attachment::default();
        for index in 0..self.programs.len() {
            if wanted(&self.programs[index].kind) {
                self.load(index, false)?;
                for (site, cookie) in &self.programs[index].sites {
                    attachment.links.push(attach(
                        &self.hooks[*site],
                        &self.loaded[&(index, false)],
                        *cookie,
                    )?);
                }
            }
        }
        Ok(attachment)
    }

    /// How often the kernel did not run a program, in any process, because a BPF program was
    /// running on that processor. That never happens to a uprobe.
    pub fn recursion_misses(&self) -> u64 {
        let can_miss = |((index, _), _): &(&(usize, bool), _)| {
            self.programs[*index].kind != ProgramKind::Uprobe
        };
        let programs = self.loaded.iter().filter(can_miss);
        programs.filter_map(|(_, program)| sys::recursion_misses(program.as_fd()).ok()).sum()
    }

    /// Forgets every call in progress. A probe that was out of the target for a while would
    /// otherwise pair a return with the entry of an earlier call in the same frame.
    pub fn forget_calls(&self) -> Result<()> {
        let roles = [MapRole::Calls, MapRole::EntryRegisters, MapRole::TailCalls];
        roles.iter().filter_map(|role| self.maps.get(role)).try_for_each(RawMap::clear)
    }

    /// Forgets the calls in progress that `is_dead` says will never return; it is given each one's
    /// record and frame. Gives how many were forgotten, and how many live calls were lost by
    /// taking the place of a dead one at that very moment.
    pub fn sweep_calls(&self, is_dead: &dyn Fn(Record, u64) -> bool) -> Result<(u64, u64)> {
        let Some(calls) = self.maps.get(&MapRole::Calls) else { return Ok((0, 0)) };
        let started = |value: &[u8]| read_u64(value, layout::ENTRY_TIME);
        let (mut forgotten, mut lost) = (0, 0);
        for (key, value) in calls.entries()? {
            // If the same call is on record after the check, it had not returned before the check.
            if is_dead(Record::new(&value), read_u64(&key, 16))
                && calls.get(&key)?.is_some_and(|now| started(&now) == started(&value))
            {
                match calls.take(&key)? {
                    Some(taken) if started(&taken) == started(&value) => forgotten += 1,
                    Some(_) => lost += 1,
                    None => {}
                }
            }
        }
        Ok((forgotten, lost))
    }
}
