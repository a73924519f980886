//! Reading the records that programs write.

#[cfg(test)]
mod tests;

use crate::arch::Word;
use crate::ir::Builtin;
use crate::layout::{self, Region, read_u32, read_u64};
use crate::{Fault, Outcome};

#[derive(Clone, Copy)]
pub struct Record<'a>(&'a [u8]);

/// The words and memory of one moment: a hit, or the entry or the return of a call.
#[derive(Clone, Copy)]
pub struct Captured<'a> {
    words: &'a [u8],
    regions: &'a [u8],
}

struct Span<'a> {
    kind: u32,
    address: u64,
    length: u64,
    bytes: &'a [u8],
}

fn spans(mut regions: &[u8]) -> impl Iterator<Item = Span<'_>> {
    std::iter::from_fn(move || {
        let (kind, length) =
            (read_u32(regions, layout::REGION_KIND), read_u32(regions, layout::REGION_LENGTH));
        let stored = if kind == Region::Unreadable as u32 { 0 } else { length as usize };
        let address = read_u64(regions, layout::REGION_ADDRESS);
        let data = regions.get(layout::REGION_DATA as usize..)?;
        regions = data.get(stored.next_multiple_of(8)..).unwrap_or_default();
        Some(Span { kind, address, length: length.into(), bytes: data.get(..stored)? })
    })
}

impl<'a> Record<'a> {
    pub fn new(bytes: &'a [u8]) -> Record<'a> {
        Record(bytes)
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.0
    }

    /// Names the loaded plan that wrote the record.
    pub fn tag(&self) -> u32 {
        read_u32(self.0, layout::TAG)
    }

    pub fn site(&self) -> usize {
        read_u32(self.0, layout::SITE) as usize
    }

    /// On the monotonic clock.
    pub fn time_ns(&self) -> u64 {
        read_u64(self.0, layout::TIME)
    }

    pub fn pid(&self) -> u32 {
        read_u32(self.0, layout::PID)
    }

    pub fn tid(&self) -> u32 {
        read_u32(self.0, layout::TID)
    }

    pub fn cpu(&self) -> u32 {
        read_u32(self.0, layout::CPU)
    }

    pub fn bias(&self) -> u64 {
        read_u64(self.0, layout::BIAS)
    }

    pub fn thread_name(&self) -> &'a [u8] {
        let field =
            self.0.get(layout::THREAD_NAME as usize..layout::UID as usize).unwrap_or_default();
        field.split(|byte| *byte == 0).next().unwrap_or_default()
    }

    /// How many traced calls were under way around this one.
    pub fn depth(&self) -> u32 {
        read_u32(self.0, layout::DEPTH)
    }

    pub fn builtin(&self, builtin: Builtin) -> Option<u64> {
        let if_noted = |offset| Some(read_u64(self.0, offset)).filter(|address| *address != 0);
        Some(match builtin {
            Builtin::Bias => self.bias(),
            Builtin::Pid => self.pid().into(),
            Builtin::Tid => self.tid().into(),
            Builtin::Uid => read_u32(self.0, layout::UID).into(),
            Builtin::Gid => read_u32(self.0, layout::GID).into(),
            Builtin::Cpu => self.cpu().into(),
            Builtin::Latency => self
                .return_regions()
                .map(|_| self.time_ns().wrapping_sub(read_u64(self.0, layout::ENTRY_TIME)))?,
            Builtin::ThreadPointer => if_noted(layout::THREAD_POINTER)?,
            Builtin::Task => if_noted(layout::TASK)?,
            Builtin::UserRegisters => if_noted(layout::USER_REGISTERS)?,
            Builtin::Context => read_u64(self.0, layout::CONTEXT),
            Builtin::Old => read_u64(self.0, layout::OLD),
            Builtin::New => read_u64(self.0, layout::NEW),
            Builtin::Cgroup | Builtin::MainStackTop | Builtin::IsTarget => return None,
        })
    }

    fn return_regions(&self) -> Option<usize> {
        Some(read_u32(self.0, layout::RETURN_REGIONS) as usize).filter(|offset| *offset != 0)
    }

    /// What was captured when the record was sent.
    pub fn captured(&self) -> Captured<'a> {
        let start = self.return_regions().unwrap_or(layout::REGIONS as usize);
        Captured {
            words: self.0.get(layout::WORDS as usize..layout::REGIONS as usize).unwrap_or_default(),
            regions: self.0.get(start..read_u32(self.0, layout::END) as usize).unwrap_or_default(),
        }
    }

    /// What was captured or saved when the call began, if anything was.
    pub fn captured_at_entry(&self) -> Option<Captured<'a>> {
        let first = spans(self.0.get(layout::REGIONS as usize..)?)
            .next()
            .filter(|span| span.kind == Region::EntryWords as u32)?;
        let regions =
            self.return_regions().and_then(|end| self.0.get(layout::REGIONS as usize..end));
        Some(Captured { words: first.bytes, regions: regions.unwrap_or_default() })
    }
}

/// Reads from ranges of memory, each an address, a length and its bytes unless it was unreadable.
/// Where an address was read twice, the first reading counts: it is what the condition saw.
pub fn read_from_ranges<'a>(
    ranges: impl Iterator<Item = (u64, u64, Option<&'a [u8]>)>,
    address: u64,
    buffer: &mut [u8],
) -> Outcome<usize> {
    let (mut room, mut fault) = (buffer.len() as u64, Fault::NotCaptured);
    for (start, length, bytes) in ranges {
        let within = address.wrapping_sub(start);
        match bytes {
            Some(bytes) if within < bytes.len() as u64 => {
                let count = room.min(bytes.len() as u64 - within) as usize;
                buffer[..count].copy_from_slice(&bytes[within as usize..][..count]);
                return Ok(count);
            }
            Some(_) if start > address => room = room.min(start - address),
            None if within < length => fault = Fault::Unreadable(address),
            _ => {}
        }
    }
    Err(fault)
}

impl Captured<'_> {
    pub fn word(&self, word: Word) -> u64 {
        read_u64(self.words, word.offset())
    }

    pub fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        read_from_ranges(self.ranges(), address, buffer)
    }

    /// Each range that was read, with its bytes unless it was unreadable.
    pub fn ranges(&self) -> impl Iterator<Item = (u64, u64, Option<&[u8]>)> {
        let is_memory = |span: &Span| {
            span.kind == Region::Bytes as u32 || span.kind == Region::Unreadable as u32
        };
        spans(self.regions).filter(is_memory).map(|span| {
            (span.address, span.length, (span.kind == Region::Bytes as u32).then_some(span.bytes))
        })
    }

    /// Innermost first.
    pub fn kernel_stack(&self) -> Vec<u64> {
        spans(self.regions)
            .filter(|span| span.kind == Region::KernelStack as u32)
            .flat_map(|span| layout::read_frames(span.bytes))
            .collect()
    }
}
