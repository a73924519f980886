//! Keeping a target alive when it copies, patches or reloads code that has breakpoints in it.
//!
//! The thread that does so is held in the C library, while a thread of nsdb's lifts the probes
//! there and takes their breakpoints back out of any copy.

mod breakpoints;
mod repair;
mod sites;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;
use nsdb_ebpf::arch::PAGE_SIZE;
use nsdb_ebpf::plan::Hook;
use nsdb_ebpf::{Attachment, HeldCall, Interceptor, Kernel, MappingCall};

use self::breakpoints::{Breakpoints, place_of};
use self::repair::Repair;
pub use self::sites::sites;
use super::switch::{Switchboard, locked};
use crate::arch::BREAKPOINT;
use crate::model::Gap;
use crate::target::{Host, Mapping, mappings, memory};

/// The held thread waits for two seconds at most.
const SEARCH_TIME: Duration = Duration::from_millis(1500);
const REMOVAL_TIME: Duration = Duration::from_millis(200);
/// Calls that make other memory executable are held this many at a time, and for a hundredth of
/// the time at most.
const CREDIT: u32 = 4;
const CREDIT_PERIOD: Duration = Duration::from_millis(100);
const REST_FACTOR: u32 = 100;
/// A module's segments are never mapped further than this from where its file would put them.
const SEGMENT_SPREAD: u64 = 8 << 20;

/// Where files with breakpoints are, or were, mapped as code: inodes, and the address of offset 0.
type Placements = BTreeSet<(u64, u64)>;

#[derive(Default)]
struct Known {
    breakpoints: Breakpoints,
    processes: BTreeMap<u32, Placements>,
}

pub struct Guard {
    known: Arc<Mutex<Known>>,
    switchboard: Arc<Switchboard>,
    interceptor: Option<Arc<Interceptor>>,
}

/// A thread that still has the process's memory, and its mappings.
fn look_at(pid: u32) -> Option<(u32, Vec<Mapping>)> {
    let others = || std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let of = |thread| Some((thread, mappings(thread).ok().filter(|all| !all.is_empty())?));
    of(pid).or_else(|| others().find_map(|entry| of(entry.file_name().to_str()?.parse().ok()?)))
}

impl Known {
    /// Code that has been unmapped is remembered while the rest of its module is there.
    fn update(&mut self, pid: u32, mappings: &[Mapping], interceptor: &Interceptor) -> Placements {
        let placements = self.processes.entry(pid).or_default();
        placements.retain(|(inode, start)| {
            mappings.iter().any(|own| {
                own.inode == *inode && own.file_start().abs_diff(*start) < SEGMENT_SPREAD
            })
        });
        let code = mappings.iter().filter(|own| own.is_executable && own.inode != 0);
        placements.extend(code.map(|own| (own.inode, own.file_start())));
        let span = |(inode, start): &(u64, u64)| {
            let offsets = self.breakpoints.offsets(*inode)?;
            let [first, last] =
                [offsets.first()?, offsets.last()?].map(|at| start.wrapping_add(*at));
            Some(first - first % PAGE_SIZE..last + 1)
        };
        let mut spans: Vec<Range<u64>> = placements.iter().filter_map(span).collect();
        spans.sort_by_key(|span| span.start);
        drop(interceptor.set_code(pid, Some(&spans)));
        placements.clone()
    }
}

impl Guard {
    pub fn new(switchboard: Arc<Switchboard>) -> Guard {
        Guard { known: Arc::default(), switchboard, interceptor: None }
    }

