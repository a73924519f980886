//! The rows of an aggregate, as user space reads them.

#[cfg(test)]
mod tests;

use crate::ir::{AggregateLayout, Buckets, KeyKind};
use crate::layout::{self, key, read_frames, read_u32, read_u64, row};

#[derive(Clone, Debug)]
pub struct AggregateRow {
    pub label: u32,
    pub keys: Vec<KeyValue>,
    pub count: u64,
    /// The inclusive bounds of the bucket. These and the rest are zero for a plain count.
    pub bucket: (i128, i128),
    pub sum: i128,
    pub min: i128,
    pub max: i128,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum KeyValue {
    Integer(u64),
    Text {
        bytes: Vec<u8>,
        is_cut: bool,
    },
    /// Innermost first, each at an address inside the frame's current instruction.
    UserStack {
        frames: Vec<u64>,
        end: StackEnd,
    },
    KernelStack(Vec<u64>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum StackEnd {
    Complete,
    TooDeep,
    NoRule,
    Unreadable,
}

pub(crate) fn part_size(kind: KeyKind) -> u32 {
    match kind {
        KeyKind::Integer => 8,
        KeyKind::Text { limit } => 8 + limit.next_multiple_of(8),
        KeyKind::UserStack => 8 + layout::MAX_USER_FRAMES * 8,
        KeyKind::KernelStack => layout::MAX_KERNEL_FRAMES * 8,
    }
}

pub(crate) fn key_size(layout: &AggregateLayout) -> u32 {
    key::PARTS as u32 + layout.keys.iter().copied().map(part_size).sum::<u32>()
}

/// The inclusive bounds of the bucket that holds `value`.
pub fn bucket_bounds(value: i128, buckets: Buckets) -> (i128, i128) {
    match buckets {
        Buckets::Linear { step } => {
            let low = value - value.rem_euclid(step.max(1).into());
            (low, low + i128::from(step) - 1)
        }
        Buckets::PowersOfTwo if value == 0 => (0, 0),
        Buckets::PowersOfTwo => {
            let least = 1 << value.unsigned_abs().ilog2();
            if value > 0 { (least, 2 * least - 1) } else { (1 - 2 * least, -least) }
        }
    }
}

fn key_value(kind: KeyKind, bytes: &[u8]) -> KeyValue {
    let (first, rest) = (read_u64(bytes, 0), bytes.get(8..).unwrap_or_default());
    match kind {
        KeyKind::Integer => KeyValue::Integer(first),
        KeyKind::Text { limit } => KeyValue::Text {
            bytes: rest.iter().take(first.min(limit.into()) as usize).copied().collect(),
            is_cut: first > limit.into(),
        },
        KeyKind::UserStack => {
            let ends = [StackEnd::Complete, StackEnd::TooDeep, StackEnd::NoRule];
            KeyValue::UserStack {
                frames: read_frames(rest),
                end: ends.get(first as usize).copied().unwrap_or(StackEnd::Unreadable),
            }
        }
        KeyKind::KernelStack => KeyValue::KernelStack(read_frames(bytes)),
    }
}

impl AggregateRow {
    pub(crate) fn decode(layout: &AggregateLayout, key: &[u8], value: &[u8]) -> AggregateRow {
        let mut rest = &key[key::PARTS as usize..];
        let mut next_key = |kind: &KeyKind| {
            key_value(*kind, rest.split_off(..part_size(*kind) as usize).unwrap_or_default())
        };
        let keys = layout.keys.iter().map(&mut next_key).collect();
        let count = read_u64(value, row::COUNT);
        let mut decoded = AggregateRow {
            label: read_u32(key, key::LABEL),
            keys,
            count,
            bucket: (0, 0),
            sum: 0,
            min: 0,
            max: 0,
        };
        if let Some(buckets) = layout.buckets {
            let shift = if read_u32(key, key::SIGNED) == 0 { 0 } else { 1 << 63 };
            decoded.min = i128::from(!read_u64(value, row::INVERTED_MIN)) - shift;
            decoded.max = i128::from(read_u64(value, row::MAX)) - shift;
            decoded.bucket = bucket_bounds(decoded.min, buckets);
            // A bucket's values are all negative or none is; a negative one was added as 2^64 more.
            let excess = if decoded.min < 0 { i128::from(count) << 64 } else { 0 };
            let sum = (i128::from(read_u64(value, row::SUM_HIGH)) << 32)
                + i128::from(read_u64(value, row::SUM_LOW))
                - excess;
            // A hit can be caught between adding to the sum and to the count.
            let bound = |extreme: i128| extreme.saturating_mul(count.into());
            decoded.sum = sum.min(bound(decoded.max)).max(bound(decoded.min));
        }
        decoded
    }
}
