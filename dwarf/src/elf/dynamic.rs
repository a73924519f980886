//! What the dynamic linker reads: dependencies, initializers and relocations.

use object::read::elf::{Dyn, ProgramHeader, SectionHeader};
use object::{
    Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, RelocationFlags, RelocationTarget, elf,
};

use super::{Elf, LE};
use crate::FileAddress;
use crate::arch::linking;

#[derive(Default)]
pub struct Dynamic {
    pub soname: Option<String>,
    pub needed: Vec<String>,
    pub rpath: Option<String>,
    pub runpath: Option<String>,
    /// Whether this is a program rather than a library.
    pub is_executable: bool,
    init: Option<u64>,
    init_array: Option<u64>,
}

/// The slots that the dynamic linker fills in, by what it puts there.
#[derive(Default)]
pub(crate) struct Relocations {
    /// The address of a named variable or function.
    pub symbol_slots: Vec<(&'static str, FileAddress)>,
    /// The names whose address goes into a variable.
    pub pointed_to: Vec<&'static str>,
    /// The result of the IFUNC resolver at an address.
    pub resolver_slots: Vec<(FileAddress, FileAddress)>,
    /// The distance from the thread pointer to this offset in the thread-local block.
    pub tls_distance_slot: Option<(u64, FileAddress)>,
    /// This binary's index in each thread's vector of thread-local blocks.
    pub tls_module_slot: Option<FileAddress>,
}

impl Elf {
    pub fn dynamic(&self) -> Dynamic {
        let entries = self.header(elf::PT_DYNAMIC).and_then(|h| h.dynamic(LE, self.data).ok()?);
        let entries = entries.unwrap_or_default();
        let values = |tag| entries.iter().filter(move |e| e.d_tag(LE) == tag).map(|e| e.d_val(LE));
        let table = values(elf::DT_STRTAB).next().and_then(|at| self.bytes_at(FileAddress(at)));
        let strings = |tag| {
            values(tag).filter_map(|offset| {
                let text = table?.get(offset as usize..)?.split(|byte| *byte == 0).next()?;
                Some(String::from_utf8_lossy(text).into_owned())
            })
        };
        Dynamic {
            soname: strings(elf::DT_SONAME).next(),
            needed: strings(elf::DT_NEEDED).collect(),
            rpath: strings(elf::DT_RPATH).next(),
            runpath: strings(elf::DT_RUNPATH).next(),
            is_executable: !self.is_position_independent()
                || values(elf::DT_DEBUG).next().is_some(),
            init: values(elf::DT_INIT).next(),
            init_array: values(elf::DT_INIT_ARRAY).next(),
        }
    }

    /// The first of a library's own code that runs once it is loaded.
    pub fn first_initializer(&self) -> Option<FileAddress> {
        let dynamic = self.dynamic();
        let first_in_array = || {
            let slot = dynamic.init_array?;
            let mut relocations = self.file.dynamic_relocations().into_iter().flatten();
            let addend = relocations.find(|(at, _)| *at == slot).map(|(_, r)| r.addend() as u64);
            addend.or(Some(u64::from_le_bytes(*self.bytes_at(FileAddress(slot))?.first_chunk()?)))
        };
        dynamic.init.or_else(first_in_array).map(FileAddress).filter(|at| self.is_code(*at))
    }

    /// The addresses in this file that the words of a table hold once it is relocated.
    pub(crate) fn pointers_in(&self, table: FileAddress, size: u64) -> Vec<FileAddress> {
        let bytes =
            self.bytes_at(table).and_then(|bytes| bytes.get(..size as usize)).unwrap_or_default();
        let stored = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        let relocations = self.file.dynamic_relocations().into_iter().flatten();
        let addends = relocations
            .filter(|(at, _)| at.wrapping_sub(table.0) < size)
            .map(|(_, r)| r.addend() as u64);
        stored.chain(addends).filter(|at| *at != 0).map(FileAddress).collect()
    }

    /// Every word of data that may be an address in this file, once it is relocated.
    pub(crate) fn stored_addresses(&self) -> impl Iterator<Item = u64> {
        let is_data = |name: &str| {
            [".data", ".rodata", ".init_array", ".fini_array", ".got"]
                .iter()
                .any(|own| name.starts_with(own))
        };
        let sections = self.file.sections().filter(move |own| own.name().is_ok_and(is_data));
        let words = sections.flat_map(|own| own.data().unwrap_or_default().as_chunks().0);
        let relative = self.relative_slots().map(|(_, address)| address);
        words.map(|word| u64::from_le_bytes(*word)).chain(relative)
    }

    /// Each word that is relocated to an address in this file, and that address.
    pub(crate) fn relative_slots(&self) -> impl Iterator<Item = (u64, u64)> {
        let relocations = self.file.dynamic_relocations().into_iter().flatten();
        relocations
            .filter(|(_, own)| own.flags() == RelocationFlags::Elf { r_type: linking::RELATIVE })
            .map(|(slot, own)| (slot, own.addend() as u64))
    }

    /// Whether code that is not position-independent holds the bytes of this address.
    pub(crate) fn may_have_immediate(&self, address: u64) -> bool {
        let bytes = (address as u32).to_le_bytes();
        !self.is_position_independent()
            && self.code_segments().any(|(_, code)| memchr::memmem::find(code, &bytes).is_some())
    }

    pub(crate) fn relocations(&self) -> Relocations {
        let mut found = Relocations::default();
        let table = self.file.dynamic_symbol_table();
        for (slot, relocation) in self.file.dynamic_relocations().into_iter().flatten() {
            let RelocationFlags::Elf { r_type } = relocation.flags() else { continue };
            let symbol = match (relocation.target(), &table) {
                (RelocationTarget::Symbol(index), Some(table)) => table.symbol_by_index(index).ok(),
                _ => None,
            };
            let is_own = symbol.is_none_or(|symbol| !symbol.is_undefined());
            let (slot, addend) = (FileAddress(slot), relocation.addend() as u64);
            match r_type {
                linking::GLOB_DAT | linking::JUMP_SLOT => {
                    found.symbol_slots.extend(symbol.and_then(|s| Some((s.name().ok()?, slot))));
                }
                linking::ABSOLUTE => found.pointed_to.extend(symbol.and_then(|s| s.name().ok())),
                linking::IRELATIVE => found.resolver_slots.push((FileAddress(addend), slot)),
                linking::TLS_TPOFF if is_own => {
                    let offset = symbol.map_or(0, |symbol| symbol.address()).wrapping_add(addend);
                    found.tls_distance_slot = Some((offset, slot));
                }
                linking::TLS_DTPMOD if is_own => found.tls_module_slot = Some(slot),
                _ => {}
            }
        }
        if found.resolver_slots.is_empty() {
            found.resolver_slots.extend(self.static_resolver_slots());
        }
        found
    }

    /// A static program has no dynamic relocations, but applies these itself.
    fn static_resolver_slots(&self) -> impl Iterator<Item = (FileAddress, FileAddress)> {
        let tables = self.file.elf_section_table().iter();
        let tables = tables
            .filter(|own| own.sh_addr(LE) != 0)
            .filter_map(|own| own.rela(LE, self.data).ok()?);
        let all = tables.flat_map(|(relocations, _)| relocations);
        all.filter(|own| own.r_type(LE, false) == linking::IRELATIVE).map(|own| {
            (FileAddress(own.r_addend.get(LE) as u64), FileAddress(own.r_offset.get(LE)))
        })
    }
}
