//! Finding and decoding the machine code of the function at an address.

use std::ops::Range;
use std::sync::Arc;

use super::Binary;
use crate::arch::{self, Code};
use crate::types::Language;
use crate::{Error, FileAddress, Result, Symbol, lsda};

impl Binary {
    /// The extent of the function or fragment around `address`, by its symbol or its unwind entry.
    fn extent_at(&'static self, address: FileAddress) -> Option<Range<u64>> {
        let symbol = self.symbol_at(address).filter(|symbol| symbol.is_code());
        let extent =
            |symbol: &Symbol| symbol.address.0..symbol.address.0.saturating_add(symbol.size.max(1));
        let unwound = || self.frames().extent(address).map(|(extent, _)| extent);
        symbol.filter(|symbol| symbol.size > 0).map(extent).or_else(unwound).or(symbol.map(extent))
    }

    /// The decoded function around `address`, with its cold parts.
    pub(crate) fn code_at(&'static self, address: FileAddress) -> Result<Arc<Code>> {
        const MAX_PARTS: usize = 16;
        if !self.elf.is_code(address) {
            return Err(Error::NotCode(address));
        }
        let function =
            self.subprogram_at(address).filter(|die| die.unit.language != Language::Assembly);
        let described = function.as_ref().map(|die| die.ranges());
        let mut parts = described
            .or_else(|| Some(vec![self.extent_at(address)?]))
            .ok_or(Error::NoFunction(address))?;
        let entry = parts.first().ok_or(Error::NoFunction(address))?.start;
        if let Some(known) = self.code.lock().ok().and_then(|cache| cache.get(&entry).cloned()) {
            return Ok(known);
        }
        let rows = |part: &Range<u64>| {
            function
                .iter()
                .flat_map(|die| die.unit.lines().rows_in(part.clone()))
                .collect::<Vec<_>>()
        };
        let seeds: Vec<u64> = parts.iter().flat_map(rows).map(|row| row.address).collect();
        // Go's runtime resumes a call that has recovered from a panic in code that nothing leads to.
        let is_compiled_go = self.is_go()
            && self.go_record_at(FileAddress(entry)).is_none_or(|own| !own.is_assembly())
            && self.symbol_at(FileAddress(entry)).is_some_and(|own| !own.name.ends_with(".abi0"));
        let mut code = loop {
            let has_lsda = |part: &Range<u64>| {
                self.frames()
                    .extent(FileAddress(part.start))
                    .is_some_and(|(_, lsda)| lsda.is_some())
            };
            let has_landing_pads = is_compiled_go || parts.iter().any(has_lsda);
            let code = Code::decode(self.elf, parts.clone(), &seeds, has_landing_pads);
            match self.cold_part_of(&code) {
                Some(part) if parts.len() < MAX_PARTS && !parts.contains(&part) => parts.push(part),
                _ => break code,
            }
        };
        code.add_targets(
            parts.iter().flat_map(|part| self.landing_pads(part.start).unwrap_or_default()),
        );
        let is_thunk = |target| {
            let mut symbols = self.symbol_table().starting_at(FileAddress(target));
            symbols.any(|symbol| arch::is_retpoline_thunk(symbol.name))
        };
        code.mark_thunks(&is_thunk);
        let code = Arc::new(code);
        if let Ok(mut cache) = self.code.lock() {
            cache.insert(entry, code.clone());
        }
        Ok(code)
    }

    /// Where exceptions land in the function or fragment at `address`, if that can be told.
    pub(crate) fn landing_pads(&'static self, address: u64) -> Option<Vec<u64>> {
        match self.frames().extent(FileAddress(address)) {
            Some((extent, Some(lsda))) => {
                lsda::landing_pads(self.elf.bytes_at(lsda)?, extent.start)
            }
            _ => Some(Vec::new()),
        }
    }

    /// Code that the function jumps to without giving up its frame belongs to it.
    fn cold_part_of(&'static self, code: &Code) -> Option<Range<u64>> {
        code.exits().into_iter().find_map(|exit| {
            let arch::ExitKind::Jump(target) = exit.kind else { return None };
            let is_cold = self
                .symbol_at(FileAddress(target))
                .is_some_and(|symbol| symbol.name.contains(".cold"));
            let belongs = !code.contains(target)
                && (is_cold || self.holds_frame_at(FileAddress(exit.address)));
            self.extent_at(FileAddress(target)).filter(|_| belongs)
        })
    }

    pub(crate) fn open_source(&self, path: &std::path::Path) -> Option<std::fs::File> {
        self.files.open(path).into_iter().next()
    }

    pub(crate) fn is_plt(&self, address: FileAddress) -> bool {
        self.elf.section_name_at(address).is_some_and(|name| name.starts_with(".plt"))
    }

    /// Whether the stack is known to hold more of the function than its return address.
    pub(crate) fn holds_frame_at(&'static self, address: FileAddress) -> bool {
        self.unwind_row(address).is_some_and(|row| row.cfa != arch::cfa_at_entry())
    }
}
