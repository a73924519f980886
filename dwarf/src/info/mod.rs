//! A binary's DWARF: its units, and everything that is read from them on demand.

mod copying;
mod die;
mod expression;
mod index;
mod lines;
mod search;
mod split;
mod type_reader;
mod unit;

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use gimli::{Dwarf, SectionId, UnitOffset, UnitType};
use rayon::prelude::*;

pub(crate) use die::Die;
pub(crate) use expression::{Evaluator, FrameBase};
pub(crate) use index::{IndexEntry, IndexKind};
pub use lines::SourceLine;
pub(crate) use lines::{Row, path_matches};
pub(crate) use unit::{LazyUnit, Producer, Unit};

use crate::types::Type;
use crate::{Elf, FileAddress, Files, Reader, Result, leak};

const SECTIONS: [SectionId; 13] = [
    SectionId::DebugInfo,
    SectionId::DebugLine,
    SectionId::DebugLocLists,
    SectionId::DebugLoc,
    SectionId::DebugStr,
    SectionId::DebugAbbrev,
    SectionId::DebugAddr,
    SectionId::DebugAranges,
    SectionId::DebugLineStr,
    SectionId::DebugRanges,
    SectionId::DebugRngLists,
    SectionId::DebugStrOffsets,
    SectionId::DebugTypes,
];

pub(crate) struct DebugInfo {
    dwarf: Arc<Dwarf<Reader>>,
    /// For the location views in `.debug_loc` and `.debug_loclists`, which gimli does not read.
    sections: Sections,
    path: PathBuf,
    files: Arc<dyn Files>,
    /// The units of `.debug_info`, then those of the supplementary file, then of `.debug_types`.
    units: OnceLock<Vec<LazyUnit>>,
    main_units: Range<usize>,
    supplementary_units: Range<usize>,
    signatures: HashMap<u64, u64>,
    listed_ranges: OnceLock<Vec<(Range<u64>, usize)>>,
    unlisted_ranges: OnceLock<Vec<(Range<u64>, usize)>>,
    package: OnceLock<Option<gimli::DwarfPackage<Reader>>>,
    types: Mutex<HashMap<u64, Type>>,
    symbolizer: OnceLock<Option<Mutex<addr2line::Context<Reader>>>>,
    complained: OnceLock<()>,
}

type Sections = HashMap<SectionId, &'static [u8]>;

fn load_dwarf(elf: &Elf) -> Result<(Dwarf<Reader>, Sections)> {
    // Decompression dominates opening a distribution's debug file, so sections go side by side.
    let sections: Sections = SECTIONS
        .par_iter()
        .with_max_len(1)
        .map(|id| Ok((*id, elf.section(id.name())?)))
        .collect::<Result<_>>()?;
    let section =
        |id| Reader::new(sections.get(&id).copied().unwrap_or_default(), gimli::LittleEndian);
    Ok((Dwarf::load(|id| Result::Ok(section(id)))?, sections))
}

fn sorted(mut ranges: Vec<(Range<u64>, usize)>) -> Vec<(Range<u64>, usize)> {
    ranges.retain(|(range, _)| is_live(range));
    ranges.sort_by_key(|(range, _)| range.start);
    ranges
}

/// Names an entry among all of a binary's units.
fn key(lazy: usize, offset: UnitOffset) -> u64 {
    ((lazy as u64) << 32) | (offset.0 as u32 as u64)
}

fn split_key(key: u64) -> (usize, UnitOffset) {
    ((key >> 32) as usize, UnitOffset(key as u32 as usize))
}

fn collect_ranges(mut ranges: gimli::RangeIter<Reader>) -> Vec<Range<u64>> {
    std::iter::from_fn(|| ranges.next().ok()?).map(|r| r.begin..r.end).filter(is_live).collect()
}

/// Linkers point the entries of discarded code at address 0 or 1.
fn is_live(range: &Range<u64>) -> bool {
    range.start > 1 && range.start < range.end
}

/// The value whose range holds `address`, in ranges sorted by start.
fn find_range<T: Copy>(ranges: &[(Range<u64>, T)], address: u64) -> Option<T> {
    let after = ranges.partition_point(|(range, _)| range.start <= address);
    ranges[..after]
        .iter()
        .rev()
        .take(8)
        .find(|(range, _)| address < range.end)
        .map(|(_, found)| *found)
}