    /// To be called before they are set.
    pub fn add_breakpoints<'a>(&self, hooks: impl Iterator<Item = &'a Hook>) {
        let mut known = locked(&self.known);
        hooks.for_each(|hook| known.breakpoints.add(hook));
        drop(known);
        self.forget_ranges();
    }

    /// Has the next call that may matter held, whatever its addresses, and they are then looked up.
    pub fn forget_ranges(&self) {
        let known = locked(&self.known);
        for (interceptor, pid) in self
            .interceptor
            .iter()
            .flat_map(|own| known.processes.keys().map(move |pid| (own, pid)))
        {
            drop(interceptor.set_code(*pid, None));
        }
    }

    /// Notes where a process has its code now, in case it unmaps that before it maps a copy.
    pub fn refresh(&self, pid: u32) {
        if let Some((interceptor, (_, mappings))) = self.interceptor.as_ref().zip(look_at(pid)) {
            locked(&self.known).update(pid, &mappings, interceptor);
        }
    }

    pub fn forget(&self, pid: u32) {
        locked(&self.known).processes.remove(&pid);
        self.interceptor.iter().for_each(|own| drop(own.set_code(pid, None)));
    }

    pub fn attach(
        &mut self,
        kernel: &Kernel,
        host: &Arc<Host>,
        sites: &[(Hook, MappingCall)],
        (pid, thread): (u32, u32),
    ) -> Result<Attachment> {
        if sites.is_empty() {
            return Ok(Attachment::default());
        }
        self.add_breakpoints(sites.iter().map(|(hook, _)| hook));
        let interceptor = match &self.interceptor {
            Some(interceptor) => interceptor,
            None => {
                let interceptor = Arc::new(Interceptor::open(kernel)?);
                interceptor.set_credit(CREDIT)?;
                let (known, switchboard) = (self.known.clone(), self.switchboard.clone());
                let (attendant, weak) = (
                    Attendant { known, switchboard, host: host.clone() },
                    Arc::downgrade(&interceptor),
                );
                std::thread::Builder::new()
                    .name("guard".into())
                    .spawn(move || attendant.serve(&weak))?;
                self.interceptor.insert(interceptor)
            }
        };
        Ok(interceptor.attach(sites, pid, thread)?)
    }
}

/// The thread that looks at held calls.
struct Attendant {
    known: Arc<Mutex<Known>>,
    switchboard: Arc<Switchboard>,
    host: Arc<Host>,
}

impl Attendant {
    fn serve(&self, interceptor: &Weak<Interceptor>) {
        let mut next_credit = Instant::now();
        while let Some(interceptor) = interceptor.upgrade() {
            if let Some(call) = interceptor.next_call(CREDIT_PERIOD) {
                let start = Instant::now();
                if let Err(error) = self.attend(&call, &interceptor) {
                    self.host.warn(format!(
                        "process {} has copied code with a breakpoint in it, which nsdb cannot take out \
                         ({error}); it will die of SIGTRAP if it runs that copy",
                        call.pid
                    ));
                }
                drop(interceptor.release(&call));
                if call.call == MappingCall::Mprotect {
                    next_credit = next_credit.max(start)
                        + (start.elapsed() * REST_FACTOR).min(CREDIT_PERIOD * REST_FACTOR);
                }
            }
            if Instant::now() >= next_credit {
                next_credit = Instant::now() + CREDIT_PERIOD;
                drop(interceptor.set_credit(CREDIT));
            }
        }
    }

