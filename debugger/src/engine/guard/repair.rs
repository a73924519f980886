//! Taking nsdb's breakpoints back out of copies of the code: the one write to a target.

use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Instant;

use nsdb_ebpf::arch::PAGE_SIZE;
use rustix::mm::{MapFlags, ProtFlags};

use super::breakpoints::Signatures;
use crate::target::{Mapping, memory};

const CHUNK: u64 = 1 << 20;

pub struct Repair<'a> {
    pub thread: u32,
    pub mappings: &'a [Mapping],
    pub signatures: Arc<Signatures>,
    /// Whether this offset in the file with this inode is the place of a real uprobe.
    pub is_uprobe: &'a dyn Fn(u64, u64) -> bool,
    pub deadline: Instant,
}

/// Through a mapping, because hugetlbfs has no `write`.
fn write_to_file(path: &str, offset: u64, byte: u8) -> io::Result<()> {
    let file = OpenOptions::new().read(true).write(true).open(path)?;
    let size = file.metadata()?.len() as usize;
    if offset >= size as u64 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    // SAFETY: the mapping is new, the byte lies within it and the file, and nothing outlives it.
    unsafe {
        let flags = ProtFlags::READ | ProtFlags::WRITE;
        let start =
            rustix::mm::mmap(std::ptr::null_mut(), size, flags, MapFlags::SHARED, &file, 0)?;
        start.cast::<u8>().add(offset as usize).write_volatile(byte);
        Ok(rustix::mm::munmap(start, size)?)
    }
}

impl Repair<'_> {
    /// The copies in `span`, which `read` gives piece by piece.
    fn find(&self, span: Range<u64>, read: impl Fn(u64, &mut Vec<u8>)) -> Vec<(u64, u8)> {
        let mut found = Vec::new();
        let starts = span
            .clone()
            .step_by(CHUNK as usize - Signatures::OVERLAP.next_multiple_of(PAGE_SIZE as usize));
        for start in starts.take_while(|_| Instant::now() < self.deadline) {
            let mut bytes = vec![0; (span.end - start).min(CHUNK) as usize];
            read(start, &mut bytes);
            found.extend(
                self.signatures
                    .find(&bytes)
                    .into_iter()
                    .map(|(at, byte)| (start + at as u64, byte)),
            );
        }
        found
    }

    /// A page that is not resident holds no copy, unless it is shared and was written elsewhere.
    fn read(&self, mapping: &Mapping, is_code: bool, start: u64, bytes: &mut Vec<u8>) {
        let count = bytes.len().div_ceil(PAGE_SIZE as usize);
        let pages = if is_code { memory::resident_pages } else { memory::present_pages };
        let resident = pages(self.thread, start, count).unwrap_or(vec![is_code; count]);
        // Most of a large reservation is never touched.
        if !(resident.contains(&true) || (is_code && mapping.is_shared)) {
            return bytes.clear();
        }
        let pages = bytes.chunks_mut(PAGE_SIZE as usize).zip((start..).step_by(PAGE_SIZE as usize));
        for ((page, address), is_resident) in pages.zip(resident) {
            if is_resident || (is_code && mapping.is_shared) {
                memory::read_unchecked(self.thread, address, page);
            }
        }
    }

    fn write(&self, mapping: &Mapping, address: u64, byte: u8) -> io::Result<()> {
        let Range { start, end } = mapping.addresses;
        match mapping.is_shared && !mapping.is_writable {
            true => {
                let path = format!("/proc/{}/map_files/{start:x}-{end:x}", self.thread);
                write_to_file(&path, address.wrapping_sub(mapping.file_start()), byte)
            }
            false => OpenOptions::new()
                .write(true)
                .open(format!("/proc/{}/mem", self.thread))?
                .write_all_at(&[byte], address),
        }
    }

    fn in_mapping(&self, mapping: &Mapping, span: Range<u64>, is_code: bool) -> io::Result<()> {
        let found = self.find(span, |start, bytes| self.read(mapping, is_code, start, bytes));
        let is_copy = |(address, _): &(u64, u8)| {
            mapping.is_shared
                || !(self.is_uprobe)(mapping.inode, address.wrapping_sub(mapping.file_start()))
        };
        found
            .into_iter()
            .filter(is_copy)
            .try_for_each(|(address, byte)| self.write(mapping, address, byte))
    }

    /// In memory that is, or is about to be, code.
    pub fn in_code(&self, span: Range<u64>) -> io::Result<()> {
        self.mappings.iter().filter(|mapping| mapping.is_readable).try_for_each(|mapping| {
            let start = mapping.addresses.start.max(span.start - span.start % PAGE_SIZE);
            self.in_mapping(mapping, start..mapping.addresses.end.min(span.end), true)
        })
    }

    /// Wherever the process may keep a copy that it will put back, in the smallest mappings first.
    pub fn in_data(&self) -> io::Result<()> {
        let may_hold_copy = |own: &&Mapping| own.is_readable && (own.is_writable || own.inode == 0);
        let mut data: Vec<&Mapping> = self.mappings.iter().filter(may_hold_copy).collect();
        data.sort_by_key(|mapping| mapping.size());
        data.into_iter().try_for_each(|own| self.in_mapping(own, own.addresses.clone(), false))
    }

    /// In part of a file that the process has open.
    pub fn in_file(&self, descriptor: i32, span: Range<u64>) -> io::Result<()> {
        let path = format!("/proc/{}/fd/{descriptor}", self.thread);
        let Some(stat) = std::fs::metadata(&path).ok().filter(|stat| stat.is_file()) else {
            return Ok(());
        };
        let file = File::open(&path)?;
        let found = self
            .find(span.start..span.end.min(stat.len()), |at, bytes| drop(file.read_at(bytes, at)));
        found.into_iter().try_for_each(|(offset, byte)| write_to_file(&path, offset, byte))
    }
}
