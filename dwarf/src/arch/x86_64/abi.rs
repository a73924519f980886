//! The System V calling convention: where arguments are at entry, and results at return.

use super::Register;
use crate::types::{Copying, Kind, Type};
use crate::{Location, LocationExpr, Piece, Storage, Unavailable};

const INTEGER_ARGUMENTS: [Register; 6] =
    [Register::RDI, Register::RSI, Register::RDX, Register::RCX, Register(8), Register(9)];
const VECTOR_ARGUMENTS: u16 = 8;
const UNKNOWN: Unavailable = Unavailable::Other("its place in the call is unknown");

pub struct CallLayout {
    /// Valid at the function's first instruction.
    pub parameters: Vec<Location>,
    /// Valid at a `ret`.
    pub results: Vec<Location>,
}

/// The class of one eightbyte. Of two that share it, the greater wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Padding,
    Vector,
    Integer,
    X87,
}

enum Passing {
    Eightbytes(Vec<Class>),
    Memory,
    HiddenPointer,
    Unknown,
}

/// Marks the eightbytes that `ty` covers; `None` if it is misaligned, as in a packed struct.
fn mark(ty: &Type, offset: u64, classes: &mut [Class], budget: &mut usize) -> Option<()> {
    *budget = budget.checked_sub(1)?;
    let mut set = |bytes: std::ops::Range<u64>, class: Class| {
        let slots =
            classes.iter_mut().take(bytes.end.div_ceil(8) as usize).skip(bytes.start as usize / 8);
        slots.for_each(|slot| *slot = class.max(*slot));
    };
    let ty = ty.resolved();
    let size = ty.size.unwrap_or(0).min(16);
    match &ty.kind {
        Kind::Array { element, .. } => {
            let step = element.size.unwrap_or(1).clamp(1, 16) as usize;
            (0..size)
                .step_by(step)
                .try_for_each(|at| mark(element, offset + at, classes, budget))?;
        }
        Kind::Composite(composite) => {
            for member in &composite.members {
                let start = offset + member.bit_offset / 8;
                match member.bit_size {
                    Some(_) => mark(&Type::char(), start, classes, budget)?,
                    None => mark(&member.ty, start, classes, budget)?,
                }
            }
        }
        _ if !offset.is_multiple_of(ty.alignment().min(8)) => return None,
        Kind::Float if ty.name.as_deref() == Some("long double") => {
            set(offset..offset + size, Class::X87)
        }
        Kind::Float | Kind::Complex => set(offset..offset + size, Class::Vector),
        _ => set(offset..offset + size, Class::Integer),
    }
    Some(())
}

fn passing(ty: &Type) -> Passing {
    let copying = ty.composite().map_or(Copying::Trivial, |composite| composite.copying);
    match ty.size {
        _ if copying == Copying::NonTrivial => Passing::HiddenPointer,
        _ if copying == Copying::Unknown => Passing::Unknown,
        // An array passed by value is a SIMD vector, whose place depends on compiler flags.
        _ if matches!(ty.resolved().kind, Kind::Array { .. }) => Passing::Unknown,
        None => Passing::Unknown,
        Some(17..) => Passing::Memory,
        Some(size) => {
            let mut classes = vec![Class::Padding; size.div_ceil(8) as usize];
            match mark(ty, 0, &mut classes, &mut 1000) {
                Some(()) => Passing::Eightbytes(classes),
                None => Passing::Memory,
            }
        }
    }
}

fn in_registers(
    classes: &[Class],
    integers: &mut dyn Iterator<Item = Register>,
    vectors: &mut u16,
) -> Location {
    let mut storages: Vec<Storage> = Vec::new();
    for class in classes {
        storages.push(match class {
            Class::Padding => Storage::Bytes(vec![0; 8]),
            Class::Integer => integers.next().map_or(Storage::Unavailable(UNKNOWN), |r| {
                Storage::Value(LocationExpr::Register(r))
            }),
            Class::X87 => Storage::Unavailable(Unavailable::InRegister(Register::ST0)),
            Class::Vector => {
                *vectors += 1;
                Storage::Unavailable(Unavailable::InRegister(Register(
                    Register::XMM0.0 + *vectors - 1,
                )))
            }
        });
    }
    match <[Storage; 1]>::try_from(storages) {
        Ok([only]) => Location::Whole(only),
        Err(many) => Location::Pieces(
            many.into_iter().map(|storage| Piece { storage, bit_offset: 0, bits: 64 }).collect(),
        ),
    }
}

/// Where the integer argument with this zero-based index is at entry, if all are integers.
pub fn integer_argument(index: usize) -> LocationExpr {
    match INTEGER_ARGUMENTS.get(index) {
        Some(register) => LocationExpr::Register(*register),
        None => LocationExpr::Cfa.offset(8 * (index - INTEGER_ARGUMENTS.len()) as i64).load(8),
    }
}

pub fn system_v(parameters: &[Type], returns: &Type) -> CallLayout {
    let mut integers = INTEGER_ARGUMENTS.into_iter();
    let mut is_lost = false;
    let result = match passing(returns) {
        _ if returns.is_void() => None,
        Passing::Eightbytes(classes) => {
            Some(in_registers(&classes, &mut [Register::RAX, Register::RDX].into_iter(), &mut 0))
        }
        Passing::Memory if matches!(returns.resolved().kind, Kind::Complex) => {
            Some(Location::unavailable(Unavailable::InRegister(Register::ST0)))
        }
        Passing::Memory | Passing::HiddenPointer => {
            integers.next();
            Some(Location::Whole(Storage::Memory(LocationExpr::Register(Register::RAX))))
        }
        Passing::Unknown => {
            is_lost = true;
            Some(Location::unavailable(UNKNOWN))
        }
    };

    let (mut vectors, mut stack) = (0, 0u64);
    let mut on_stack = |size: u64, alignment: u64| {
        let start = stack.next_multiple_of(alignment.max(8));
        stack = start + size.min(1 << 32);
        LocationExpr::Cfa.offset(start as i64)
    };
    let mut place = |ty: &Type| {
        let count = |classes: &[Class], class| classes.iter().filter(|own| **own == class).count();
        let passing = passing(ty);
        is_lost |= matches!(passing, Passing::Unknown);
        Location::Whole(Storage::Memory(match passing {
            _ if is_lost => return Location::unavailable(UNKNOWN),
            Passing::HiddenPointer => {
                integers.next().map_or_else(|| on_stack(8, 8).load(8), LocationExpr::Register)
            }
            Passing::Eightbytes(classes)
                if !classes.contains(&Class::X87)
                    && count(&classes, Class::Integer) <= integers.len()
                    && vectors + count(&classes, Class::Vector) as u16 <= VECTOR_ARGUMENTS =>
            {
                return in_registers(&classes, &mut integers, &mut vectors);
            }
            _ => on_stack(ty.size.unwrap_or(0), ty.alignment()),
        }))
    };
    CallLayout {
        parameters: parameters.iter().map(&mut place).collect(),
        results: result.into_iter().collect(),
    }
}
