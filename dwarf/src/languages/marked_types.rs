//! The types that a table marks at run time: a Go type descriptor, or a Rust vtable.

use super::{go, rust};
use crate::dynamic_type::MarkedType;
use crate::types::Type;
use crate::{Binary, DynamicType, FileAddress};

impl Binary {
    pub(crate) fn marked_types(&self) -> &[MarkedType] {
        self.marked_types.get_or_init(|| {
            let mut all = if self.is_go() { go::descriptors(self) } else { rust::vtables(self) };
            all.sort_by_key(|marked| marked.table);
            all
        })
    }

    /// The type whose Go descriptor or Rust vtable is at this address.
    pub fn type_marked_by(&self, table: FileAddress) -> Option<Type> {
        let all = self.marked_types();
        let at = all.binary_search_by_key(&table, |marked| marked.table).ok()?;
        Some(all[at].die.as_type())
    }

    /// Each type with such a table whose name, or whose vtable's name, `wanted` accepts.
    pub fn types_with_tables(&self, wanted: &dyn Fn(&str) -> bool) -> Vec<DynamicType> {
        let named = self.marked_types().iter().filter(|marked| wanted(marked.name));
        named.map(MarkedType::described).collect()
    }
}
