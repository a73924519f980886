//! Reading a process's memory from outside, without waking its pager.

use std::cell::RefCell;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;

use nsdb_ebpf::arch::PAGE_SIZE;

use super::Mapping;

/// The bits of a `pagemap` entry for a page that is present, and for one that is swapped out.
const IS_PRESENT: u64 = 1 << 63;
const IS_SWAPPED: u64 = 1 << 62;
/// The `VmFlags` of userfaultfd's three modes, and of a driver's memory.
const UNSAFE_TO_FAULT: [&[u8]; 5] = [b"um", b"ui", b"uw", b"io", b"pf"];

/// Which of the `count` pages from `address` on have contents of their own.
pub fn resident_pages(thread: u32, address: u64, count: usize) -> Option<Vec<bool>> {
    pages_that(IS_PRESENT | IS_SWAPPED, thread, address, count)
}

/// Which of them can be read without the disk.
pub fn present_pages(thread: u32, address: u64, count: usize) -> Option<Vec<bool>> {
    pages_that(IS_PRESENT, thread, address, count)
}

fn pages_that(bits: u64, thread: u32, address: u64, count: usize) -> Option<Vec<bool>> {
    thread_local!(static PAGEMAP: RefCell<Option<(u32, File)>> = const { RefCell::new(None) });
    let mut entries = vec![0; count * 8];
    let mut read = |file: &File| file.read_exact_at(&mut entries, address / PAGE_SIZE * 8).is_ok();
    PAGEMAP.with_borrow_mut(|open| {
        // An open file reads as empty once its process has exited or replaced its program.
        if open.as_ref().is_some_and(|(own, file)| *own == thread && read(file)) {
            return Some(());
        }
        let file = File::open(format!("/proc/{thread}/pagemap")).ok()?;
        read(&open.insert((thread, file)).1).then_some(())
    })?;
    let (entries, _) = entries.as_chunks();
    Some(entries.iter().map(|entry| u64::from_ne_bytes(*entry) & bits != 0).collect())
}

fn is_safe_to_fault(thread: u32, address: u64) -> bool {
    let Ok(file) = File::open(format!("/proc/{thread}/smaps")) else { return false };
    let is_its_mapping =
        |line: &Vec<u8>| Mapping::parse(line).is_some_and(|own| own.addresses.end > address);
    let lines = BufReader::new(file).split(b'\n').map_while(Result::ok);
    let flags =
        lines.skip_while(|line| !is_its_mapping(line)).find(|line| line.starts_with(b"VmFlags:"));
    flags.is_some_and(|line| {
        !line.split(|byte| *byte == b' ').any(|flag| UNSAFE_TO_FAULT.contains(&flag))
    })
}

/// Reads whatever is mapped, faulting it in if need be.
pub fn read_unchecked(thread: u32, address: u64, buffer: &mut [u8]) -> Option<usize> {
    let local = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let remote = libc::iovec {
        iov_base: std::ptr::without_provenance_mut(address as usize),
        iov_len: buffer.len(),
    };
    // SAFETY: the local vector is `buffer`, and the remote one is only read.
    let count = unsafe {
        libc::process_vm_readv(thread as i32, &raw const local, 1, &raw const remote, 1, 0)
    };
    usize::try_from(count).ok().filter(|count| *count > 0)
}

/// Reads as far as the end of the page at most. A page that a pager has yet to fill is unreadable.
pub fn read(thread: u32, address: u64, buffer: &mut [u8]) -> Option<usize> {
    let length = buffer.len().min((PAGE_SIZE - address % PAGE_SIZE) as usize);
    // Some kernels have no `pagemap`, and it opens only for the process's owner and for root.
    let is_safe = resident_pages(thread, address, 1)
        .is_none_or(|pages| pages[0] || is_safe_to_fault(thread, address));
    is_safe.then(|| read_unchecked(thread, address, &mut buffer[..length]))?
}
