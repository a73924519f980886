//! What Go's runtime keeps about its own program, which stripping leaves in place.

mod image;
mod release;
mod table;
#[cfg(test)]
mod tests;
mod types;

use std::sync::OnceLock;

use image::Image;
pub(crate) use release::Release;
pub(crate) use table::{Instance, Record, Table};
pub(crate) use types::RuntimeTypes;

use crate::{Elf, leak};

pub(crate) struct GoRuntime {
    pub table: Table,
    pub image: Image,
    /// The addresses that type descriptors lie among.
    type_data: std::ops::Range<u64>,
    release: u32,
    types: OnceLock<RuntimeTypes>,
}

/// Which word of `runtime.moduledata` holds what.
struct ModuleLayout {
    types: u64,
    end_of_types: u64,
    function_data: u64,
}

const TEXT_WORD: u64 = 22;

impl ModuleLayout {
    fn of(release: u32) -> Option<ModuleLayout> {
        let (types, end_of_types, function_data) = match release {
            18..=19 => (35, 36, 38),
            20..=26 => (37, 38, 40),
            27 => (37, 39, 43),
            _ => return None,
        };
        Some(ModuleLayout { types, end_of_types, function_data })
    }
}

impl GoRuntime {
    /// Nothing for a release whose layouts are not known.
    pub fn read(elf: &'static Elf) -> Option<&'static GoRuntime> {
        let release = Release::of(elf)?.minor?;
        let (layout, image) = (ModuleLayout::of(release)?, Image::new(elf));
        // An external linker merges the table's own section away, so it is found from here.
        let mut words = [".go.module", ".noptrdata"].into_iter().flat_map(|name| {
            let start = elf.section_address(name).unwrap_or(0);
            let size = elf.section(name).map_or(0, |bytes| bytes.len() as u64);
            (start..start.saturating_add(size)).step_by(8)
        });
        let (table, type_data) = words.find_map(|module| {
            let word = |index: u64| image.pointer(module.checked_add(index * 8)?);
            let header = word(0)?;
            let bytes = image.bytes(header)?;
            (word(1)?.checked_sub(header)? == Table::names_offset(bytes, release)?).then_some(())?;
            let data = image.bytes(word(layout.function_data)?)?;
            let table = Table::new(bytes, release, word(TEXT_WORD)?, data)?;
            Some((table, word(layout.types)?..word(layout.end_of_types)?))
        })?;
        Some(leak(GoRuntime { table, image, type_data, release, types: OnceLock::new() }))
    }

    pub fn types(&'static self) -> &'static RuntimeTypes {
        self.types.get_or_init(|| RuntimeTypes::new(&self.image, &self.type_data, self.release))
    }
}
