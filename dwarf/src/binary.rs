//! An executable or library together with its debug information.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use crate::arch::{self, Code, Placement, Register};
use crate::cfi::CallFrames;
use crate::elf::{Relocations, Symbols};
use crate::info::DebugInfo;
use crate::types::Language;
use crate::{
    CompactRow, Elf, Error, FileAddress, Files, LocationExpr, Result, Symbol, UnwindRow, discovery,
    leak,
};

pub struct Binary {
    path: PathBuf,
    elf: Elf,
    files: Arc<dyn Files>,
    local_debug_file: OnceLock<Option<(PathBuf, Elf)>>,
    downloaded_debug_file: OnceLock<Option<(PathBuf, Elf)>>,
    info: OnceLock<Option<&'static DebugInfo>>,
    own_symbols: OnceLock<Symbols>,
    symbols: OnceLock<Symbols>,
    relocations: OnceLock<Relocations>,
    frames: OnceLock<CallFrames>,
    code: Mutex<HashMap<u64, Arc<Code>>>,
    jump_targets: OnceLock<Vec<u64>>,
    pub(crate) polymorphic_classes: OnceLock<Vec<crate::DynamicType>>,
}

impl Binary {
    /// `path` is where the target sees the file; debug files are sought relative to it.
    pub fn new(elf: Elf, path: &Path, files: Arc<dyn Files>) -> Result<&'static Binary> {
        elf.require_loadable()?;
        Ok(leak(Binary {
            path: path.to_path_buf(),
            elf,
            files,
            local_debug_file: OnceLock::new(),
            downloaded_debug_file: OnceLock::new(),
            info: OnceLock::new(),
            own_symbols: OnceLock::new(),
            symbols: OnceLock::new(),
            relocations: OnceLock::new(),
            frames: OnceLock::new(),
            code: Mutex::default(),
            jump_targets: OnceLock::new(),
            polymorphic_classes: OnceLock::new(),
        }))
    }

    pub fn elf(&self) -> &Elf {
        &self.elf
    }

    pub fn build_id(&self) -> Option<String> {
        self.elf.build_id().map(discovery::hex)
    }

    /// The separate debug file, if the binary needs one and it is on this machine.
    fn local_debug_file(&self) -> Option<&(PathBuf, Elf)> {
        let find = || discovery::separate_file(&*self.files, &self.path, &self.elf);
        self.local_debug_file
            .get_or_init(|| if self.elf.has_dwarf() { None } else { find() })
            .as_ref()
    }

    fn debug_file(&self) -> Option<&(PathBuf, Elf)> {
        let download = || {
            discovery::downloaded(
                &*self.files,
                self.elf.build_id().filter(|_| !self.elf.has_dwarf())?,
            )
        };
        self.local_debug_file()
            .or_else(|| self.downloaded_debug_file.get_or_init(download).as_ref())
    }

    /// The file on this machine that holds the DWARF, if one does.
    pub fn debug_path(&self) -> Option<&Path> {
        let downloaded = || self.downloaded_debug_file.get()?.as_ref();
        let separate = self.local_debug_file().or_else(downloaded).map(|(path, _)| path.as_path());
        separate.or(self.elf.has_dwarf().then_some(self.path.as_path()))
    }

    /// The name of the debug file that the binary was built with, if it names one.
    pub fn debug_link(&self) -> Option<String> {
        self.elf.debug_link().map(|(name, _)| String::from_utf8_lossy(name).into_owned())
    }

    pub fn has_debug_info(&self) -> bool {
        self.info().is_some()
    }

    pub(crate) fn info(&self) -> Option<&'static DebugInfo> {
        *self.info.get_or_init(|| {
            let (path, elf) =
                self.debug_file().map_or((&self.path, &self.elf), |(path, elf)| (path, elf));
            if !elf.has_dwarf() {
                return None;
            }
            let supplementary = discovery::supplementary_file(&*self.files, path, elf);
            let loaded =
                DebugInfo::load(elf, supplementary.as_ref(), &self.path, self.files.clone());
            let complain = |error| {
                self.files.warn(format!(
                    "cannot use the debug information in {}: {error}",
                    path.display()
                ))
            };
            loaded.map_err(complain).ok()
        })
    }

    /// The symbols in the binary itself, which cost no search for other files.
    pub fn own_symbols(&self) -> &[Symbol] {
        self.own_table().all()
    }

    fn own_table(&self) -> &Symbols {
        self.own_symbols.get_or_init(|| {
            Symbols::of([&self.elf].into_iter().chain(&discovery::embedded_symbols(&self.elf)))
        })
    }

    pub(crate) fn symbol_table(&self) -> &Symbols {
        match self.debug_file() {
            Some((_, debug)) => self.symbols.get_or_init(|| Symbols::of([&self.elf, debug])),
            None => self.own_table(),
        }
    }

    pub fn symbols(&self) -> &[Symbol] {
        self.symbol_table().all()
    }

    pub fn symbol_at(&self, address: FileAddress) -> Option<&Symbol> {
        self.symbol_table().containing(address)
    }

    pub(crate) fn relocations(&self) -> &Relocations {
        self.relocations.get_or_init(|| self.elf.relocations())
    }

    /// Where the dynamic linker stores the address that `name` is bound to for this binary.
    pub fn binding_slots(&self, name: &str) -> impl Iterator<Item = FileAddress> {
        self.relocations()
            .symbol_slots
            .iter()
            .filter(move |(own, _)| *own == name)
            .map(|(_, slot)| *slot)
    }

    /// Where the dynamic linker stores what the IFUNC resolver at `resolver` chose.
    pub fn resolver_slots(&self, resolver: FileAddress) -> impl Iterator<Item = FileAddress> {
        self.relocations()
            .resolver_slots
            .iter()
            .filter(move |(own, _)| *own == resolver)
            .map(|(_, slot)| *slot)
    }

    pub fn is_go(&self) -> bool {
        self.elf.section_address(".go.buildinfo").is_some()
    }

    pub(crate) fn frames(&'static self) -> &'static CallFrames {
        let debug_frame = || {
            let files = [&self.elf].into_iter().chain(self.local_debug_file().map(|(_, elf)| elf));
            files
                .filter_map(|elf| elf.section(".debug_frame").ok())
                .find(|bytes| !bytes.is_empty())
                .unwrap_or_default()
        };
        self.frames.get_or_init(|| CallFrames::new(&self.elf, Box::new(debug_frame)))
    }

    pub fn unwind_row(&'static self, address: FileAddress) -> Option<UnwindRow> {
        self.frames().row(address)
    }

    pub fn compact_unwind_rows(&'static self) -> Vec<CompactRow> {
        self.frames().compact_rows()
    }

    /// The canonical frame address at `address`, in terms of the registers there.
    pub fn cfa_at(&'static self, address: FileAddress) -> Option<LocationExpr> {
        let at_entry = || self.symbol_table().starting_at(address).any(Symbol::is_code);
        let row = self.unwind_row(address).map(|row| row.cfa);
        row.or_else(|| at_entry().then(Self::cfa_at_entry))
    }

    pub(crate) fn cfa_at_entry() -> LocationExpr {
        LocationExpr::Register(Register::STACK_POINTER).offset(8)
    }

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
            && self.symbol_at(FileAddress(entry)).is_some_and(|own| !own.name.ends_with(".abi0"));
        let has_landing_pads = is_compiled_go
            || self.frames().extent(FileAddress(entry)).is_some_and(|(_, pads)| pads);
        let code = loop {
            let code = Code::decode(&self.elf, parts.clone(), &seeds, has_landing_pads);
            match self.cold_part_of(&code) {
                Some(part) if parts.len() < MAX_PARTS && !parts.contains(&part) => parts.push(part),
                _ => break Arc::new(code),
            }
        };
        if let Ok(mut cache) = self.code.lock() {
            cache.insert(entry, code.clone());
        }
        Ok(code)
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

    /// Whether the stack is known to hold more of the function than its return address.
    pub(crate) fn holds_frame_at(&'static self, address: FileAddress) -> bool {
        self.unwind_row(address).is_some_and(|row| row.cfa != Self::cfa_at_entry())
    }

    /// The safe places for a probe that stands for `address`, best first.
    pub fn placements(
        &'static self,
        address: FileAddress,
        for_speed: bool,
    ) -> Result<Vec<Placement>> {
        let code = self.code_at(address)?;
        let uses_frame_pointer = |cfa: LocationExpr| {
            cfa.any(&mut |expr| *expr == LocationExpr::Register(Register::FRAME_POINTER))
        };
        let has_frame_pointer = self.cfa_at(address).is_some_and(uses_frame_pointer);
        // A compiler enters a function only at its start, but assembly jumps into its neighbours.
        let is_compiled =
            self.subprogram_at(address).is_some_and(|die| die.unit.language != Language::Assembly);
        let is_entered = |at| !is_compiled && self.may_be_entered(&code, at);
        code.placements(address.0, has_frame_pointer, for_speed, &is_entered)
    }

    /// Whether a probe can sit at an address that is known to be called, such as an initializer.
    pub fn is_safe_entry(&self, address: FileAddress) -> bool {
        let code = Code::decode(
            &self.elf,
            std::iter::once(address.0..address.0.saturating_add(1)).collect(),
            &[],
            false,
        );
        self.elf.is_code(address) && code.placements(address.0, false, false, &|_| true).is_ok()
    }

    fn may_be_entered(&self, code: &Code, address: u64) -> bool {
        let far = self.jump_targets.get_or_init(|| {
            let branches =
                self.elf.code_segments().flat_map(|(start, bytes)| arch::branches_in(bytes, start));
            let mut targets: Vec<u64> = branches
                .map(|(_, to, _)| to)
                .filter(|to| self.elf.is_code(FileAddress(*to)))
                .collect();
            targets.sort_unstable();
            targets.dedup();
            targets
        });
        let jumps_short = |from: u64| match self.elf.bytes_at(FileAddress(from)) {
            Some([0x70..=0x7f | 0xeb, distance, ..]) => {
                (from + 2).wrapping_add_signed((*distance as i8).into()) == address
            }
            _ => false,
        };
        far.binary_search(&address).is_ok()
            || self.symbol_table().starting_at(FileAddress(address)).next().is_some()
            || (address.saturating_sub(129)..address.saturating_add(127))
                .any(|from| !code.contains(from) && jumps_short(from))
    }
}
