//! Values: from a type and a place to what is shown.
//!
//! An [`Operand`] says where an object is. A [`Shape`] built from it says how to read it, once, for
//! two uses: it yields the statements that capture the object in the kernel, and it decodes the
//! object from a hit's bytes or from the live process. The two cannot disagree.

mod capture;
pub mod containers;
mod decode;
mod operand;
mod scalar;
mod shape;
mod shaper;

use std::sync::Arc;

pub use decode::{Decoder, SymbolNames};
use nsdb_ebpf::Fault;
pub use operand::{Operand, Piece, Place};
pub use scalar::Scalar;
use serde::{Deserialize, Serialize};
pub use shape::Shape;
pub use shaper::{Candidate, Limits, Subtypes, shape_of};

/// Recordings store these by name, so no variant or field may be renamed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    Integer(Integer),
    Bool(bool),
    Char(Integer),
    Float {
        value: f64,
        is_single: bool,
    },
    /// A constant's name, or several joined by `|`.
    Enum {
        name: Arc<str>,
        number: Integer,
    },
    Text {
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
        extent: Extent,
        address: Option<u64>,
    },
    Pointer {
        address: u64,
        target: Target,
    },
    /// Only Rust's and Go's structs are shown with their name.
    Record {
        name: Option<Arc<str>>,
        fields: Vec<(Arc<str>, Value)>,
    },
    /// A map's items are pairs.
    List {
        kind: ListKind,
        items: Vec<Value>,
        extent: Extent,
    },
    Variant {
        name: Arc<str>,
        payload: Option<Box<Value>>,
    },
    /// A value together with the type that it turned out to have.
    Dynamic {
        type_name: Arc<str>,
        value: Box<Value>,
    },
    /// An empty optional or interface, under its language's name for that.
    Nothing(Arc<str>),
    Unavailable(#[serde(with = "StoredFault")] Fault),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Integer {
    /// Extended to 128 bits according to `signed`.
    pub bits: u128,
    pub size: u8,
    pub signed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extent {
    Whole,
    /// Cut at a limit, with the full length if that is known.
    Cut(Option<u64>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Target {
    NotFollowed,
    Value(Box<Value>),
    Symbol(String),
    /// It leads back to an object that is already being shown.
    Cycle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ListKind {
    Array,
    Tuple,
    Map,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Fault")]
enum StoredFault {
    Unreadable(u64),
    NotCaptured,
    Other(Arc<str>),
}

impl Integer {
    pub fn of(value: i128) -> Integer {
        Integer {
            bits: value as u128,
            size: if i64::try_from(value).is_ok() { 8 } else { 16 },
            signed: true,
        }
    }

    /// The bits at the integer's own width, as `/x` shows them.
    pub fn unsigned(self) -> u128 {
        self.bits & (u128::MAX >> (128 - u32::from(self.size.clamp(1, 16)) * 8))
    }

    pub fn as_signed(self) -> i128 {
        let spare = 128 - u32::from(self.size.clamp(1, 16)) * 8;
        ((self.bits << spare) as i128) >> spare
    }
}

impl Value {
    pub fn unavailable(why: impl Into<Arc<str>>) -> Value {
        Value::Unavailable(Fault::Other(why.into()))
    }

    pub fn text(text: &str) -> Value {
        Value::Text { bytes: text.into(), extent: Extent::Whole, address: None }
    }

    /// The number that an integer, character, enum or pointer stands for.
    pub fn integer(&self) -> Option<Integer> {
        match self {
            Value::Integer(number) | Value::Char(number) | Value::Enum { number, .. } => {
                Some(*number)
            }
            Value::Bool(truth) => Some(Integer { bits: (*truth).into(), size: 1, signed: false }),
            Value::Pointer { address, .. } | Value::Text { address: Some(address), .. } => {
                Some(Integer { bits: (*address).into(), size: 8, signed: false })
            }
            _ => None,
        }
    }

    /// Turns a string that was not captured into its bare address.
    pub fn drop_uncaptured_target(&mut self) {
        if let (true, Value::Pointer { target, .. }) = (self.lacks_capture(), self) {
            *target = Target::NotFollowed;
        }
    }

    /// Whether a hit left out something that this value needs, and a later hit could supply it.
    pub fn lacks_capture(&self) -> bool {
        match self {
            Value::Unavailable(fault) => *fault == Fault::NotCaptured,
            Value::Record { fields, .. } => fields.iter().any(|(_, field)| field.lacks_capture()),
            Value::List { items, .. } => items.iter().any(Value::lacks_capture),
            Value::Variant { payload: Some(inner), .. } | Value::Dynamic { value: inner, .. } => {
                inner.lacks_capture()
            }
            Value::Pointer { target: Target::Value(inner), .. } => {
                **inner == Value::Unavailable(Fault::NotCaptured)
            }
            _ => false,
        }
    }
}
