//! What is particular to one source language, a folder each.

mod cpp;
pub(crate) mod go;
mod marked_types;
pub(crate) mod rust;

use crate::info::Die;
use crate::types::{Language, Type};
use crate::{Binary, DynamicType};

/// Each candidate for a dynamic type costs a branch in the probe and a search of the index.
const MAX_CANDIDATES: usize = 32;

/// A function's parameters in order, among them those that the compiler removed.
pub(crate) fn parameters_of(function: &Die) -> Vec<Die> {
    let mut parameters = function.completed(Die::parameters);
    if function.unit.language == Language::Go {
        go::drop_repeats(&mut parameters);
    }
    parameters
}

impl Binary {
    /// The types that can stand behind a C++ base class, a Go interface or a Rust trait object.
    pub fn dynamic_types(&self, ty: &Type) -> Vec<DynamicType> {
        let mut found = match (ty.language, &ty.name) {
            (Language::Go, Some(interface)) => self.implementers(interface),
            (Language::Rust, Some(object)) => rust::implementers(self, object),
            (_, Some(base)) => self.derived_classes(base),
            _ => Vec::new(),
        };
        found.truncate(MAX_CANDIDATES);
        found
    }
}
