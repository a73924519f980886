//! What is stored. Names are part of the format: they may be added to, but never changed.

use std::sync::Arc;

use nsdb_ebpf::plan::{Builtin, Expr};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::stored_reports::{StoredAggregate, StoredApproximation, StoredLabel, StoredReport};
use super::types::StoredType;
use crate::operand::{Piece, Place};

/// The bytes that every recording starts with.
pub const MAGIC: &[u8; 12] = b"nsdb record\n";
pub const VERSION: u32 = 1;

/// The `$` names that a hit knows without a frame, as they are stored.
pub const BUILTINS: [(&str, Builtin); 5] = [
    ("pid", Builtin::Pid),
    ("tid", Builtin::Tid),
    ("uid", Builtin::Uid),
    ("gid", Builtin::Gid),
    ("cpu", Builtin::Cpu),
];

#[derive(Serialize, Deserialize)]
pub enum Entry {
    Probe {
        id: u64,
        command: String,
        /// Why its hits may be more or fewer than the calls in the source.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        approximations: Vec<StoredApproximation>,
    },
    /// Comes before the first hit that needs it.
    Type {
        id: u64,
        ty: StoredType,
    },
    Hit(Box<StoredHit>),
    /// Replaces any earlier one of its probe.
    Aggregate(StoredAggregate),
    Lost {
        probe: u64,
        count: u64,
        reason: String,
    },
}

#[derive(Serialize, Deserialize)]
pub struct StoredHit {
    pub report: StoredReport,
    pub frames: Vec<StoredFrame>,
    pub cut: Option<String>,
    pub has_stack: bool,
    pub builtins: Vec<(String, u64)>,
    pub memory: Vec<StoredRange>,
    /// What was captured when the call began, for a hit at a return.
    pub entry_memory: Option<Vec<StoredRange>>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredRange {
    pub address: u64,
    pub length: u64,
    /// Absent if the range was unreadable.
    pub bytes: Option<ByteBuf>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredFrame {
    pub label: StoredLabel,
    pub scope: StoredScope,
    pub entry_scope: Option<StoredScope>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredScope {
    pub variables: Vec<StoredVariable>,
    /// By DWARF number.
    pub registers: Vec<(u16, u64)>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredVariable {
    /// With its `$`, if it has one.
    pub name: Arc<str>,
    pub is_argument: bool,
    pub ty: u64,
    pub place: StoredPlace,
    pub length: Option<u64>,
}

/// A place with every address and value worked out.
#[derive(Serialize, Deserialize)]
pub enum StoredPlace {
    Memory(u64),
    Value(u64),
    Bytes(ByteBuf),
    /// Each with its offset in bits and its width.
    Pieces(Vec<(StoredPlace, u64, u64)>),
    PointerTo(Box<StoredPlace>),
    Unavailable(Arc<str>),
}

impl StoredPlace {
    /// `place` must hold only constants and failures.
    pub fn of(place: &Place) -> StoredPlace {
        match place {
            Place::Memory(Expr::Const(address)) => StoredPlace::Memory(*address),
            Place::Value(Expr::Const(value)) => StoredPlace::Value(*value),
            Place::Bytes(bytes) => StoredPlace::Bytes(bytes.to_vec().into()),
            Place::Pieces(pieces) => StoredPlace::Pieces(
                pieces
                    .iter()
                    .map(|piece| (StoredPlace::of(&piece.place), piece.bit_offset, piece.bits))
                    .collect(),
            ),
            Place::PointerTo(target) => StoredPlace::PointerTo(StoredPlace::of(target).into()),
            other => {
                StoredPlace::Unavailable(other.failure().cloned().unwrap_or("not captured".into()))
            }
        }
    }

    pub fn restore(&self) -> Place {
        match self {
            StoredPlace::Memory(address) => Place::Memory((*address).into()),
            StoredPlace::Value(value) => Place::Value((*value).into()),
            StoredPlace::Bytes(bytes) => Place::Bytes(bytes[..].into()),
            StoredPlace::Pieces(pieces) => Place::Pieces(
                pieces
                    .iter()
                    .map(|(place, bit_offset, bits)| Piece {
                        place: place.restore(),
                        bit_offset: *bit_offset,
                        bits: *bits,
                    })
                    .collect(),
            ),
            StoredPlace::PointerTo(target) => Place::PointerTo(target.restore().into()),
            StoredPlace::Unavailable(why) => Place::unavailable(why.clone()),
        }
    }
}
