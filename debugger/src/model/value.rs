//! Values, as they were read from the target.

use std::fmt;
use std::sync::Arc;

use nsdb_ebpf::Fault;

/// A value of the target, in any language. Its `Display` is the text that the shell shows.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// An integer of up to 128 bits.
    Integer(Integer),
    /// A boolean.
    Bool(bool),
    /// A character, by its number.
    Char(Integer),
    /// A floating-point number.
    Float {
        /// To the precision of a double.
        value: f64,
        /// Whether it had 32 bits.
        is_single: bool,
    },
    /// A value of a C enum.
    Enum {
        /// A constant's name, or several joined by `|`.
        name: Arc<str>,
        /// Its number.
        number: Integer,
    },
    /// A string.
    Text {
        /// Any bytes, without a terminator.
        bytes: Vec<u8>,
        /// Whether that is all of it.
        extent: Extent,
        /// Where it is, if a pointer led to it.
        address: Option<u64>,
    },
    /// A pointer or reference.
    Pointer {
        /// Zero for a null pointer.
        address: u64,
        /// What is there.
        target: Pointee,
    },
    /// A struct, class or union.
    Record {
        /// Present where the language shows it, as Rust does.
        name: Option<Arc<str>>,
        /// In the order of their declaration.
        fields: Vec<(Arc<str>, Value)>,
    },
    /// An array, tuple or container.
    List {
        /// Which of those it is.
        kind: ListKind,
        /// A map's items are pairs.
        items: Vec<Value>,
        /// Whether that is all of them.
        extent: Extent,
    },
    /// A case of a Rust enum.
    Variant {
        /// The case's name.
        name: Arc<str>,
        /// Its fields, if it has any.
        payload: Option<Box<Value>>,
    },
    /// A value behind a base class or an interface.
    Dynamic {
        /// The type that it turned out to have.
        type_name: Arc<str>,
        /// The value, as that type.
        value: Box<Value>,
    },
    /// A time, a duration or a network address.
    Written {
        /// In the notation that people use for it.
        text: Arc<str>,
        /// A duration's own number or fields.
        raw: Option<Box<Value>>,
    },
    /// An empty optional or interface, under its language's name for that.
    Nothing(Arc<str>),
    /// There is no value to show.
    Unavailable(Unavailable),
}

/// An integer, with the width and sign of its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Integer {
    /// Extended to 128 bits according to `signed`.
    pub bits: u128,
    /// In bytes.
    pub size: u8,
    /// Whether its type is signed.
    pub signed: bool,
}

/// How much of a string or list was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// All of it.
    Whole,
    /// It was cut at a limit. The full length is given if it is known.
    Cut(Option<u64>),
}

/// What a pointer leads to.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Pointee {
    /// It was not read.
    NotFollowed,
    /// This object.
    Value(Box<Value>),
    /// The function or variable with this name.
    Symbol(String),
    /// An object that encloses the pointer, and so is being shown already.
    Cycle,
}

/// How a list's items belong together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ListKind {
    /// They are of one type.
    Array,
    /// Each has its own type.
    Tuple,
    /// Each is a key and its value.
    Map,
}

/// Why there is no value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unavailable {
    /// The memory at this address could not be read.
    Unreadable(u64),
    /// The hit did not keep it, but a later one could.
    NotCaptured,
    /// The variable's declaration has not been reached.
    NotInitialized,
    /// Any other reason, in words for a person.
    Other(Arc<str>),
}

impl Unavailable {
    pub(crate) fn of(fault: Fault) -> Unavailable {
        match fault {
            Fault::Unreadable(address) => Unavailable::Unreadable(address),
            Fault::NotCaptured => Unavailable::NotCaptured,
            Fault::Other(why) => Unavailable::Other(why),
        }
    }
}

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Unavailable::Unreadable(address) => Fault::Unreadable(*address).fmt(f),
            Unavailable::NotCaptured => Fault::NotCaptured.fmt(f),
            Unavailable::NotInitialized => nsdb_dwarf::Unavailable::NotInitialized.fmt(f),
            Unavailable::Other(why) => f.write_str(why),
        }
    }
}

impl Integer {
    pub(crate) fn of(value: i128) -> Integer {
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

    /// The bits at the integer's own width, read as signed.
    pub fn as_signed(self) -> i128 {
        let spare = 128 - u32::from(self.size.clamp(1, 16)) * 8;
        ((self.bits << spare) as i128) >> spare
    }
}

impl Value {
    /// A value that is unavailable for this reason.
    pub fn unavailable(why: impl Into<Arc<str>>) -> Value {
        Value::Unavailable(Unavailable::Other(why.into()))
    }

    /// A whole string.
    pub fn text(text: &str) -> Value {
        Value::Text { bytes: text.into(), extent: Extent::Whole, address: None }
    }

    /// The number that an integer, character, enum or pointer stands for.
    pub fn integer(&self) -> Option<Integer> {
        match self {
            Value::Integer(number) | Value::Char(number) | Value::Enum { number, .. } => {
                Some(*number)
            }
            Value::Written { raw: Some(raw), .. } => raw.integer(),
            Value::Bool(truth) => Some(Integer { bits: (*truth).into(), size: 1, signed: false }),
            Value::Pointer { address, .. } | Value::Text { address: Some(address), .. } => {
                Some(Integer { bits: (*address).into(), size: 8, signed: false })
            }
            _ => None,
        }
    }

    /// Turns a string that was not captured into its bare address.
    pub(crate) fn drop_uncaptured_target(&mut self) {
        if let (true, Value::Pointer { target, .. }) = (self.lacks_capture(), self) {
            *target = Pointee::NotFollowed;
        }
    }

    /// Whether a hit left out something that this value needs, and a later hit could supply it.
    pub fn lacks_capture(&self) -> bool {
        match self {
            Value::Unavailable(fault) => *fault == Unavailable::NotCaptured,
            Value::Record { fields, .. } => fields.iter().any(|(_, field)| field.lacks_capture()),
            Value::List { items, .. } => items.iter().any(Value::lacks_capture),
            Value::Variant { payload: Some(inner), .. } | Value::Dynamic { value: inner, .. } => {
                inner.lacks_capture()
            }
            Value::Pointer { target: Pointee::Value(inner), .. } => {
                **inner == Value::Unavailable(Unavailable::NotCaptured)
            }
            _ => false,
        }
    }
}
