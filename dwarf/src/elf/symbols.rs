//! Symbol tables, merged and sorted by address.

use object::read::elf::ElfSymbol64;
use object::{LittleEndian, Object, ObjectSymbol, elf};

use super::Elf;
use crate::FileAddress;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Symbol {
    /// Mangled, without a version suffix.
    pub name: &'static str,
    /// For a thread-local variable, the offset in the block.
    pub address: FileAddress,
    pub size: u64,
    pub kind: SymbolKind,
    pub global: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SymbolKind {
    Function,
    /// An IFUNC: the address is that of the resolver which picks the implementation.
    Resolver,
    Data,
    ThreadLocal,
}

impl Symbol {
    pub fn is_code(&self) -> bool {
        matches!(self.kind, SymbolKind::Function | SymbolKind::Resolver)
    }

    fn read(symbol: ElfSymbol64<'static, '_, LittleEndian>) -> Option<Symbol> {
        let kind = match symbol.elf_symbol().st_type() {
            elf::STT_FUNC => SymbolKind::Function,
            elf::STT_GNU_IFUNC => SymbolKind::Resolver,
            elf::STT_OBJECT => SymbolKind::Data,
            elf::STT_TLS => SymbolKind::ThreadLocal,
            _ => return None,
        };
        symbol.section_index()?;
        let name = symbol.name().ok()?.split('@').next().filter(|name| !name.is_empty())?;
        let address = FileAddress(symbol.address());
        Some(Symbol { name, address, size: symbol.size(), kind, global: symbol.is_global() })
    }
}

impl Elf {
    /// Whether the symbols of `static` objects are still there, each after that of its source file.
    pub(crate) fn has_static_symbols(&self) -> bool {
        let mut is_in_file = false;
        self.file.symbols().filter(|symbol| symbol.is_local()).any(|symbol| {
            if symbol.elf_symbol().st_type() == elf::STT_FILE {
                is_in_file = symbol.name().is_ok_and(|name| !name.is_empty());
            }
            is_in_file && Symbol::read(symbol).is_some()
        })
    }
}

pub(crate) struct Symbols(Vec<Symbol>);

impl Symbols {
    pub fn of<'a>(files: impl IntoIterator<Item = &'a Elf>) -> Symbols {
        Symbols::with(files, Vec::new())
    }

    /// As `of`, along with symbols from elsewhere.
    pub fn with<'a>(files: impl IntoIterator<Item = &'a Elf>, mut all: Vec<Symbol>) -> Symbols {
        let listed = |elf: &'a Elf| elf.file.symbols().chain(elf.file.dynamic_symbols());
        all.extend(files.into_iter().flat_map(listed).filter_map(Symbol::read));
        // Of several names for one address, the one that people write comes first.
        all.sort_unstable_by_key(|s| {
            (s.address, !s.global, s.name.starts_with('_'), s.name.len(), s.name)
        });
        all.dedup();
        Symbols(all)
    }

    pub fn all(&self) -> &[Symbol] {
        &self.0
    }

    pub fn starting_at(&self, address: FileAddress) -> impl Iterator<Item = &Symbol> {
        let first = self.0.partition_point(|symbol| symbol.address < address);
        let same = self.0[first..].iter().take_while(move |symbol| symbol.address == address);
        same.filter(|symbol| symbol.kind != SymbolKind::ThreadLocal)
    }

    pub fn containing(&self, address: FileAddress) -> Option<&Symbol> {
        // Unsized labels and nested symbols can stand between an address and its owner.
        const LOOK_BACK: usize = 32;
        let end = self.0.partition_point(|symbol| symbol.address <= address);
        let holds = |symbol: &&Symbol| {
            symbol.kind != SymbolKind::ThreadLocal
                && address.0 - symbol.address.0 < symbol.size.max(1)
        };
        let nearest = self.0[..end].iter().rev().take(LOOK_BACK).find(holds)?;
        self.starting_at(nearest.address).find(holds)
    }
}
