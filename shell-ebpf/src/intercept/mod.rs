//! Holding a thread that changes how probed code is mapped, until user space has had a look.
//!
//! A copy of probed code has the breakpoint instruction with no uprobe behind it, and the thread
//! that runs it dies of SIGTRAP. The hold is bounded, and needs no signal and no ptrace.

mod program;

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use aya::maps::{Map, MapData, RingBuf};
use aya_obj::generated::BPF_F_SLEEPABLE;

use crate::asm::MapRole;
use crate::attachment::Owner;
use crate::hook::ProgramKind;
use crate::ir::Hook;
use crate::layout::read_u64;
use crate::maps::{self, Kind, RawMap};
use crate::{Attachment, Kernel, Result};

const MAX_PROCESSES: u32 = 1024;
const MAX_HELD_THREADS: u32 = 256;
const MAX_RANGES: usize = 16;
const RING_SIZE: u32 = 32 << 10;

/// A held call's record: its thread, its cookie and its arguments.
const THREAD: i16 = 0;
const COOKIE: i16 = 8;
const ARGUMENTS: i16 = 16;
const RECORD_SIZE: i16 = 64;

/// The state: how many calls may still be held for code that is new; whether a hold has timed out,
/// after which none is tried until user space is back; and whether unloading is held.
const CREDIT: i16 = 0;
const IS_UNATTENDED: i16 = 8;
const HOLDS_UNLOADS: i16 = 16;

/// A function of the C library that is intercepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MappingCall {
    Mmap,
    Mremap,
    Shmat,
    Mprotect,
    /// `execve` or `dlclose`.
    Unload,
    /// `_exit`, which is always held.
    Exit,
}

const CALLS: [MappingCall; 6] = {
    use MappingCall::*;
    [Mmap, Mremap, Shmat, Mprotect, Unload, Exit]
};

/// A thread that waits for [`Interceptor::release`].
#[derive(Debug)]
pub struct HeldCall {
    pub pid: u32,
    pub call: MappingCall,
    pub arguments: [u64; 6],
    thread: u64,
}

pub struct Interceptor {
    program: OwnedFd,
    is_multi: bool,
    ring: Mutex<RingBuf<MapData>>,
    state: RawMap,
    calls: RawMap,
    ranges: RawMap,
    held: RawMap,
}

impl Interceptor {
    pub fn open(kernel: &Kernel) -> Result<Interceptor> {
        let ring = maps::create("held_calls", Kind::Ring, 0, 0, RING_SIZE)?;
        let state = RawMap::holding("intercept", &[0; 24])?;
        let calls = RawMap::holding("intercepted", &[0; 8])?;
        let ranges = RawMap::new("code", Kind::Hash, 4, MAX_RANGES as u32 * 16, MAX_PROCESSES)?;
        let held = RawMap::new("held", Kind::Hash, 8, 8, MAX_HELD_THREADS)?;
        let code = program::build().encode(&|role| match role {
            MapRole::Ring => maps::descriptor(&ring),
            MapRole::State => state.descriptor(),
            MapRole::Counters => calls.descriptor(),
            MapRole::Processes => ranges.descriptor(),
            _ => held.descriptor(),
        })?;
        let is_multi = kernel.has_uprobe_multi;
        Ok(Interceptor {
            program: ProgramKind::Uprobe.load(&code, BPF_F_SLEEPABLE, is_multi)?,
            is_multi,
            ring: Mutex::new(RingBuf::try_from(Map::RingBuf(ring))?),
            state,
            calls,
            ranges,
            held,
        })
    }

    /// At each site, the registers must still hold the function's arguments. `thread` is as for
    /// [`crate::LoadedPlan::attach_uprobes`].
    pub fn attach(
        &self,
        sites: &[(Hook, MappingCall)],
        pid: u32,
        thread: u32,
    ) -> Result<Attachment> {
        let cookie = |call: MappingCall| u64::from(pid) << 32 | call as u64;
        // A perf event keeps its breakpoint until every running program has ended, the holding one
        // too. So a call that needs a breakpoint gone is held twice, and it goes in between.
        let needs_removal = |(_, call): &&(Hook, MappingCall)| {
            !self.is_multi && matches!(call, MappingCall::Unload | MappingCall::Mprotect)
        };
        let sites = sites.iter().chain(sites.iter().filter(needs_removal));
        let sites: Vec<_> = sites.map(|(hook, call)| (hook, cookie(*call))).collect();
        let owner = Owner { process: Some((pid, thread)), is_multi: self.is_multi };
        owner.attach(self.program.as_fd(), &sites, &mut |_| true)
    }

    /// Says where a process has probed code, in ascending order. Until then, or after `None`, any
    /// address counts as such.
    pub fn set_code(&self, pid: u32, ranges: Option<&[Range<u64>]>) -> Result<()> {
        let Some(ranges) = ranges else { return self.ranges.take(&pid.to_ne_bytes()).map(drop) };
        let merged = ranges.chunks(ranges.len().div_ceil(MAX_RANGES).max(1));
        let words = merged.flat_map(|run| [run[0].start, run[run.len() - 1].end]);
        self.ranges.set(&pid.to_ne_bytes(), &words.flat_map(u64::to_ne_bytes).collect::<Vec<_>>())
    }

    /// Lets `credit` calls be held that make other memory executable, as a JIT does all the time.
    pub fn configure(&self, credit: u32, holds_unloads: bool) -> Result<()> {
        let words = [credit.into(), 0, u64::from(holds_unloads)];
        self.state.set(&[0; 4], &words.map(u64::to_ne_bytes).concat())
    }

    /// How many calls have been intercepted, held or not.
    pub fn calls(&self) -> Result<u64> {
        Ok(self.calls.get(&[0; 4])?.map_or(0, |bytes| read_u64(&bytes, 0)))
    }

    /// The next call that is held, waiting up to `timeout` for one.
    pub fn next_call(&self, timeout: Duration) -> Option<HeldCall> {
        let mut ring = self.ring.lock().unwrap_or_else(PoisonError::into_inner);
        let mut request = libc::pollfd { fd: ring.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: one live `pollfd` is passed, for a descriptor that `self` keeps open.
        unsafe { libc::poll(&raw mut request, 1, timeout.as_millis() as i32) };
        let record = ring.next()?;
        let cookie = read_u64(&record, COOKIE);
        Some(HeldCall {
            pid: (cookie >> 32) as u32,
            call: *CALLS.get(cookie as u32 as usize)?,
            arguments: std::array::from_fn(|index| read_u64(&record, ARGUMENTS + index as i16 * 8)),
            thread: read_u64(&record, THREAD),
        })
    }

    pub fn release(&self, call: &HeldCall) -> Result<()> {
        self.held.take(&call.thread.to_ne_bytes()).map(drop)
    }
}
