//! An executable or library together with its debug information.

mod code;
mod go;
mod inferred_frames;
mod pointer_flows;
mod sites;

use std::collections::HashMap;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use crate::arch::{self, Code};
use crate::cfi::CallFrames;
use crate::dynamic_type::DynamicType;
use crate::elf::{Relocations, Symbols};
use crate::go_runtime::{GoRuntime, Release};
use crate::info::{DebugInfo, Die};
use crate::{
    CompactRow, Elf, FileAddress, Files, LocationExpr, Result, Symbol, UnwindRow, discovery, leak,
};

pub struct Binary {
    path: PathBuf,
    elf: &'static Elf,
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
    pointer_flows: pointer_flows::PointerFlows,
    go_runtime: OnceLock<Option<&'static GoRuntime>>,
    pub(crate) polymorphic_classes: OnceLock<Vec<DynamicType>>,
    pub(crate) marked_types: OnceLock<crate::dynamic_type::MarkedTypes>,
}

impl Binary {
    /// `path` is where the target sees the file; debug files are sought relative to it.
    pub fn new(elf: Elf, path: &Path, files: Arc<dyn Files>) -> Result<&'static Binary> {
        elf.require_loadable()?;
        let (elf, name) = (leak(elf), path.file_name().unwrap_or_default().to_string_lossy());
        if let Some(notice) = Release::of(elf).and_then(|release| release.notice(&name)) {
            files.warn(notice);
        }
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
            pointer_flows: Default::default(),
            go_runtime: OnceLock::new(),
            polymorphic_classes: OnceLock::new(),
            marked_types: OnceLock::new(),
        }))
    }

    pub fn elf(&self) -> &Elf {
        self.elf
    }

    pub fn build_id(&self) -> Option<String> {
        self.elf.build_id().map(discovery::hex)
    }

    /// The separate debug file, if the binary needs one and it is on this machine.
    fn local_debug_file(&self) -> Option<&(PathBuf, Elf)> {
        let find = || discovery::separate_file(&*self.files, &self.path, self.elf);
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
                self.debug_file().map_or((&self.path, self.elf), |(path, elf)| (path, elf));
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

    pub(crate) fn subprogram_at(&self, address: FileAddress) -> Option<Die> {
        self.info()?.unit_at(address)?.function_at(address)
    }

    /// The symbols in the binary itself, which cost no search for other files.
    pub fn own_symbols(&self) -> &[Symbol] {
        self.own_table().all()
    }

    fn own_table(&self) -> &Symbols {
        self.own_symbols.get_or_init(|| {
            let embedded = discovery::embedded_symbols(self.elf);
            Symbols::with([self.elf].into_iter().chain(&embedded), self.stripped_go_symbols())
        })
    }

    pub(crate) fn symbol_table(&self) -> &Symbols {
        match self.debug_file() {
            Some((_, debug)) => self.symbols.get_or_init(|| Symbols::of([self.elf, debug])),
            None => self.own_table(),
        }
    }

    pub(crate) fn has_static_symbols(&self) -> bool {
        self.debug_file().map_or(self.elf, |(_, debug)| debug).has_static_symbols()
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
            let files = [self.elf].into_iter().chain(self.local_debug_file().map(|(_, elf)| elf));
            files
                .filter_map(|elf| elf.section(".debug_frame").ok())
                .find(|bytes| !bytes.is_empty())
                .unwrap_or_default()
        };
        self.frames.get_or_init(|| CallFrames::new(self.elf, Box::new(debug_frame)))
    }

    pub fn unwind_row(&'static self, address: FileAddress) -> Option<UnwindRow> {
        self.go_unwind_row(address).or_else(|| self.frames().row(address))
    }

    pub fn compact_unwind_rows(&'static self) -> Vec<CompactRow> {
        self.with_go_rows(self.frames().compact_rows())
    }

    /// The canonical frame address at `address`, in terms of the registers there.
    pub fn cfa_at(&'static self, address: FileAddress) -> Option<LocationExpr> {
        let at_entry = || self.symbol_table().starting_at(address).any(Symbol::is_code);
        let row = self.unwind_row(address).map(|row| row.cfa);
        row.or_else(|| at_entry().then(arch::cfa_at_entry))
    }
}
