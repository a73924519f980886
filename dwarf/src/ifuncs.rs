//! What an IFUNC resolver can choose.

use crate::{Binary, FileAddress, Function, SymbolKind};

/// The functions that calls of an IFUNC may run.
#[non_exhaustive]
pub struct Choices {
    /// Those in its own binary.
    pub entries: Vec<FileAddress>,
    /// Whether it is known to choose nothing else.
    pub is_complete: bool,
    /// Whether it looks for a function of the vDSO.
    pub prefers_vdso: bool,
}

impl Binary {
    pub fn choices(&'static self, resolver: FileAddress) -> Choices {
        let mut choices = Choices { entries: Vec::new(), is_complete: false, prefers_vdso: false };
        let Ok(code) = self.code_at(resolver) else { return choices };
        let is_function = |at: &FileAddress| self.code_at(*at).is_ok_and(|code| code.entry == at.0);
        let sources = code.result_sources();
        let in_slot = |slot: &u64| {
            let (name, _) =
                self.relocations().symbol_slots.iter().find(|(_, own)| own.0 == *slot)?;
            let mut symbols = self.own_symbols().iter();
            Some(symbols.find(|own| own.name == *name && own.kind == SymbolKind::Function)?.address)
        };
        let direct =
            sources.addresses.iter().filter(|at| **at != 0).map(|at| Some(FileAddress(*at)));
        let known: Vec<_> = direct.chain(sources.slots.iter().map(in_slot)).collect();
        choices.is_complete =
            !sources.is_open && known.iter().all(|at| at.as_ref().is_some_and(is_function));
        choices.entries.extend(known.into_iter().flatten());
        if !choices.is_complete {
            // It may choose in a way that was not followed, or from a table.
            for address in code.loaded_addresses().chain(sources.slots).map(FileAddress) {
                let table = self.symbol_at(address).filter(|own| own.kind == SymbolKind::Data);
                let pointers =
                    |table: &crate::Symbol| self.elf().pointers_in(table.address, table.size);
                choices.entries.extend(table.into_iter().flat_map(pointers).chain([address]));
                choices.prefers_vdso |=
                    self.elf().bytes_at(address).is_some_and(|text| text.starts_with(b"__vdso_"));
            }
        }
        choices.entries.retain(is_function);
        choices.entries.sort_unstable();
        choices.entries.dedup();
        choices
    }

    /// The functions among which the IFUNC resolver `resolver` chooses.
    pub fn implementations(&'static self, resolver: &Function) -> Vec<FileAddress> {
        self.choices(resolver.entry).entries
    }

    /// The implementation at `entry`, under the name of the IFUNC that leads to it.
    pub fn implementation(&self, resolver: &Function, entry: FileAddress) -> Function {
        let die = self
            .function_at(entry)
            .filter(|function| function.entry == entry)
            .and_then(|function| function.die);
        Function { entry, is_inlined: false, is_resolver: false, die, ..resolver.clone() }
    }
}
