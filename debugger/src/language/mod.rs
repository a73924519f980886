//! What is particular to a source language: its containers and its runtime, a folder for each.
//!
//! A view is found by the type's name and built from its members, so offsets come from the debug
//! information. Where a member is missing there is no view, and the raw fields are shown.

mod cpp;
pub mod go;
mod rust;
#[cfg(test)]
mod tests;
mod view;
mod wide;

use nsdb_dwarf::types::Language;
use nsdb_ebpf::plan::Vars;

pub use self::view::{Candidate, Payload, Subtypes, View, Walk};
pub use self::wide::{WideText, code_units, decode_wide, is_wide_character};
use crate::operand::Operand;

/// The operand as its language's programmers think of it, if it is one of their containers.
pub fn view(operand: &Operand, subtypes: Subtypes, vars: &mut Vars) -> Option<View> {
    match operand.ty.resolved().language {
        Language::Cpp => cpp::view(operand, vars),
        Language::Rust => rust::view(operand, vars),
        Language::Go => go::view(operand, subtypes, vars),
        Language::C | Language::Assembly => None,
    }
}

/// Whether the language reaches a container through a pointer to it without a word.
pub fn dereferences_implicitly(language: Language) -> bool {
    matches!(language, Language::Rust | Language::Go)
}
