//! Compilation units, parsed when first needed.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use gimli::{AttributeValue, Dwarf, UnitHeader, UnitOffset, constants as dw};

use super::index::{self, IndexEntry};
use super::lines::{LineTable, file_names, path_matches};
use super::{DebugInfo, collect_ranges, key};
use crate::Reader;
use crate::types::Language;

/// A unit's place in the file, and whatever has been read of it so far.
pub(crate) struct LazyUnit {
    pub info: &'static DebugInfo,
    pub number: usize,
    pub(super) header: UnitHeader<Reader>,
    pub(super) unit: OnceLock<Option<Unit>>,
    pub(super) nodes: OnceLock<Vec<IndexEntry>>,
}

pub(crate) struct Unit {
    pub lazy: &'static LazyUnit,
    /// The sections that hold the entries: for split DWARF, those of the `.dwo` file.
    pub(super) dwarf: &'static Dwarf<Reader>,
    pub(super) entries: gimli::Unit<Reader>,
    /// The stub that split DWARF leaves in the binary, which keeps the line table.
    pub(super) skeleton: Option<gimli::Unit<Reader>>,
    pub language: Language,
    pub producer: Producer,
    pub(super) lines: OnceLock<LineTable>,
    pub(super) functions: OnceLock<Vec<(Range<u64>, u32)>>,
    pub has_register_parameters: OnceLock<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Producer {
    Gcc { optimized: bool },
    Clang { major: u32 },
    Other,
}

impl LazyUnit {
    pub(super) fn new(
        info: &'static DebugInfo,
        number: usize,
        header: UnitHeader<Reader>,
    ) -> LazyUnit {
        LazyUnit { info, number, header, unit: OnceLock::new(), nodes: OnceLock::new() }
    }

    pub(super) fn is_supplementary(&self) -> bool {
        self.info.supplementary_units.contains(&self.number)
    }

    pub(super) fn sections(&self) -> &'static Dwarf<Reader> {
        let main: &'static Dwarf<Reader> = &self.info.dwarf;
        main.sup().filter(|_| self.is_supplementary()).unwrap_or(main)
    }

    pub(super) fn parse(&self) -> Option<gimli::Unit<Reader>> {
        self.sections().unit(self.header).map_err(|error| self.info.report_damage(error)).ok()
    }