    fn attend(&self, held: &HeldCall, interceptor: &Interceptor) -> io::Result<()> {
        let Some((thread, mappings)) = look_at(held.pid) else { return Ok(()) };
        let placements = locked(&self.known).update(held.pid, &mappings, interceptor);
        let lift = |cause, is_affected: &dyn Fn(&Hook) -> bool| {
            let lifted = self.switchboard.lift_where(held.pid, cause, is_affected);
            await_removal(thread, &mappings, &lifted);
        };
        let [first, second, third, fourth, fifth, sixth] = held.arguments;
        let span = |start: u64, size: u64| {
            start..start.saturating_add(size.saturating_add(PAGE_SIZE - 1) / PAGE_SIZE * PAGE_SIZE)
        };
        let changed = match held.call {
            MappingCall::Unload => {
                lift(Gap::SemaphoreMappedTwice, &|hook| self.is_ambiguous(hook, &mappings));
                drop(interceptor.set_code(held.pid, None));
                return Ok(());
            }
            MappingCall::Mremap => span(fifth, third),
            MappingCall::Shmat => {
                let segment =
                    mappings.iter().find(|own| own.addresses.start == second && own.is_shared);
                segment.map_or(second..second, |own| own.addresses.clone())
            }
            _ => span(first, second),
        };
        let is_within = |(inode, offset): (u64, u64)| {
            placements
                .iter()
                .any(|(own, start)| *own == inode && changed.contains(&start.wrapping_add(offset)))
        };
        let has_breakpoints = placements.iter().any(|(inode, _)| {
            let known = locked(&self.known);
            known
                .breakpoints
                .offsets(*inode)
                .into_iter()
                .flatten()
                .any(|at| is_within((*inode, *at)))
        });
        let lift_changed =
            |cause| lift(cause, &|hook| has_breakpoints && place_of(hook).is_some_and(is_within));
        let is_uprobe = |inode, offset| {
            locked(&self.known).breakpoints.offsets(inode).is_some_and(|all| all.contains(&offset))
        };
        let repair = || Repair {
            thread,
            mappings: &mappings,
            signatures: locked(&self.known).breakpoints.signatures(),
            is_uprobe: &is_uprobe,
            deadline: Instant::now() + SEARCH_TIME,
        };
        let (protection, flags) = (third as i32, fourth as i32);
        match held.call {
            MappingCall::Mprotect => {
                if protection & libc::PROT_WRITE != 0 {
                    lift_changed(Gap::CodeWritable);
                }
                if protection & libc::PROT_EXEC != 0 { repair().in_code(changed) } else { Ok(()) }
            }
            _ if !has_breakpoints => Ok(()),
            MappingCall::Madvise => {
                lift_changed(Gap::BreakpointLost);
                Ok(())
            }
            MappingCall::Mmap => {
                let descriptor = Some(fifth as i32).filter(|_| flags & libc::MAP_ANONYMOUS == 0);
                let stat = descriptor
                    .and_then(|own| std::fs::metadata(format!("/proc/{thread}/fd/{own}")).ok());
                let is_own_file = stat.is_some_and(|stat| {
                    placements.contains(&(stat.ino(), first.wrapping_sub(sixth)))
                });
                let is_only_hint = flags & libc::MAP_FIXED == 0
                    && crate::target::mapping_at(&mappings, first).is_some();
                // The kernel sets the uprobes in a new private mapping of their own file.
                if is_only_hint
                    || (is_own_file
                        && protection & libc::PROT_WRITE == 0
                        && flags & libc::MAP_SHARED == 0)
                {
                    return Ok(());
                }
                lift_changed(if is_own_file { Gap::CodeWritable } else { Gap::CodeCopied });
                match descriptor {
                    Some(descriptor) => repair().in_file(descriptor, span(sixth, second)),
                    None => Ok(()),
                }?;
                repair().in_data()
            }
            MappingCall::Mremap => {
                lift_changed(Gap::CodeCopied);
                repair().in_code(span(first, second))?;
                repair().in_data()
            }
            _ => {
                lift_changed(Gap::CodeCopied);
                repair().in_code(changed)?;
                repair().in_data()
            }
        }
    }

    /// Whether the hook has a semaphore whose page is mapped more than once.
    fn is_ambiguous(&self, hook: &Hook, mappings: &[Mapping]) -> bool {
        let Hook::Uprobe { semaphore: Some(offset), .. } = hook else { return false };
        let shows_it = |own: &&Mapping| {
            place_of(hook).is_some_and(|(inode, _)| own.inode == inode)
                && own.offsets().contains(offset)
        };
        mappings.iter().filter(shows_it).count() > 1
    }
}

/// Closing a link takes its breakpoints out and then waits for every program that is running, the
/// held one among them. So it is the breakpoints that are waited for.
fn await_removal(thread: u32, mappings: &[Mapping], hooks: &[Hook]) {
    let deadline = Instant::now() + REMOVAL_TIME;
    for (inode, offset) in hooks.iter().filter_map(place_of) {
        let shows_it = |own: &&Mapping| own.inode == inode && own.offsets().contains(&offset);
        for address in
            mappings.iter().filter(shows_it).map(|own| own.file_start().wrapping_add(offset))
        {
            let mut byte = [0];
            while Instant::now() < deadline
                && memory::read_unchecked(thread, address, &mut byte).is_some()
                && byte == [BREAKPOINT]
            {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }
}
