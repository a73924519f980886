//! One debugging information entry, with the attributes that it inherits.

use std::ops::Range;
use std::sync::Arc;

use gimli::{AttributeValue, DebuggingInformationEntry, DwAt, DwTag, UnitOffset, constants as dw};

use super::{SourceLine, Unit, is_live};
use crate::Reader;

/// Chains of origins and specifications are short, unless corruption closes a loop.
const MAX_ORIGINS: usize = 8;

#[derive(Clone)]
pub(crate) struct Die {
    pub unit: &'static Unit,
    entry: Arc<DebuggingInformationEntry<Reader>>,
}

/// Names an entry among all of a binary's units.
pub(super) fn key(lazy: usize, offset: UnitOffset) -> u64 {
    ((lazy as u64) << 32) | (offset.0 as u32 as u64)
}

pub(super) fn split_key(key: u64) -> (usize, UnitOffset) {
    ((key >> 32) as usize, UnitOffset(key as u32 as usize))
}

pub(super) fn collect_ranges(mut ranges: gimli::RangeIter<Reader>) -> Vec<Range<u64>> {
    std::iter::from_fn(|| ranges.next().ok()?).map(|r| r.begin..r.end).filter(is_live).collect()
}

impl Die {
    pub(super) fn at(unit: &'static Unit, offset: UnitOffset) -> Option<Die> {
        Some(Die { unit, entry: Arc::new(unit.entries.entry(offset).ok()?) })
    }

    pub fn key(&self) -> u64 {
        key(self.unit.lazy.number, self.entry.offset())
    }

    pub fn tag(&self) -> DwTag {
        self.entry.tag()
    }

    pub fn own(&self, name: DwAt) -> Option<AttributeValue<Reader>> {
        self.entry.attr_value(name)
    }

    pub fn own_flag(&self, name: DwAt) -> bool {
        self.own(name) == Some(AttributeValue::Flag(true))
    }

    pub fn own_number(&self, name: DwAt) -> Option<u64> {
        self.entry.attr(name)?.udata_value()
    }

    pub fn own_reference(&self, name: DwAt) -> Option<Die> {
        self.unit.lazy.info.die(self.own_reference_key(name)?)
    }

    pub fn own_reference_key(&self, name: DwAt) -> Option<u64> {
        self.unit.reference(self.own(name)?)
    }

    pub fn own_address(&self, name: DwAt) -> Option<u64> {
        self.unit.dwarf.attr_address(&self.unit.entries, self.own(name)?).ok()?
    }

    /// This entry, then the abstract entries and declarations that it completes.
    pub fn origin_chain(&self) -> impl Iterator<Item = Die> + use<> {
        let mut last: Option<Die> = None;
        let mut first = Some(self.clone());
        std::iter::from_fn(move || {
            last = first.take().or_else(|| {
                let die = last.as_ref()?;
                die.own_reference(dw::DW_AT_abstract_origin)
                    .or_else(|| die.own_reference(dw::DW_AT_specification))
            });
            last.clone()
        })
        .take(MAX_ORIGINS)
    }

    /// The first entry of the origin chain that has the attribute.
    pub fn entry_with(&self, name: DwAt) -> Option<Die> {
        self.origin_chain().find(|die| die.entry.has_attr(name))
    }

    pub fn flag(&self, name: DwAt) -> bool {
        self.entry_with(name).is_some_and(|die| die.own_flag(name))
    }

    pub fn number(&self, name: DwAt) -> Option<u64> {
        self.entry_with(name)?.own_number(name)
    }

    pub fn string(&self, name: DwAt) -> Option<String> {
        let die = self.entry_with(name)?;
        let text = die.unit.dwarf.attr_string(&die.unit.entries, die.own(name)?).ok()?;
        Some(text.to_string_lossy().into_owned())
    }

    pub fn name(&self) -> Option<String> {
        self.string(dw::DW_AT_name)
    }

    pub fn type_key(&self) -> Option<u64> {
        self.entry_with(dw::DW_AT_type)?.own_reference_key(dw::DW_AT_type)
    }

    /// The line given by a pair of attributes, such as `DW_AT_decl_file` and `DW_AT_decl_line`.
    pub fn source_line(&self, file: DwAt, line: DwAt) -> Option<SourceLine> {
        let holder = self.entry_with(file)?;
        let file = holder.unit.lines().file(holder.own_number(file)?)?;
        Some(SourceLine { file, line: self.number(line)? as u32 })
    }

    pub fn declared_at(&self) -> Option<SourceLine> {
        self.source_line(dw::DW_AT_decl_file, dw::DW_AT_decl_line)
    }

    /// In the order given: a function's first range holds its entry.
    pub fn ranges(&self) -> Vec<Range<u64>> {
        self.unit
            .dwarf
            .die_ranges(&self.unit.entries, &self.entry)
            .map(collect_ranges)
            .unwrap_or_default()
    }

    pub fn covers(&self, address: u64) -> bool {
        self.ranges().iter().any(|range| range.contains(&address))
    }

    pub fn children(&self) -> Vec<Die> {
        let mut children = Vec::new();
        let Ok(mut cursor) = self.unit.entries.entries_at_offset(self.entry.offset()) else {
            return children;
        };
        let mut more =
            self.entry.has_children() && cursor.next_entry().is_ok() && cursor.next_entry().is_ok();
        while more && let Some(entry) = cursor.current() {
            children.push(Die { unit: self.unit, entry: Arc::new(entry.clone()) });
            more = matches!(cursor.next_sibling(), Ok(Some(_)));
        }
        children
    }
}
