//! Go, and where its debug information cannot be taken at its word.

mod dictionary;
mod interfaces;
mod pieces;
mod results;
mod signature;

use gimli::constants as dw;

pub(crate) use interfaces::descriptors;
pub(crate) use pieces::is_scalar;
pub(crate) use results::tuple;

use crate::info::{Die, Evaluator};
use crate::types::Language;
use crate::{Function, Location, LocationExpr, SourceLine};

/// Go lists its results among the parameters.
pub(crate) fn is_result(parameter: &Die) -> bool {
    parameter.unit.language == Language::Go && parameter.flag(dw::DW_AT_variable_parameter)
}

/// A function that defers a call has some of its results listed twice.
pub(crate) fn drop_repeats(parameters: &mut Vec<Die>) {
    let mut seen = std::collections::HashSet::new();
    parameters.retain(|own| own.name().is_none_or(|name| name == "_" || seen.insert(name)));
}

/// A parameter that escapes is copied to the heap, and from then on its name means the copy.
pub(crate) fn copied_parameter(local: &Die, parameters: &[Die]) -> Option<String> {
    let name = local.name()?.strip_prefix('&')?.to_string();
    let line = |die: &Die| die.number(dw::DW_AT_decl_line);
    let is_original = |own: &Die| own.name().as_ref() == Some(&name) && line(own) == line(local);
    parameters.iter().any(is_original).then_some(name)
}

/// A local is listed wherever the value is that it will start with, even above its declaration.
pub(crate) fn is_undeclared(local: &Die, here: Option<&SourceLine>) -> bool {
    let declared =
        local.number(dw::DW_AT_decl_line).filter(|_| local.unit.language == Language::Go);
    declared.zip(here).is_some_and(|(line, here)| u64::from(here.line) < line)
}

pub(crate) fn stated_at_entry(variable: &Die, function: &Function) -> Location {
    Evaluator::new(variable.unit, function.entry.0, Ok(LocationExpr::Cfa)).variable(variable)
}

/// What an entry in a variable's location list means.
pub(crate) fn corrected(location: Location, variable: &Die, function: &Function) -> Location {
    let is_ever_split = matches!(stated_at_entry(variable, function), Location::Pieces(_));
    pieces::corrected(location, &variable.ty(), is_ever_split)
}
