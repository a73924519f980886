//! Values as a recording stores them. Every name here is part of the format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::model::{Extent, Integer, ListKind, Pointee, Unavailable, Value};

/// The format has no case for a variable whose declaration has not been reached, only this reason.
pub const NOT_INITIALIZED: &str = "not yet initialized";

#[derive(Serialize, Deserialize)]
pub enum StoredValue {
    Integer(StoredInteger),
    Bool(bool),
    Char(StoredInteger),
    Float { value: f64, is_single: bool },
    Enum { name: Arc<str>, number: StoredInteger },
    Text { bytes: ByteBuf, extent: StoredExtent, address: Option<u64> },
    Pointer { address: u64, target: StoredPointee },
    Record { name: Option<Arc<str>>, fields: Vec<(Arc<str>, StoredValue)> },
    List { kind: StoredListKind, items: Vec<StoredValue>, extent: StoredExtent },
    Variant { name: Arc<str>, payload: Option<Box<StoredValue>> },
    Dynamic { type_name: Arc<str>, value: Box<StoredValue> },
    Nothing(Arc<str>),
    Unavailable(StoredReason),
    Written { text: Arc<str>, raw: Option<Box<StoredValue>> },
}

#[derive(Serialize, Deserialize)]
pub struct StoredInteger {
    bits: u128,
    size: u8,
    signed: bool,
}

#[derive(Serialize, Deserialize)]
pub enum StoredExtent {
    Whole,
    Cut(Option<u64>),
}

#[derive(Serialize, Deserialize)]
pub enum StoredPointee {
    NotFollowed,
    Value(Box<StoredValue>),
    Symbol(String),
    Cycle,
}

#[derive(Serialize, Deserialize)]
pub enum StoredListKind {
    Array,
    Tuple,
    Map,
}

#[derive(Serialize, Deserialize)]
pub enum StoredReason {
    Unreadable(u64),
    NotCaptured,
    Other(Arc<str>),
}

impl StoredInteger {
    fn of(Integer { bits, size, signed }: Integer) -> StoredInteger {
        StoredInteger { bits, size, signed }
    }

    fn restore(self) -> Integer {
        Integer { bits: self.bits, size: self.size, signed: self.signed }
    }
}

impl StoredExtent {
    fn of(extent: Extent) -> StoredExtent {
        match extent {
            Extent::Whole => StoredExtent::Whole,
            Extent::Cut(length) => StoredExtent::Cut(length),
        }
    }

    fn restore(self) -> Extent {
        match self {
            StoredExtent::Whole => Extent::Whole,
            StoredExtent::Cut(length) => Extent::Cut(length),
        }
    }
}

