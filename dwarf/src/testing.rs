//! What the unit tests share: types built by hand, and a machine to evaluate locations on.

use crate::arch::{Code, Text};
use crate::types::{Composite, Keyword, Kind, Member, MemberRole, Type};
use crate::{Location, LocationExpr, Operator, Storage};

pub const CFA: u64 = 0x7000_0000;
pub const BIAS: u64 = 0x5000_0000;
pub const THREAD_POINTER: u64 = 0x6000_0000;

/// What the register with this DWARF number holds.
pub const fn register(number: u64) -> u64 {
    0x1122_3344_5566_8800 + number * 0x1_0101
}

/// The word at an address.
pub const fn memory(address: u64) -> u64 {
    !address
}

pub fn hex(text: &str) -> &'static [u8] {
    text.split_whitespace()
        .map(|byte| u8::from_str_radix(byte, 16).unwrap())
        .collect::<Vec<_>>()
        .leak()
}

pub fn evaluate(expr: &LocationExpr) -> u64 {
    match expr {
        LocationExpr::Const(value) => *value,
        LocationExpr::Address(address) => BIAS + address.0,
        LocationExpr::Register(own) => register(own.0.into()),
        LocationExpr::Cfa => CFA,
        LocationExpr::ThreadPointer => THREAD_POINTER,
        LocationExpr::Load { address, size } => {
            memory(evaluate(address)) & (u64::MAX >> (64 - 8 * size))
        }
        LocationExpr::Binary(operator, a, b) => apply(*operator, evaluate(a), evaluate(b)),
        LocationExpr::Extend { value, bits, signed } => {
            let spare = u64::from(64 - bits);
            apply(Operator::ShiftRight { signed: *signed }, evaluate(value) << spare, spare)
        }
        LocationExpr::Select { condition, then, otherwise } => {
            evaluate(if evaluate(condition) != 0 { then } else { otherwise })
        }
        other => panic!("{other:?} has no value on this machine"),
    }
}

fn apply(operator: Operator, a: u64, b: u64) -> u64 {
    let widen = |value: u64, signed| if signed { i128::from(value as i64) } else { value.into() };
    match operator {
        Operator::Add => a.wrapping_add(b),
        Operator::Subtract => a.wrapping_sub(b),
        Operator::Multiply => a.wrapping_mul(b),
        Operator::Divide { signed } => (widen(a, signed) / widen(b, signed)) as u64,
        Operator::Remainder { signed } => (widen(a, signed) % widen(b, signed)) as u64,
        Operator::And => a & b,
        Operator::Or => a | b,
        Operator::Xor => a ^ b,
        Operator::ShiftLeft => a << b,
        Operator::ShiftRight { signed } => (widen(a, signed) >> b) as u64,
        Operator::Equal => (a == b).into(),
        Operator::Less { signed } => (widen(a, signed) < widen(b, signed)).into(),
    }
}

/// Locations as an ABI document would list them: `rdi rsi:xmm0 [cfa+8]`. Padding is `_`.
pub fn places(locations: &[Location]) -> String {
    fn address(expr: &LocationExpr) -> String {
        match expr {
            LocationExpr::Register(register) => register.to_string(),
            LocationExpr::Load { address: inner, .. } => format!("[{}]", address(inner)),
            other => format!("cfa+{}", evaluate(other) - CFA),
        }
    }
    let storage = |storage: &Storage| match storage {
        Storage::Value(expr) => address(expr),
        Storage::Memory(expr) => format!("[{}]", address(expr)),
        Storage::Unavailable(crate::Unavailable::InRegister(register)) => register.to_string(),
        Storage::Bytes(_) => "_".into(),
        _ => "?".into(),
    };
    let place = |location: &Location| {
        location.storages().into_iter().map(storage).collect::<Vec<_>>().join(":")
    };
    locations.iter().map(place).collect::<Vec<_>>().join(" ")
}

pub fn int(size: u64) -> Type {
    Type::integer(size, true)
}

pub fn field(ty: Type, offset: u64) -> Member {
    Member { name: None, ty, bit_offset: offset * 8, bit_size: None, role: MemberRole::Field }
}

pub fn composite(size: u64, composite: Composite) -> Type {
    Type::plain(None, Some(size), Kind::Composite(composite.aligned()))
}

/// A struct with each member at its natural alignment.
pub fn structure(types: &[Type]) -> Type {
    let mut end = 0u64;
    let place = |ty: &Type| {
        let offset = end.next_multiple_of(ty.alignment());
        end = offset + ty.size.unwrap();
        field(ty.clone(), offset)
    };
    let members = types.iter().map(place).collect();
    let alignment = types.iter().map(Type::alignment).max().unwrap_or(1);
    composite(end.next_multiple_of(alignment), Composite { members, ..Composite::default() })
}

pub fn union(types: &[Type]) -> Type {
    let members = types.iter().map(|ty| field(ty.clone(), 0)).collect();
    let size = types.iter().filter_map(|ty| ty.size).max().unwrap();
    composite(size, Composite { keyword: Keyword::Union, members, ..Composite::default() })
}

/// Machine code that begins at `Bytes::START`.
pub struct Bytes(pub &'static [u8]);

impl Bytes {
    pub const START: u64 = 0x1000;

    /// The first `size` bytes, as a function.
    pub fn function(&self, size: usize) -> Code {
        let parts = std::iter::once(Bytes::START..Bytes::START + size as u64).collect();
        Code::decode(self, parts, &[], false)
    }
}

impl Text for Bytes {
    fn bytes_from(&self, address: u64) -> &'static [u8] {
        self.0.get(address.wrapping_sub(Bytes::START) as usize..).unwrap_or_default()
    }
}

pub fn function(instructions: &[&str]) -> Code {
    let bytes = hex(&instructions.join(" "));
    Bytes(bytes).function(bytes.len())
}
