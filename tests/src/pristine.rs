//! Checking that nsdb leaves a process as it found it: its code and its semaphores as in their files.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use object::{Object, ObjectSection, ObjectSegment, ReadCache};

use crate::PATIENCE;

/// How many nsdbs are attached to each process.
static VISITORS: Mutex<BTreeMap<u32, usize>> = Mutex::new(BTreeMap::new());

/// One nsdb's stay in a process. When the last ends, the process must be unchanged.
pub(crate) struct Visit(u32);

impl Visit {
    pub fn to(pid: u32) -> Visit {
        *VISITORS.lock().unwrap().entry(pid).or_default() += 1;
        Visit(pid)
    }

    /// If the command has `-p PID`.
    pub fn by(command: &Command) -> Option<Visit> {
        let pid = command.get_args().skip_while(|word| *word != "-p").nth(1)?;
        pid.to_str()?.parse().ok().map(Visit::to)
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        let others = *VISITORS.lock().unwrap().entry(self.0).and_modify(|n| *n -= 1).or_default();
        let start = Instant::now();
        // The kernel may finish closing a killed nsdb's links a little after it is gone.
        while others == 0
            && !std::thread::panicking()
            && let left @ [_, ..] = &traces_in(self.0)[..]
        {
            assert!(start.elapsed() < PATIENCE / 8, "nsdb has left in the target: {left:#?}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

struct Mapping {
    start: u64,
    end: u64,
    offset: u64,
    is_code: bool,
    is_writable: bool,
    path: String,
}

fn file_mappings(maps: &str) -> Vec<Mapping> {
    let hex = |text: &str| u64::from_str_radix(text, 16).unwrap();
    let parse = |line: &str| {
        let [span, access, offset, _, _, path] = line.splitn(6, ' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let (start, end) = span.split_once('-')?;
        (path.trim().starts_with('/') && access.ends_with('p')).then(|| Mapping {
            start: hex(start),
            end: hex(end),
            offset: hex(offset),
            is_code: access.contains('x'),
            is_writable: access.contains('w'),
            path: path.trim().into(),
        })
    };
    maps.lines().filter_map(parse).collect()
}

/// The address, the offset and the size of the semaphores of the module whose code this is.
fn semaphores(file: &File, code: &Mapping) -> Option<(u64, u64, u64)> {
    let cache = ReadCache::new(file);
    let elf = object::File::parse(&cache).ok()?;
    let section = elf.section_by_name(".probes")?;
    let (offset, size) = section.file_range()?;
    let is_in_code = |at: u64| (code.offset..code.offset + code.end - code.start).contains(&at);
    let segment = elf
        .segments()
        .find(|own| own.permissions().executable() && is_in_code(own.file_range().0))?;
    let bias = (code.start + segment.file_range().0 - code.offset).wrapping_sub(segment.address());
    Some((section.address().wrapping_add(bias), offset, size))
}

/// Each byte of a process's code and semaphores that differs from its file.
pub fn traces_in(pid: u32) -> Vec<String> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let with_memory = |thread: String| {
        let maps = std::fs::read(format!("/proc/{thread}/maps")).ok().filter(|m| !m.is_empty())?;
        Some((File::open(format!("/proc/{thread}/mem")).ok()?, maps, thread))
    };
    let mut threads = threads.filter_map(|entry| entry.file_name().into_string().ok());
    let Some((memory, maps, thread)) = threads.find_map(with_memory) else { return Vec::new() };
    let mut traces = Vec::new();
    for code in file_mappings(&String::from_utf8_lossy(&maps)).iter().filter(|own| own.is_code) {
        let Mapping { start, end, offset, path, .. } = code;
        let Ok(file) = File::open(format!("/proc/{thread}/map_files/{start:x}-{end:x}")) else {
            continue;
        };
        for (address, offset, size) in
            [(*start, *offset, end - start)].into_iter().chain(semaphores(&file, code))
        {
            let (mut stored, mut loaded) = (vec![0; size as usize], vec![0; size as usize]);
            let size = file.read_at(&mut stored, offset).unwrap();
            let size = memory.read_at(&mut loaded[..size], address).unwrap_or(0);
            if stored[..size] != loaded[..size] {
                // What a program has made writable, it may write anything but a breakpoint to.
                let is_own_data =
                    |at: usize| code.is_writable && address == *start && loaded[at] != 0xcc;
                let differing =
                    (0..size).filter(|at| stored[*at] != loaded[*at] && !is_own_data(*at));
                traces.extend(differing.map(|at| {
                    let (was, is) = (stored[at], loaded[at]);
                    format!("{path}+{:#x} is {is:#04x}, not {was:#04x}", offset + at as u64)
                }));
            }
        }
    }
    traces
}
