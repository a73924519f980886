//! What is particular to a source language: its containers and its runtime, a folder for each.
//!
//! A view is found by the type's name and built from its members, so offsets come from the debug
//! information. Where a member is missing there is no view, and the raw fields are shown.

mod cpp;
mod dynamic;
pub mod go;
mod notations;
mod rust;
#[cfg(test)]
mod tests;
mod view;
mod wide;

use nsdb_dwarf::types::Language;
use nsdb_ebpf::plan::{Expr, Vars};

pub use self::dynamic::{Candidate, DynamicTypes, Erased, Subtypes};
pub use self::view::{Channel, Notation, Payload, Unforeseen, View, Walk};
pub use self::wide::{WideText, code_units, decode_wide, is_wide_character};
use crate::operand::Operand;

/// The operand as its language's programmers think of it, if it is one of their containers.
pub fn view(operand: &Operand, subtypes: Subtypes, vars: &mut Vars) -> Option<View> {
    match operand.ty.resolved().language {
        Language::Cpp => cpp::view(operand, vars),
        Language::Rust => rust::view(operand, subtypes, vars),
        Language::Go => go::view(operand, subtypes, vars),
        Language::C | Language::Assembly => None,
    }
}

/// How the operand is written, if it is a time, a duration or a network address.
pub fn notation(operand: &Operand) -> Option<Notation> {
    match operand.ty.resolved().language {
        Language::Rust => rust::notation(operand),
        Language::Go => go::notation(operand),
        _ => None,
    }
}

/// The operand in nanoseconds, if it is a struct that holds a duration.
pub fn nanoseconds(operand: &Operand) -> Option<Expr> {
    match operand.ty.resolved().language {
        Language::Cpp => cpp::nanoseconds(operand),
        Language::Rust => rust::nanoseconds(operand),
        _ => None,
    }
}

/// The operand's table and data, if it is an interface or a trait object.
pub fn erased(operand: &Operand) -> Option<Erased> {
    match operand.ty.resolved().language {
        Language::Rust => Some(rust::trait_object(operand)?.0),
        Language::Go => go::interface(operand),
        _ => None,
    }
}

/// Whether the language reaches a container through a pointer to it without a word.
pub fn dereferences_implicitly(language: Language) -> bool {
    matches!(language, Language::Rust | Language::Go)
}
