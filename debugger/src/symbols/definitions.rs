//! From an address to its symbol, and from a name to its addresses.

use nsdb_dwarf::{FileAddress, Location, LocationExpr, Storage, SymbolKind, names};

use super::{Symbols, describe};
use crate::arch;
use crate::model::{Definition, DefinitionKind, Owner, SymbolInfo};
use crate::target::{Module, kernel};

impl Symbols<'_> {
    /// The symbol that holds an address of the process or, without one, of the program's file.
    pub fn symbol_at(&self, address: u64) -> Option<SymbolInfo> {
        if arch::is_kernel_address(address) {
            let label = kernel::label(address);
            let name = label.function.to_string();
            return Some(SymbolInfo { name, offset: label.offset?, section: None, module: None });
        }
        let in_file = || Some((self.target.modules().into_iter().next()?, FileAddress(address)));
        let (module, at) =
            self.target.last_space().map_or_else(in_file, |space| space.locate(address))?;
        let symbol = module.binary().symbol_at(at)?;
        Some(SymbolInfo {
            name: names::demangle(symbol.name).into_owned(),
            offset: at.0 - symbol.address.0,
            section: module.binary().elf().section_name_at(at).map(|name| name.to_string()),
            module: Some(module.file_name()),
        })
    }

    fn variable_in(&self, module: &Module, name: &str) -> Option<DefinitionKind> {
        let binary = module.binary();
        let described = binary.globals_named(name, None).into_iter().map(|(variable, _)| variable);
        let variable = described.chain(binary.symbol_variable(name)).next()?;
        let address = match variable.location {
            Location::Whole(Storage::Memory(LocationExpr::Address(address))) => Some(address),
            _ => {
                let mut symbols = binary.symbols().iter();
                symbols
                    .find(|own| own.name == name && own.kind == SymbolKind::Data)
                    .map(|own| own.address)
            }
        };
        Some(match address {
            Some(address) => DefinitionKind::Variable(Some(self.actual(module, address))),
            None => DefinitionKind::Elsewhere(describe(&variable.location)),
        })
    }

    /// The functions and variables that a name means: the program's, or else the kernel's.
    pub fn definitions(&self, name: &str) -> Vec<Definition> {
        let mut found = Vec::new();
        let modules = if name.starts_with("kernel:") { Vec::new() } else { self.target.modules() };
        for (index, module) in modules.iter().enumerate() {
            let binary = module.binary();
            if index > 0
                && !binary.elf().has_dwarf()
                && !binary.own_symbols().iter().any(|own| own.name == name)
            {
                continue;
            }
            let define = |name: &str, kind| Definition {
                name: name.into(),
                kind,
                owner: Owner::Module(module.file_name()),
            };
            for function in binary.functions_named(name) {
                let entry = self.actual(module, function.entry);
                found.push(match function.is_inlined {
                    true => define(&function.name, DefinitionKind::Inlined(entry)),
                    false => define(&function.name, DefinitionKind::Function(Some(entry))),
                });
            }
            found.extend(self.variable_in(module, name).map(|kind| define(name, kind)));
        }
        if found.is_empty() {
            let symbols = kernel::symbols(&|own| own == name.trim_start_matches("kernel:"));
            found.extend(symbols.into_iter().map(|symbol| {
                let address = Some(symbol.address).filter(|address| *address != 0);
                let kind = if symbol.is_code {
                    DefinitionKind::Function(address)
                } else {
                    DefinitionKind::Variable(address)
                };
                Definition { name: symbol.name, kind, owner: Owner::Kernel(symbol.module) }
            }));
        }
        found
    }
}
