//! What can be relied on in rustc's output, whose calling convention is unspecified.

mod results;
mod vtables;

pub(crate) use results::result_registers;
pub(crate) use vtables::{implementers, vtables};

use gimli::constants as dw;

use crate::info::{Die, Evaluator, Unit};
use crate::languages::parameters_of;
use crate::types::{Language, Type};
use crate::{Location, LocationExpr, Storage};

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

/// The most words that an argument of this type takes in rustc's own convention.
pub(crate) fn most_words(ty: &Type) -> usize {
    match ty.size.unwrap_or(0) {
        0 => 0,
        _ if is_plain_scalar(ty) => 1,
        2..=16 => 2,
        // A pair with a 128-bit integer, and the padding that aligns one on the stack.
        32 if ty.alignment() == 16 => 5,
        _ => 1,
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

/// Below `-C debuginfo=2`, a function has no entry, or looks as if it took and returned nothing.
pub(crate) fn lacks_types(unit: &Unit, function: Option<&Die>) -> bool {
    let mut origins = function.into_iter().flat_map(Die::origin_chain);
    unit.language == Language::Rust && !unit.has_types() && origins.all(|die| !die.unit.has_types())
}
