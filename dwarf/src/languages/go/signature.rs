//! Whether a Go function's debug information lists all of its parameters.
//!
//! It leaves out those that are unnamed or `_`, and a generic function's dictionary. The calling
//! convention, applied to the rest, would then find each in its neighbour's register.

use super::{is_result, stated_at_entry};
use crate::arch;
use crate::info::Die;
use crate::languages::parameters_of;
use crate::types::Type;
use crate::{Binary, FileAddress, Function, Location, Storage};

/// The first word of the runtime's table of functions in Go 1.18 and 1.19, and since 1.20.
const TABLE_FORMATS: [u32; 2] = [0xffff_fff0, 0xffff_fff1];
const COUNT_OFFSET: usize = 8;
const TEXT_START_OFFSET: usize = 24;
const FUNCTIONS_OFFSET: usize = 64;
const ARGUMENT_BYTES_OFFSET: usize = 8;

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

impl Binary {
    /// The room that callers make for a function's arguments, as the runtime knows it.
    fn go_argument_bytes(&self, entry: FileAddress) -> Option<u64> {
        let names = [".gopclntab", ".data.rel.ro.gopclntab"];
        let start = names.iter().find_map(|name| self.elf().section_address(name))?;
        let table = self.elf().bytes_at(FileAddress(start))?;
        word(table, 0).filter(|format| TABLE_FORMATS.contains(format))?;
        let text = word(table, TEXT_START_OFFSET).filter(|text| *text != 0).map(u64::from);
        let text = text.or_else(|| self.elf().section_address(".text"))?;
        let functions = table.get(word(table, FUNCTIONS_OFFSET)? as usize..)?;
        // Each row is where a function starts, and where its record is.
        let rows = functions.as_chunks::<8>().0.get(..word(table, COUNT_OFFSET)? as usize)?;
        let offset = u32::try_from(entry.0.checked_sub(text)?).ok();
        let row = rows[rows.binary_search_by_key(&offset, |row| word(row, 0)).ok()?];
        word(functions, word(&row, 4)? as usize + ARGUMENT_BYTES_OFFSET).map(u64::from)
    }

    pub(crate) fn lists_all_go_parameters(&self, function: &Function, die: &Die) -> bool {
        let (results, parameters): (Vec<Die>, Vec<Die>) =
            parameters_of(die).into_iter().partition(is_result);
        let [taken, given] =
            [&parameters, &results].map(|dies| dies.iter().map(Die::ty).collect::<Vec<Type>>());
        // A small parameter that is left out can hide in padding, but it still takes a register.
        let agrees = |(parameter, expected): (&Die, Location)| {
            let stated = stated_at_entry(parameter, function);
            match stated.storages().first() {
                Some(first @ Storage::Value(_)) => expected.storages().contains(first),
                _ => true,
            }
        };
        self.go_argument_bytes(function.entry) == Some(arch::go_argument_bytes(&taken, &given))
            && parameters.iter().zip(arch::go_layout(&taken, &given).parameters).all(agrees)
    }
}