impl DebugInfo {
    /// `path` is that of the binary itself, beside which split debug files are sought.
    pub fn load(
        elf: &Elf,
        supplementary: Option<&Elf>,
        path: &Path,
        files: Arc<dyn Files>,
    ) -> Result<&'static DebugInfo> {
        let (mut dwarf, sections) = load_dwarf(elf)?;
        if let Some(supplementary) = supplementary {
            dwarf.set_sup(load_dwarf(supplementary)?.0);
        }
        let mut headers = Vec::new();
        let mut damage = None;
        let mut gather = |units: &mut dyn Iterator<Item = gimli::Result<_>>| {
            let start = headers.len();
            headers.extend(units.map_while(|unit| unit.map_err(|error| damage = Some(error)).ok()));
            start..headers.len()
        };
        let main_units = gather(&mut dwarf.units());
        let supplementary_units = gather(&mut dwarf.sup().into_iter().flat_map(Dwarf::units));
        gather(&mut dwarf.type_units());

        let signature = |(index, header): (usize, &gimli::UnitHeader<Reader>)| match header.type_()
        {
            UnitType::Type { type_signature, type_offset } => {
                Some((type_signature.0, key(index, type_offset)))
            }
            _ => None,
        };
        let info = leak(DebugInfo {
            signatures: headers.iter().enumerate().filter_map(signature).collect(),
            dwarf: Arc::new(dwarf),
            sections,
            path: path.to_path_buf(),
            files,
            units: OnceLock::new(),
            main_units,
            supplementary_units,
            listed_ranges: OnceLock::new(),
            unlisted_ranges: OnceLock::new(),
            package: OnceLock::new(),
            types: Mutex::default(),
            symbolizer: OnceLock::new(),
            complained: OnceLock::new(),
        });
        let units = headers
            .into_iter()
            .enumerate()
            .map(|(index, header)| LazyUnit::new(info, index, header));
        info.units.get_or_init(|| units.collect());
        if let Some(error) = damage {
            info.report_damage(error);
        }
        Ok(info)
    }

    /// Says once that something could not be read; whatever can be is still used.
    fn complain(&self, message: impl FnOnce() -> String) {
        self.complained.get_or_init(|| self.files.warn(message()));
    }

    fn report_damage(&self, error: gimli::Error) {
        self.complain(|| {
            format!("the debug information of {} is damaged: {error}", self.path.display())
        });
    }

    pub fn units(&'static self) -> &'static [LazyUnit] {
        self.units.get().map_or(&[], Vec::as_slice)
    }

    pub fn die(&'static self, key: u64) -> Option<Die> {
        let (lazy, offset) = split_key(key);
        Die::at(self.units().get(lazy)?.unit()?, offset)
    }

    /// The key of the entry at `offset` in the section that holds the units with these `numbers`.
    fn key_in(
        &'static self,
        numbers: &Range<usize>,
        offset: gimli::DebugInfoOffset,
    ) -> Option<u64> {
        let units = self.units().get(numbers.clone())?;
        let lazy = &units
            [units.partition_point(|lazy| lazy.header.offset().0 <= offset.0).checked_sub(1)?];
        Some(key(lazy.number, offset.to_unit_offset(&lazy.header)?))
    }

    pub fn unit_at(&'static self, address: FileAddress) -> Option<&'static Unit> {
        let listed = self.listed_ranges.get_or_init(|| sorted(self.read_aranges()));
        let number = find_range(listed, address.0).or_else(|| {
            // Clang and Go write no address table.
            let unlisted = self.unlisted_ranges.get_or_init(|| {
                let known: std::collections::HashSet<usize> =
                    listed.iter().map(|(_, n)| *n).collect();
                let rest = self.units()[self.main_units.clone()].par_iter();
                let rest = rest.filter(|lazy| !known.contains(&lazy.number));
                sorted(
                    rest.flat_map_iter(|lazy| lazy.ranges().into_iter().map(|r| (r, lazy.number)))
                        .collect(),
                )
            });
            find_range(unlisted, address.0)
        })?;
        self.units().get(number)?.unit()
    }

    fn read_aranges(&'static self) -> Vec<(Range<u64>, usize)> {
        let units = &self.units()[self.main_units.clone()];
        let mut ranges = Vec::new();
        for table in self.dwarf.debug_aranges.headers().map_while(|table| table.ok()) {
            let offset = table.debug_info_offset().0;
            if let Ok(number) = units.binary_search_by_key(&offset, |lazy| lazy.header.offset().0) {
                let entries = table.entries().map_while(|entry| entry.ok());
                ranges
                    .extend(entries.map(|entry| (entry.range().begin..entry.range().end, number)));
            }
        }
        ranges
    }

    /// The source line of the instruction at `address`.
    pub fn line_at(&self, address: FileAddress) -> Option<SourceLine> {
        let context =
            || addr2line::Context::from_arc_dwarf(self.dwarf.clone()).ok().map(Mutex::new);
        let context = self.symbolizer.get_or_init(context).as_ref()?.lock().ok()?;
        let location = context.find_location(address.0).ok()??;
        Some(SourceLine { file: location.file?.into(), line: location.line? })
    }
}
