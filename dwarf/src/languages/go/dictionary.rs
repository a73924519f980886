//! Where a generic function is given the dictionary that has its type arguments.

use super::{is_result, stated_at_entry};
use crate::info::Die;
use crate::languages::parameters_of;
use crate::types::{Language, Type};
use crate::{Function, LocationExpr, Storage, arch};

impl Function {
    /// For a generic Go function, the dictionary's address at the entry. Where the debug
    /// information has a place for it, that is a spill slot which may never have been written.
    pub fn go_dictionary(&self) -> Option<LocationExpr> {
        let die = self
            .die
            .as_ref()
            .filter(|die| die.unit.language == Language::Go && !self.is_inlined)?;
        let word = Type::void().pointer_to();
        let places = arch::go_layout(&[word.clone(), word], &[]).parameters;
        let position = if self.name.ends_with(']') {
            0
        } else {
            // It follows a pointer receiver. Up to Go 1.19 it came first, and is then not found.
            let (_, method) = self.name.rsplit_once("]).").filter(|_| self.name.contains(".(*"))?;
            let is_own = |own: &Die| !is_result(own) && own.name().as_deref() != Some(".dict");
            let first =
                parameters_of(die).into_iter().find(is_own).filter(|_| !method.contains('.'))?;
            (places.first()?.storages() == stated_at_entry(&first, self).storages()).then_some(1)?
        };
        match places.get(position)?.storages().first()? {
            Storage::Value(register) => Some(register.clone()),
            _ => None,
        }
    }
}
