//! The memory that programs and user space share: a record, and the scratch area before it.
//!
//! A record is a header, the context's words, and then regions. A region is an address, a length
//! and a kind, followed by its bytes padded to eight.

use crate::arch::{CONTEXT_WORDS, WORD_SIZE};

pub const TAG: i16 = 0;
pub const SITE: i16 = 4;
pub const TIME: i16 = 8;
pub const TID: i16 = 16;
pub const PID: i16 = 20;
pub const THREAD_NAME: i16 = 24;
pub const THREAD_NAME_SIZE: usize = 16;
pub const UID: i16 = 40;
pub const GID: i16 = 44;
pub const CPU: i16 = 48;
pub const DEPTH: i16 = 52;
pub const BIAS: i16 = 56;
pub const ENTRY_TIME: i16 = 64;
pub const OLD: i16 = 72;
pub const NEW: i16 = 80;
pub const THREAD_POINTER: i16 = 88;
/// Where the next region goes, and so the record's length.
pub const END: i16 = 96;
/// Where the regions captured at a return begin; zero in other records.
pub const RETURN_REGIONS: i16 = 100;
pub const CONTEXT: i16 = 104;
pub const TASK: i16 = 112;
pub const USER_REGISTERS: i16 = 120;
pub const WORDS: i16 = 128;
pub const WORDS_SIZE: i16 = CONTEXT_WORDS as i16 * WORD_SIZE;
pub const REGIONS: i16 = WORDS + WORDS_SIZE;

pub const REGION_ADDRESS: i16 = 0;
pub const REGION_LENGTH: i16 = 8;
pub const REGION_KIND: i16 = 12;
pub const REGION_DATA: i16 = 16;

/// The first region of a call's record holds the words at entry, and the second the saved values,
/// each followed by whether it could be computed.
pub const ENTRY_WORDS: i16 = REGIONS + REGION_DATA;
pub const SAVED_REGION: i16 = ENTRY_WORDS + WORDS_SIZE;
pub const SAVED_SLOT_SIZE: i16 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Region {
    Bytes = 1,
    /// It has a length but no bytes.
    Unreadable,
    EntryWords,
    KernelStack,
    /// Of use to the program only.
    Private,
}

/// Offsets back from the record, in the scratch area.
pub mod scratch {
    pub const BUSY: i16 = -8;
    pub const GROUP: i16 = -16;
    pub const LABEL: i16 = -12;
    pub const LOOP_FAILED: i16 = -24;
    pub const LOADED: i16 = -32;
    pub const MEASURE: i16 = -40;
    pub const LOOKUP_KEY: i16 = -48;
    pub const LOOP_COUNT: i16 = -56;
    /// Nothing writes it, which the verifier cannot know.
    pub const ALWAYS_ZERO: i16 = -64;

    /// A call's key: its process, its group, its stack and its frame.
    pub const CALL: i16 = -88;
    pub const CALL_SIZE: u32 = 24;
    /// What a new aggregate row starts as.
    pub const BLANK_ROW: i16 = CALL - super::row::SIZE;
    /// The address of a word that is being read.
    pub const ADDRESS: i16 = BLANK_ROW - 8;
    /// When the timing of this hit began, or zero; and how many hits it stands for.
    pub const TIMER_START: i16 = ADDRESS - 8;
    pub const TIMER_WEIGHT: i16 = TIMER_START - 8;
    pub const FIXED_END: i16 = TIMER_WEIGHT;
}

/// An aggregate's row. The sum is kept in halves so that it cannot overflow, and the extremes are
/// mapped so that zero is "none yet" and larger is more extreme.
pub mod row {
    pub const COUNT: i16 = 0;
    pub const SUM_LOW: i16 = 8;
    pub const SUM_HIGH: i16 = 16;
    pub const INVERTED_MIN: i16 = 24;
    pub const MAX: i16 = 32;
    pub const SIZE: i16 = 40;
}

/// An aggregate's key: the site's label, whether the measure is signed, its bucket, then the keys.
pub mod key {
    pub const LABEL: i16 = 0;
    pub const SIGNED: i16 = 4;
    pub const BUCKET: i16 = 8;
    pub const PARTS: i16 = 16;
}

/// An entry in the table of sites.
pub mod site {
    pub const ADDRESS: i16 = 0;
    pub const GROUP_AND_LABEL: i16 = 8;
    pub const COST: i16 = 16;
    pub const SIZE: i32 = 24;
}

/// How many modules can have their load bias known in the kernel.
pub const MAX_MODULES: usize = 512;
pub const MAX_USER_FRAMES: u32 = 127;
pub const MAX_KERNEL_FRAMES: u32 = 64;
/// Nested calls are counted this deep.
pub const MAX_NESTING: i32 = 32;

/// The probe's own state: the generation that may run, and the watched value.
pub const ENABLED_GENERATION: i16 = 0;
pub const WATCHED: i16 = 8;
/// The first thread that wrote the watched value, and whether another has since.
pub const FIRST_WRITER: i16 = 16;
pub const HAS_OTHER_WRITERS: i16 = 24;
pub const STATE_SIZE: usize = 32;

/// The hits that a probe may capture in a second, when the current second began, and its hits.
pub mod hit_rate {
    pub const LIMIT: i16 = 0;
    pub const START: i16 = 8;
    pub const HITS: i16 = 16;
    pub const SIZE: usize = 24;
}

#[inline]
pub fn read_u32(bytes: &[u8], offset: i16) -> u32 {
    bytes
        .get(offset as usize..)
        .and_then(<[u8]>::first_chunk)
        .map_or(0, |word| u32::from_le_bytes(*word))
}

#[inline]
pub fn read_u64(bytes: &[u8], offset: i16) -> u64 {
    bytes
        .get(offset as usize..)
        .and_then(<[u8]>::first_chunk)
        .map_or(0, |word| u64::from_le_bytes(*word))
}

/// The non-zero words at the start of `bytes`.
pub fn read_frames(bytes: &[u8]) -> Vec<u64> {
    bytes
        .chunks_exact(8)
        .map(|word| read_u64(word, 0))
        .take_while(|address| *address != 0)
        .collect()
}
