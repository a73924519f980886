//! Microsoft's x64 convention, which `__attribute__((ms_abi))` selects.

use super::{CallLayout, UNKNOWN, in_vector_register};
use crate::register::Register;
use crate::types::{Copying, Representation, Type};
use crate::{Location, LocationExpr, Storage};

const INTEGER_ARGUMENTS: [Register; 4] = [Register::RCX, Register::RDX, Register(8), Register(9)];

/// How many bytes of the stack belong to the arguments that are in registers.
pub(crate) const WIN64_HOMES: i64 = 32;

/// The word of the stack that belongs to an argument, even one that is passed in a register.
pub(crate) fn win64_home(index: usize) -> LocationExpr {
    LocationExpr::Cfa.offset(8 * index as i64)
}

fn is_by_value(ty: &Type) -> Option<bool> {
    match ty.composite().map_or(Copying::Trivial, |composite| composite.copying) {
        _ if !matches!(ty.representation(), Representation::Plain) => None,
        Copying::Trivial => Some(matches!(ty.size?, 1 | 2 | 4 | 8)),
        Copying::NonTrivial => Some(false),
        Copying::Unknown => None,
    }
}

pub(crate) fn win64(parameters: &[Type], returns: &Type) -> CallLayout {
    let unknown = || Location::unavailable(UNKNOWN);
    let rax = LocationExpr::Register(Register::RAX);
    // With the result goes the position of the first argument, which a hidden pointer shifts.
    let (result, first) = match is_by_value(returns) {
        _ if returns.is_void() => (None, Some(0)),
        Some(true) if returns.is_float() => (Some(Location::Whole(in_vector_register(0))), Some(0)),
        Some(true) => (Some(Location::Whole(Storage::Value(rax))), Some(0)),
        Some(false) if returns.composite().is_some() => {
            (Some(Location::Whole(Storage::Memory(rax))), Some(1))
        }
        _ => (Some(unknown()), None),
    };
    let place = |index: usize, ty: &Type| {
        let index = first? + index;
        let register = INTEGER_ARGUMENTS.get(index).copied().map(LocationExpr::Register);
        Some(Location::Whole(match (is_by_value(ty)?, register) {
            (true, Some(_)) if ty.is_float() => in_vector_register(index as u16),
            (true, Some(register)) => Storage::Value(register),
            (true, None) => Storage::Memory(win64_home(index)),
            (false, register) => Storage::Memory(register.unwrap_or(win64_home(index).load(8))),
        }))
    };
    let places =
        parameters.iter().enumerate().map(|(index, ty)| place(index, ty).unwrap_or_else(unknown));
    CallLayout { parameters: places.collect(), results: result.into_iter().collect() }
}
