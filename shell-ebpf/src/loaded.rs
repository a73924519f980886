//! A plan that is loaded in the kernel, and its attachments to processes.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex};

use aya_obj::generated::BPF_F_SLEEPABLE;

use crate::asm::MapRole;
use crate::compile::{Compiled, Identity, Sizes, compile};
use crate::features::strict_flags;
use crate::hook::ProgramKind;
use crate::ir::{Hook, Plan, Sink};
use crate::layout::{self, read_u64, scratch};
use crate::maps::{Kind, RawMap};
use crate::{Error, Kernel, ProbeMaps, Record, Result, sys};

/// A file, whether its probes fire at returns, and the words that describe each probe.
type FileProbes<'a> = (&'a Arc<File>, bool, Vec<[u64; 3]>);

/// Calls in progress get as many entries as fit in this much memory, within the bounds below.
const CALL_MEMORY: u32 = 16 << 20;
const CALL_BOUNDS: (u32, u32) = (2048, 32768);
const RECENT_CALLS: u32 = 8192;
const CLOSING_THREADS: usize = 64;

/// Told of each step done and of their number; returning false gives up.
pub type Progress<'a> = &'a mut dyn FnMut(usize, usize) -> bool;

pub struct LoadedPlan {
    programs: Vec<Compiled>,
    hooks: Vec<Hook>,
    maps: HashMap<MapRole, RawMap>,
    descriptors: HashMap<MapRole, i32>,
    /// Each program as loaded, for links with many sites (true) or for perf events.
    loaded: HashMap<(usize, bool), OwnedFd>,
    has_uprobe_multi: bool,
    load_flags: u32,
    // The programs refer to these by descriptor.
    _shared: (Arc<Kernel>, Arc<ProbeMaps>),
}

/// Holds probes in place. Nothing is pinned, so they go with it, or with nsdb however it ends.
#[derive(Default)]
pub struct Attachment {
    links: Vec<OwnedFd>,
}

impl Attachment {
    pub fn absorb(&mut self, mut other: Attachment) {
        self.links.append(&mut other.links);
    }

    pub fn link_count(&self) -> usize {
        self.links.len()
    }
}

impl Drop for Attachment {
    /// Closing a link waits for a grace period, and waits that overlap are shared.
    fn drop(&mut self) {
        let helpers = self.links.len().min(CLOSING_THREADS).saturating_sub(1);
        let links = Mutex::new(std::mem::take(&mut self.links));
        let close = || {
            while let Some(link) = links.lock().ok().and_then(|mut links| links.pop()) {
                drop(link)
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..helpers {
                drop(std::thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, close));
            }
            close();
        });
    }
}

fn c_string(text: impl Into<Vec<u8>>) -> CString {
    CString::new(text).unwrap_or_default()
}

/// Names the very file that is open, even if it was deleted or is in another mount namespace.
fn path_of(file: &File) -> CString {
    c_string(format!("/proc/self/fd/{}", file.as_raw_fd()))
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
            has_uprobe_multi: kernel.has_uprobe_multi,
            load_flags: 0,
            _shared: (kernel.clone(), probe_maps.clone()),
        })
    }

    /// The programs as assembly, without touching the kernel.
    pub fn listing(&self) -> Vec<String> {
        self.programs.iter().map(|compiled| compiled.program.to_string()).collect()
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
        let uprobe_multi =
            self.has_uprobe_multi && process.is_none_or(|(pid, thread)| pid == thread);
        let thread = process.map(|(_, thread)| thread);
        let mut attachment = Attachment::default();
        let (mut done, total) = (0, self.hooks.len());
        for index in (0..self.programs.len())
            .filter(|index| self.programs[*index].kind == ProgramKind::Uprobe)
            .collect::<Vec<_>>()
        {
            self.load(index, uprobe_multi)?;
            let program = self.loaded[&(index, uprobe_multi)].as_fd();
            let mut links: Vec<FileProbes> = Vec::new();
            for (site, cookie) in &self.programs[index].sites {
                let Hook::Uprobe { file, offset, semaphore, at_return } = &self.hooks[*site] else {
                    continue;
                };
                let place = [*offset, semaphore.unwrap_or(0), *cookie];
                match links
                    .iter_mut()
                    .find(|link| uprobe_multi && Arc::ptr_eq(link.0, file) && link.1 == *at_return)
                {
                    Some(link) => link.2.push(place),
                    None => links.push((file, *at_return, vec![place])),
                }
            }
            for (file, at_return, places) in links {
                let [offset, semaphore, cookie] = places[0];
                let link = match uprobe_multi {
                    true => sys::attach_uprobes(
                        program,
                        &path_of(file),
                        &places,
                        at_return,
                        thread.unwrap_or(0),
                    ),
                    false => sys::open_uprobe(&path_of(file), offset, semaphore, at_return, thread)
                        .and_then(|event| sys::attach_to_event(program, event.as_fd(), cookie)),
                };
                attachment.links.push(link.map_err(Error::refused("set a uprobe"))?);
                done += places.len();
                if !progress(done, total) {
                    return Err(Error::Interrupted);
                }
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
        self.attach_each(
            |kind| *kind == ProgramKind::Watchpoint,
            |hook, program, cookie| {
                let Hook::Watchpoint { address, size } = hook else {
                    return Err(Error::Interrupted);
                };
                let event = sys::open_watchpoint(*address, *size, thread);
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