impl StoredValue {
    pub fn of(value: &Value) -> StoredValue {
        let boxed = |inner: &Value| Box::new(StoredValue::of(inner));
        match value {
            Value::Integer(number) => StoredValue::Integer(StoredInteger::of(*number)),
            Value::Bool(truth) => StoredValue::Bool(*truth),
            Value::Char(number) => StoredValue::Char(StoredInteger::of(*number)),
            &Value::Float { value, is_single } => StoredValue::Float { value, is_single },
            Value::Enum { name, number } => {
                StoredValue::Enum { name: name.clone(), number: StoredInteger::of(*number) }
            }
            Value::Text { bytes, extent, address } => StoredValue::Text {
                bytes: bytes.clone().into(),
                extent: StoredExtent::of(*extent),
                address: *address,
            },
            Value::Pointer { address, target } => StoredValue::Pointer {
                address: *address,
                target: match target {
                    Pointee::NotFollowed => StoredPointee::NotFollowed,
                    Pointee::Value(inner) => StoredPointee::Value(boxed(inner)),
                    Pointee::Symbol(name) => StoredPointee::Symbol(name.clone()),
                    Pointee::Cycle => StoredPointee::Cycle,
                },
            },
            Value::Record { name, fields } => StoredValue::Record {
                name: name.clone(),
                fields: fields
                    .iter()
                    .map(|(name, own)| (name.clone(), StoredValue::of(own)))
                    .collect(),
            },
            Value::List { kind, items, extent } => StoredValue::List {
                kind: match kind {
                    ListKind::Array => StoredListKind::Array,
                    ListKind::Tuple => StoredListKind::Tuple,
                    ListKind::Map => StoredListKind::Map,
                },
                items: items.iter().map(StoredValue::of).collect(),
                extent: StoredExtent::of(*extent),
            },
            Value::Variant { name, payload } => {
                StoredValue::Variant { name: name.clone(), payload: payload.as_deref().map(boxed) }
            }
            Value::Dynamic { type_name, value } => {
                StoredValue::Dynamic { type_name: type_name.clone(), value: boxed(value) }
            }
            Value::Written { text, raw } => {
                StoredValue::Written { text: text.clone(), raw: raw.as_deref().map(boxed) }
            }
            Value::Nothing(name) => StoredValue::Nothing(name.clone()),
            Value::Unavailable(why) => StoredValue::Unavailable(match why {
                Unavailable::Unreadable(address) => StoredReason::Unreadable(*address),
                Unavailable::NotCaptured => StoredReason::NotCaptured,
                Unavailable::NotInitialized => StoredReason::Other(NOT_INITIALIZED.into()),
                Unavailable::Other(why) => StoredReason::Other(why.clone()),
            }),
        }
    }

    pub fn restore(self) -> Value {
        let boxed = |inner: Box<StoredValue>| Box::new(inner.restore());
        match self {
            StoredValue::Integer(number) => Value::Integer(number.restore()),
            StoredValue::Bool(truth) => Value::Bool(truth),
            StoredValue::Char(number) => Value::Char(number.restore()),
            StoredValue::Float { value, is_single } => Value::Float { value, is_single },
            StoredValue::Enum { name, number } => Value::Enum { name, number: number.restore() },
            StoredValue::Text { bytes, extent, address } => {
                Value::Text { bytes: bytes.into_vec(), extent: extent.restore(), address }
            }
            StoredValue::Pointer { address, target } => Value::Pointer {
                address,
                target: match target {
                    StoredPointee::NotFollowed => Pointee::NotFollowed,
                    StoredPointee::Value(inner) => Pointee::Value(boxed(inner)),
                    StoredPointee::Symbol(name) => Pointee::Symbol(name),
                    StoredPointee::Cycle => Pointee::Cycle,
                },
            },
            StoredValue::Record { name, fields } => Value::Record {
                name,
                fields: fields.into_iter().map(|(name, own)| (name, own.restore())).collect(),
            },
            StoredValue::List { kind, items, extent } => Value::List {
                kind: match kind {
                    StoredListKind::Array => ListKind::Array,
                    StoredListKind::Tuple => ListKind::Tuple,
                    StoredListKind::Map => ListKind::Map,
                },
                items: items.into_iter().map(StoredValue::restore).collect(),
                extent: extent.restore(),
            },
            StoredValue::Variant { name, payload } => {
                Value::Variant { name, payload: payload.map(boxed) }
            }
            StoredValue::Dynamic { type_name, value } => {
                Value::Dynamic { type_name, value: boxed(value) }
            }
            StoredValue::Written { text, raw } => Value::Written { text, raw: raw.map(boxed) },
            StoredValue::Nothing(name) => Value::Nothing(name),
            StoredValue::Unavailable(why) => Value::Unavailable(match why {
                StoredReason::Unreadable(address) => Unavailable::Unreadable(address),
                StoredReason::NotCaptured => Unavailable::NotCaptured,
                StoredReason::Other(why) if &*why == NOT_INITIALIZED => Unavailable::NotInitialized,
                StoredReason::Other(why) => Unavailable::Other(why),
            }),
        }
    }
}
