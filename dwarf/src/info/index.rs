//! The index of names: one quick pass over a unit, keeping only what can be looked up.

use gimli::{AttributeValue, DwTag, UnitOffset, constants as dw};
use rayon::prelude::*;

use super::{DebugInfo, Die, LazyUnit, Unit, die};
use crate::types::Language;

const NONE: u32 = u32::MAX;
const NO_ORIGIN: u64 = u64::MAX;

pub(crate) struct IndexEntry {
    /// Empty when the entry has no name of its own.
    pub name: &'static [u8],
    /// The key of the declaration or abstract entry that this one completes.
    origin: u64,
    pub(super) offset: u32,
    parent: u32,
    pub kind: IndexKind,
    /// Whether it has code, a location or a body, rather than being declared only.
    pub defined: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IndexKind {
    Function,
    InlinedCopy,
    Variable,
    Namespace,
    Struct,
    Union,
    Enum,
    Typedef,
    BaseType,
    Enumerator,
}

impl IndexKind {
    pub fn is_type(self) -> bool {
        matches!(self, Self::Struct | Self::Union | Self::Enum | Self::Typedef | Self::BaseType)
    }

    pub fn is_function(self) -> bool {
        matches!(self, Self::Function | Self::InlinedCopy)
    }

    fn of(tag: DwTag, in_function: bool, language: Language) -> Option<IndexKind> {
        Some(match tag {
            dw::DW_TAG_subprogram => Self::Function,
            dw::DW_TAG_inlined_subroutine => Self::InlinedCopy,
            dw::DW_TAG_variable | dw::DW_TAG_constant if !in_function => Self::Variable,
            dw::DW_TAG_namespace => Self::Namespace,
            dw::DW_TAG_structure_type | dw::DW_TAG_class_type => Self::Struct,
            dw::DW_TAG_union_type => Self::Union,
            dw::DW_TAG_enumeration_type => Self::Enum,
            dw::DW_TAG_typedef => Self::Typedef,
            dw::DW_TAG_base_type => Self::BaseType,
            dw::DW_TAG_pointer_type if language == Language::Go => Self::Typedef,
            dw::DW_TAG_enumerator => Self::Enumerator,
            _ => return None,
        })
    }
}

fn scan(unit: &Unit, nodes: &mut Vec<IndexEntry>) -> gimli::Result<()> {
    let mut entries = unit.entries.entries_raw(None)?;
    // The innermost indexed ancestor of the entries at each depth.
    let mut ancestors: Vec<u32> = Vec::new();
    while !entries.is_empty() {
        let offset = entries.next_offset().0 as u32;
        let Some(abbreviation) = entries.read_abbreviation()? else {
            ancestors.pop();
            continue;
        };
        let parent = ancestors.last().copied().unwrap_or(NONE);
        let in_function = || nodes.get(parent as usize).is_some_and(|node| node.kind.is_function());
        let is_declaration =
            || abbreviation.attributes().iter().any(|spec| spec.name() == dw::DW_AT_declaration);
        let tag = match abbreviation.tag() {
            // How Clang, and any compiler before DWARF 5, declares a class's static variable.
            dw::DW_TAG_member if is_declaration() => dw::DW_TAG_variable,
            other => other,
        };
        let Some(kind) =
            IndexKind::of(tag, tag == dw::DW_TAG_variable && in_function(), unit.language)
        else {
            entries.skip_attributes(abbreviation.attributes())?;
            if abbreviation.has_children() {
                ancestors.push(parent);
            }
            continue;
        };
        let defined = !kind.is_function() && kind != IndexKind::Variable;
        let mut node = IndexEntry { name: &[], origin: NO_ORIGIN, offset, parent, kind, defined };
        for spec in abbreviation.attributes() {
            match spec.name() {
                dw::DW_AT_name => {
                    let value = entries.read_attribute(*spec)?.raw_value();
                    node.name = unit
                        .dwarf
                        .attr_string(&unit.entries, value)
                        .map_or(&[], |name| name.slice());
                    continue;
                }
                dw::DW_AT_abstract_origin | dw::DW_AT_specification | dw::DW_AT_signature => {
                    let value: AttributeValue<_> = entries.read_attribute(*spec)?.raw_value();
                    node.origin = unit.reference(value).unwrap_or(NO_ORIGIN);
                    continue;
                }
                dw::DW_AT_low_pc
                | dw::DW_AT_ranges
                | dw::DW_AT_location
                | dw::DW_AT_const_value => {
                    node.defined = true;
                }
                dw::DW_AT_declaration if kind.is_type() => node.defined = false,
                _ => {}
            }
            entries.skip_attributes(std::slice::from_ref(spec))?;
        }
        if abbreviation.has_children() {
            ancestors.push(nodes.len() as u32);
        }
        nodes.push(node);
    }
    Ok(())
}

impl LazyUnit {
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
            if let Some(Err(error)) = unit.map(|unit| scan(unit, &mut nodes)) {
                self.info.report_damage(error);
            }
            nodes.shrink_to_fit();
            nodes
        })
    }

    pub fn key(&self, node: &IndexEntry) -> u64 {
        die::key(self.number, UnitOffset(node.offset as usize))
    }

    pub fn die(&'static self, node: &IndexEntry) -> Option<Die> {
        Die::at(self.unit()?, UnitOffset(node.offset as usize))
    }

    pub fn parent(&'static self, node: &IndexEntry) -> Option<&'static IndexEntry> {
        self.nodes().get(node.parent as usize)
    }
}

impl DebugInfo {
    /// Every indexed entry that `wanted` accepts, in file order.
    pub fn search(
        &'static self,
        wanted: impl Fn(&IndexEntry) -> bool + Sync,
    ) -> Vec<(&'static LazyUnit, &'static IndexEntry)> {
        let wanted = &wanted;
        let matches = |lazy: &'static LazyUnit| {
            lazy.nodes().iter().filter(|n| wanted(n)).map(move |n| (lazy, n))
        };
        self.units().par_iter().with_max_len(1).flat_map_iter(matches).collect()
    }

    /// As `search`, along with the entries that complete those found: definitions and copies.
    pub fn search_with_completions(
        &'static self,
        wanted: impl Fn(&IndexEntry) -> bool + Sync,
    ) -> Vec<(&'static LazyUnit, &'static IndexEntry)> {
        let mut found = self.search(wanted);
        let mut known = std::collections::HashSet::new();
        let mut fresh = 0..found.len();
        while !fresh.is_empty() {
            let mut keys: Vec<u64> =
                found[fresh].iter().map(|(lazy, node)| lazy.key(node)).collect();
            keys.sort_unstable();
            known.extend(keys.iter().copied());
            let start = found.len();
            let completions = self.search(|node| keys.binary_search(&node.origin).is_ok());
            found.extend(
                completions.into_iter().filter(|(lazy, node)| !known.contains(&lazy.key(node))),
            );
            fresh = start..found.len();
        }
        found
    }
}

impl Die {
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