    pub fn unit(&'static self) -> Option<&'static Unit> {
        self.unit.get_or_init(|| self.parse().map(|parsed| Unit::new(self, parsed))).as_ref()
    }

    /// In the order of their offsets.
    pub fn nodes(&'static self) -> &'static [IndexEntry] {
        self.nodes.get_or_init(|| {
            // Keeping the parsed headers of thousands of units would cost more than the index.
            let passing;
            let unit = match self.unit.get() {
                Some(unit) => unit.as_ref(),
                None => {
                    passing = self.parse().map(|parsed| Unit::new(self, parsed));
                    passing.as_ref()
                }
            };
            let mut nodes = Vec::new();
            if let Some(Err(error)) = unit.map(|unit| unit.scan(&mut nodes)) {
                self.info.report_damage(error);
            }
            nodes.shrink_to_fit();
            nodes
        })
    }

    pub fn key(&self, node: &IndexEntry) -> u64 {
        key(self.number, UnitOffset(node.offset as usize))
    }

    pub fn parent(&'static self, node: &IndexEntry) -> Option<&'static IndexEntry> {
        self.nodes().get(node.parent as usize)
    }

    /// The source files that the unit mentions, read without keeping the unit.
    pub fn source_files(&self) -> Vec<Arc<str>> {
        self.parse()
            .map(|unit| file_names(self.sections(), &unit))
            .into_iter()
            .flatten()
            .flatten()
            .collect()
    }

    pub fn source_files_named(&self, typed: &str) -> Vec<Arc<str>> {
        self.source_files().into_iter().filter(|path| path_matches(path, typed)).collect()
    }

    pub fn ranges(&self) -> Vec<Range<u64>> {
        let ranges = self.parse().and_then(|unit| self.sections().unit_ranges(&unit).ok());
        ranges.map(collect_ranges).unwrap_or_default()
    }
}

impl Unit {
    pub(super) fn new(lazy: &'static LazyUnit, parsed: gimli::Unit<Reader>) -> Unit {
        let (dwarf, entries, skeleton) = match lazy.info.split_unit(&parsed) {
            Some((dwarf, split)) => (dwarf, split, Some(parsed)),
            None => (lazy.sections(), parsed, None),
        };
        let root = entries.entry(entries.header.root_offset()).ok();
        let attribute = |name| root.as_ref().and_then(|root| root.attr_value(name));
        let language = match attribute(dw::DW_AT_language) {
            Some(AttributeValue::Language(language)) => match language {
                dw::DW_LANG_Rust => Language::Rust,
                dw::DW_LANG_Go => Language::Go,
                dw::DW_LANG_Mips_Assembler => Language::Assembly,
                _ if language.static_string().is_some_and(|name| name.contains("C_plus_plus")) => {
                    Language::Cpp
                }
                _ => Language::C,
            },
            _ => Language::C,
        };
        let producer =
            attribute(dw::DW_AT_producer).and_then(|name| dwarf.attr_string(&entries, name).ok());
        let producer = producer.map(|name| name.to_string_lossy()).unwrap_or_default();
        // GCC records its flags; the last level given is the one in force.
        let level = producer.split(' ').rfind(|flag| flag.starts_with("-O"));
        let clang = producer
            .split_once("clang version ")
            .and_then(|(_, version)| version.split('.').next()?.parse().ok());
        let optimized = level.is_some_and(|level| level != "-O0");
        Unit {
            lazy,
            dwarf,
            entries,
            skeleton,
            language,
            producer: if producer.starts_with("GNU ") {
                Producer::Gcc { optimized }
            } else {
                clang.map_or(Producer::Other, |major| Producer::Clang { major })
            },
            lines: OnceLock::new(),
            functions: OnceLock::new(),
            has_register_parameters: OnceLock::new(),
        }
    }

    pub fn lines(&self) -> &LineTable {
        let unit = self.skeleton.as_ref().unwrap_or(&self.entries);
        let has_views = matches!(self.producer, Producer::Gcc { .. });
        self.lines.get_or_init(|| LineTable::read(self.lazy.sections(), unit, has_views))
    }

    /// Whether any entry has a type, which none does when only lines and functions are described.
    pub fn has_types(&self) -> bool {
        let mut abbreviations = (1..).map_while(|code| self.entries.abbreviations.get(code));
        abbreviations.any(|kind| kind.attributes().iter().any(|spec| spec.name() == dw::DW_AT_type))
    }

    fn scan(&self, nodes: &mut Vec<IndexEntry>) -> gimli::Result<()> {
        index::scan(
            self.entries.unit_ref(self.dwarf),
            self.language,
            &|value| self.reference(value),
            nodes,
        )
    }

    /// The key of the entry that an attribute refers to.
    pub(super) fn reference(&self, value: AttributeValue<Reader>) -> Option<u64> {
        let (lazy, info) = (self.lazy, self.lazy.info);
        match value {
            AttributeValue::UnitRef(offset) => Some(key(lazy.number, offset)),
            AttributeValue::DebugInfoRef(offset) if self.skeleton.is_some() => {
                Some(key(lazy.number, offset.to_unit_offset(&self.entries.header)?))
            }
            AttributeValue::DebugInfoRef(offset) if !lazy.is_supplementary() => {
                info.key_in(&info.main_units, offset)
            }
            AttributeValue::DebugInfoRef(offset) | AttributeValue::DebugInfoRefSup(offset) => {
                info.key_in(&info.supplementary_units, offset)
            }
            AttributeValue::DebugTypesRef(signature) => info.signatures.get(&signature.0).copied(),
            _ => None,
        }
    }
}
