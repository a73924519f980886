//! One debugging information entry, with the attributes that it inherits.

use std::ops::Range;
use std::sync::Arc;

use gimli::{AttributeValue, DebuggingInformationEntry, DwAt, DwTag, UnitOffset, constants as dw};

use super::{IndexEntry, LazyUnit, SourceLine, Unit, collect_ranges, key};
use crate::Reader;
use crate::types::Language;

/// Chains of origins and specifications are short, unless corruption closes a loop.
const MAX_ORIGINS: usize = 8;

#[derive(Clone)]
pub(crate) struct Die {
    pub unit: &'static Unit,
    entry: Arc<DebuggingInformationEntry<Reader>>,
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

impl Die {
    /// A scope's own entries, completed by those that only its abstract origin still has.
    pub fn completed(&self, of: fn(&Die) -> Vec<Die>) -> Vec<Die> {
        let mut concrete = of(self);
        let Some(origin) = self.own_reference(dw::DW_AT_abstract_origin) else { return concrete };
        let mut ordered = Vec::new();
        for declared in of(&origin) {
            let completes =
                |die: &Die| die.origin_chain().any(|ancestor| ancestor.key() == declared.key());
            let is_same_name = |die: &Die| die.name().is_some() && die.name() == declared.name();
            let index = concrete
                .iter()
                .position(completes)
                .or_else(|| concrete.iter().position(is_same_name));
            ordered.push(index.map_or(declared, |index| concrete.remove(index)));
        }
        ordered.extend(concrete);
        ordered
    }

    /// Whether one expression, and not a list, gives the location throughout the scope.
    pub fn has_fixed_location(&self) -> bool {
        matches!(self.own(dw::DW_AT_location), Some(AttributeValue::Exprloc(_)))
    }

    /// A function's parameters, with those inside C++ parameter packs.
    pub fn parameters(&self) -> Vec<Die> {
        let unpacked = self.children().into_iter().flat_map(|child| match child.tag() {
            dw::DW_TAG_GNU_formal_parameter_pack => child.children(),
            _ => vec![child],
        });
        unpacked.filter(|child| child.tag() == dw::DW_TAG_formal_parameter).collect()
    }

    fn node(&self) -> Option<&'static IndexEntry> {
        let nodes = self.unit.lazy.nodes();
        nodes.get(nodes.binary_search_by_key(&(self.key() as u32), |node| node.offset).ok()?)
    }

    /// The function, type or namespace around this entry.
    pub fn parent(&self) -> Option<Die> {
        self.unit.lazy.die(self.unit.lazy.parent(self.node()?)?)
    }

    /// The name with the namespaces, classes and functions around it.
    pub fn qualified_name(&self) -> Option<String> {
        const MAX_SCOPES: usize = 32;
        let mut name = self.name()?;
        let is_flat = |die: &Die| matches!(die.unit.language, Language::Go | Language::Assembly);
        let mut declaration = self.origin_chain().last()?;
        if is_flat(&declaration) {
            return Some(name);
        }
        for _ in 0..MAX_SCOPES {
            let Some(scope) = declaration.parent() else { break };
            let scope = scope.own_reference(dw::DW_AT_signature).unwrap_or(scope);
            let is_plain_enum =
                scope.tag() == dw::DW_TAG_enumeration_type && !scope.flag(dw::DW_AT_enum_class);
            let is_local_type =
                scope.tag() == dw::DW_TAG_subprogram && declaration.tag() != scope.tag();
            let is_local_c_type = is_local_type && scope.unit.language == Language::C;
            match scope.name() {
                _ if is_plain_enum || is_local_c_type => {}
                Some(outer) => name = format!("{outer}::{name}"),
                None if scope.tag() == dw::DW_TAG_namespace => {
                    name = format!("(anonymous namespace)::{name}")
                }
                None => {}
            }
            declaration = scope.origin_chain().last()?;
        }
        Some(name)
    }
}

impl LazyUnit {
    pub fn die(&'static self, node: &IndexEntry) -> Option<Die> {
        Die::at(self.unit()?, UnitOffset(node.offset as usize))
    }
}
