//! What a uprobe's trap costs on this machine, measured on two functions of nsdb's own.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Instant;

use crate::ir::Hook;
use crate::{Error, Kernel, Result, arch};

/// The quickest batch counts, since the others may have been preempted.
const BATCHES: usize = 9;
const CALLS: u32 = 32;

/// In nanoseconds for each hit, without the time of any program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrapCosts {
    /// On an instruction that the kernel emulates.
    pub emulated: u32,
    /// On one that it single-steps.
    pub stepped: u32,
}

fn own_hook(function: extern "C" fn()) -> io::Result<Hook> {
    let file = Arc::new(File::open("/proc/self/exe")?);
    let (address, inode) = (function as usize as u64, file.metadata()?.ino());
    let place = |line: &str| {
        let fields: Vec<&str> = line.split(' ').collect();
        let (start, end) = fields.first()?.split_once('-')?;
        let [start, end, offset] =
            [start, end, fields.get(2)?].map(|hex| u64::from_str_radix(hex, 16).ok());
        // Were this code in a shared library, its offset would mean nothing in the executable.
        let is_here = (start?..end?).contains(&address) && fields.get(4)?.parse() == Ok(inode);
        is_here.then_some(address.wrapping_sub(start?).wrapping_add(offset?))
    };
    let maps = std::fs::read("/proc/self/maps")?;
    let offset =
        String::from_utf8_lossy(&maps).lines().find_map(place).ok_or(io::ErrorKind::NotFound)?;
    Ok(Hook::Uprobe { file, offset, semaphore: None, at_return: false })
}

fn time_of(function: extern "C" fn()) -> u32 {
    let batch = |_| {
        let start = Instant::now();
        (0..CALLS).for_each(|_| std::hint::black_box(function)());
        (start.elapsed() / CALLS).as_nanos().min(u32::MAX.into()) as u32
    };
    (0..BATCHES).map(batch).min().unwrap_or(0)
}

impl Kernel {
    /// Takes a few milliseconds, and then as long as closing a link does.
    pub fn measure_traps(&self, report: impl FnOnce(TrapCosts)) -> Result<()> {
        let hooks = [arch::emulated_function, arch::stepped_function].map(own_hook);
        let hooks: io::Result<Vec<Hook>> = hooks.into_iter().collect();
        let hooks = hooks.map_err(Error::refused("find nsdb's own code"))?;
        let _attachment = self.own_process().attach_nothing(hooks.iter())?;
        report(TrapCosts {
            emulated: time_of(arch::emulated_function),
            stepped: time_of(arch::stepped_function),
        });
        Ok(())
    }
}
