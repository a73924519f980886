//! What can be relied on in rustc's output, whose calling convention is unspecified.

use gimli::constants as dw;

use crate::arch::Register;
use crate::info::{Die, Evaluator, Unit};
use crate::languages::parameters_of;
use crate::types::{Language, Type};
use crate::{Location, LocationExpr, Piece, Storage};

/// Whether the register holds all of the value, or a pointer that is certain to be its address.
pub(crate) fn is_plain_scalar(ty: &Type) -> bool {
    (ty.signedness().is_some() || ty.is_pointer() || ty.is_float())
        && ty.size.is_some_and(|size| size <= 8)
}

/// Whether the function has only plain scalars, which rustc passes as C does.
pub(crate) fn is_called_like_c(function: &Die) -> bool {
    parameters_of(function).iter().all(|parameter| is_plain_scalar(&parameter.ty()))
        && (function.ty().is_void() || is_plain_scalar(&function.ty()))
}

/// The registers of a small Rust value, for the shapes that rustc has always returned one way: a
/// wrapper around one scalar, a pair of scalars, and an enum that is a pointer or nothing.
pub(crate) fn result_registers(ty: &Type) -> Option<Location> {
    fn words(ty: &Type, offset: u64, found: &mut Vec<(u64, u64)>) -> Option<()> {
        let Some(composite) = ty.composite() else {
            let size = ty.size.filter(|_| is_plain_scalar(ty) && !ty.is_float())?;
            found.push((offset, size));
            return Some(());
        };
        let variants = composite
            .variants
            .iter()
            .flat_map(|v| v.discriminant.iter().chain(v.cases.iter().map(|(_, case)| case)));
        let members =
            composite.members.iter().chain(variants).filter(|member| member.ty.size != Some(0));
        members
            .take(64)
            .try_for_each(|member| words(&member.ty, offset + member.bit_offset / 8, found))
    }
    let [first_result, second_result] = Register::RESULTS;
    let mut scalars = Vec::new();
    words(ty, 0, &mut scalars)?;
    scalars.sort_unstable();
    scalars.dedup();
    let piece = |register, bytes: u64| Piece {
        storage: Storage::Value(LocationExpr::Register(register)),
        bit_offset: 0,
        bits: bytes * 8,
    };
    match scalars[..] {
        [(0, size)] if Some(size) == ty.size => {
            Some(Location::Whole(Storage::Value(LocationExpr::Register(first_result))))
        }
        // A single byte may be a `bool`, of which only one bit is returned.
        [(0, first @ 2..), (offset, second @ 2..)]
            if offset == first.max(second) && ty.size == Some(2 * offset) =>
        {
            Some(Location::Pieces(vec![piece(first_result, offset), piece(second_result, offset)]))
        }
        _ => None,
    }
}

/// rustc does not record its flags, and an argument that is passed by address has no slot.
pub(crate) fn is_unoptimized(function: &Die, variables: &[Die], are_in_slots: bool) -> bool {
    let is_located = |variable: &Die| variable.own(dw::DW_AT_location).is_some();
    !function.parameters().is_empty()
        && (are_in_slots
            || (variables.iter().all(is_located) && !has_register_parameters(function.unit)))
}

/// Whether some parameter is described as being in a register, which unoptimized code never does.
fn has_register_parameters(unit: &'static Unit) -> bool {
    const SAMPLE: usize = 200;
    let has_one = |(start, function): (u64, Option<Die>)| {
        let evaluator = Evaluator::new(unit, start, Ok(LocationExpr::Cfa));
        function.iter().flat_map(Die::parameters).any(|parameter| {
            matches!(
                evaluator.variable(&parameter),
                Location::Whole(Storage::Value(LocationExpr::Register(_))) | Location::Pieces(_)
            )
        })
    };
    *unit.has_register_parameters.get_or_init(|| unit.function_starts().take(SAMPLE).any(has_one))
}

/// A pair that fits one register travels in one from an `extern "C"` function, or when it is wrapped
/// with another alignment. The debug information need not show either.
pub(crate) fn may_be_one_register(ty: &Type, location: &Location) -> bool {
    matches!(location, Location::Pieces(_)) && ty.size.is_some_and(|size| size <= 8)
}

/// Below `-C debuginfo=2`, a function has no entry, or looks as if it took and returned nothing.
pub(crate) fn lacks_types(unit: &Unit, function: Option<&Die>) -> bool {
    let mut origins = function.into_iter().flat_map(Die::origin_chain);
    unit.language == Language::Rust && !unit.has_types() && origins.all(|die| !die.unit.has_types())
}
