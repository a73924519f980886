//! Where each process has code with breakpoints in it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use nsdb_ebpf::Interceptor;
use nsdb_ebpf::arch::PAGE_SIZE;

use super::breakpoints::Breakpoints;
use crate::arch::BREAKPOINT;
use crate::target::{Mapping, mappings, memory};

const REMOVAL_TIME: Duration = Duration::from_millis(200);
/// A module's segments are never mapped further than this from where its file would put them.
const SEGMENT_SPREAD: u64 = 8 << 20;

/// Where files with breakpoints are, or were, mapped as code: inodes, and the address of offset 0.
pub type Placements = BTreeSet<(u64, u64)>;

#[derive(Default)]
pub struct Known {
    pub breakpoints: Breakpoints,
    pub processes: BTreeMap<u32, Placements>,
}

/// A thread that still has the process's memory, and its mappings.
pub fn look_at(pid: u32) -> Option<(u32, Vec<Mapping>)> {
    let others = || std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let of = |thread| Some((thread, mappings(thread).ok().filter(|all| !all.is_empty())?));
    of(pid).or_else(|| others().find_map(|entry| of(entry.file_name().to_str()?.parse().ok()?)))
}

impl Known {
    /// Code that has been unmapped is remembered while the rest of its module is there.
    pub fn update(
        &mut self,
        pid: u32,
        mappings: &[Mapping],
        interceptor: &Interceptor,
    ) -> Placements {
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

/// Whether there is a breakpoint at this offset in this inode, in the code that shows it, if any.
pub fn has_breakpoint(
    thread: u32,
    mappings: &[Mapping],
    (inode, offset): (u64, u64),
) -> Option<bool> {
    let shows_it = |own: &&Mapping| {
        own.inode == inode && own.is_executable && !own.is_shared && own.offsets().contains(&offset)
    };
    let (address, mut byte) =
        (mappings.iter().find(shows_it)?.file_start().wrapping_add(offset), [0]);
    memory::read_unchecked(thread, address, &mut byte).map(|_| byte == [BREAKPOINT])
}

/// Closing a link takes its breakpoints out and then waits for every program that is running, a
/// held one among them. So it is the breakpoints that are waited for.
pub fn await_removal(thread: u32, mappings: &[Mapping], places: impl Iterator<Item = (u64, u64)>) {
    let deadline = Instant::now() + REMOVAL_TIME;
    for place in places {
        while Instant::now() < deadline && has_breakpoint(thread, mappings, place) == Some(true) {
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}
