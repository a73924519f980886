//! The unwinding rules of a process's modules, packed for the kernel.
//!
//! The table is an array of words: a few for each module, then one for each row. A row holds its
//! address within the module in the upper half, and its rule in the lower.

#[cfg(test)]
mod tests;

use crate::arch::STACK_SLOT;
use crate::layout::MAX_MODULES;

pub(crate) const MODULE_NUMBER: u64 = 0;
pub(crate) const START: u64 = 1;
pub(crate) const LENGTH: u64 = 2;
pub(crate) const FIRST_ROW: u64 = 3;
pub(crate) const END_ROW: u64 = 4;
pub(crate) const MODULE_WORDS: u64 = 5;

pub(crate) const KIND_MASK: u64 = 7;
/// The position and width of a rule's fields, which count stack slots.
pub(crate) const SAVED_FRAME_POINTER: (u64, u8) = (3, 8);
pub(crate) const CFA_OFFSET: (u64, u8) = (11, 21);

#[derive(Clone, Copy)]
pub(crate) enum RuleKind {
    Missing,
    Unsupported,
    Outermost,
    FromStackPointer,
    FromFramePointer,
    Realigned,
    Plt,
    Signal,
}

/// How to find the caller's frame. Offsets are in bytes.
#[derive(Clone, Copy, Debug)]
pub enum UnwindRule {
    /// Try the frame pointer.
    Missing,
    Unsupported,
    Outermost,
    Frame {
        from_frame_pointer: bool,
        offset: i32,
        saved_frame_pointer: Option<i16>,
    },
    /// The frame's address is stored at this offset from the frame pointer.
    Realigned {
        offset: i32,
    },
    Plt,
    Signal,
}

#[derive(Clone, Default)]
pub struct UnwindTable {
    modules: Vec<[u64; MODULE_WORDS as usize]>,
    rows: Vec<u64>,
}

fn field(bytes: i32, (shift, bits): (u64, u8)) -> Option<u64> {
    let slot = i32::from(STACK_SLOT);
    let (slots, limit) = (bytes / slot, 1 << (bits - 1));
    (bytes % slot == 0 && (-limit..limit).contains(&slots))
        .then(|| (slots as u64 & ((1 << bits) - 1)) << shift)
}

impl UnwindRule {
    fn pack(self) -> Option<u64> {
        Some(match self {
            UnwindRule::Missing => RuleKind::Missing as u64,
            UnwindRule::Unsupported => return None,
            UnwindRule::Outermost => RuleKind::Outermost as u64,
            UnwindRule::Plt => RuleKind::Plt as u64,
            UnwindRule::Signal => RuleKind::Signal as u64,
            UnwindRule::Realigned { offset } => {
                RuleKind::Realigned as u64 | field(offset, CFA_OFFSET)?
            }
            UnwindRule::Frame { from_frame_pointer, offset, saved_frame_pointer } => {
                let kind = if from_frame_pointer {
                    RuleKind::FromFramePointer
                } else {
                    RuleKind::FromStackPointer
                };
                kind as u64
                    | field(offset, CFA_OFFSET)?
                    | field(saved_frame_pointer.unwrap_or(0).into(), SAVED_FRAME_POINTER)?
            }
        })
    }
}

impl UnwindTable {
    /// Adds the module published as `number`. Each rule holds from its file address to the next.
    pub fn add_module(&mut self, number: u32, rows: &[(u64, UnwindRule)]) {
        let (Some((start, _)), Some((end, _))) = (rows.first(), rows.last()) else { return };
        let length = end.wrapping_sub(*start);
        if number as usize >= MAX_MODULES || length > u32::MAX.into() {
            return;
        }
        let first = self.rows.len() as u64;
        let pack = |(address, rule): &(u64, UnwindRule)| {
            address.wrapping_sub(*start) << 32 | rule.pack().unwrap_or(RuleKind::Unsupported as u64)
        };
        self.rows.extend(rows.iter().map(pack));
        self.modules.push([number.into(), *start, length, first, self.rows.len() as u64]);
    }

    pub(crate) fn module_count(&self) -> u64 {
        self.modules.len() as u64
    }

    /// How many of a process's published biases the unwinder can need.
    pub(crate) fn bias_words(&self) -> u32 {
        self.modules.iter().map(|module| module[MODULE_NUMBER as usize] as u32).max().unwrap_or(0)
            + 1
    }

    pub(crate) fn word_count(&self) -> u32 {
        (self.module_count() * MODULE_WORDS) as u32 + self.rows.len().max(1) as u32
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let rows_start = self.module_count() * MODULE_WORDS;
        let header = self.modules.iter().flat_map(|[number, start, length, first, end]| {
            [*number, *start, *length, first + rows_start, end + rows_start]
        });
        let words =
            header.chain(self.rows.iter().copied()).chain(self.rows.is_empty().then_some(0));
        words.flat_map(u64::to_le_bytes).collect()
    }
}
