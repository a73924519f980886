//! The index of names: one quick pass over a unit, keeping only what can be looked up.

use gimli::{AttributeValue, DwTag, constants as dw};

use crate::Reader;
use crate::types::Language;

const NONE: u32 = u32::MAX;
const NO_ORIGIN: u64 = u64::MAX;

pub(crate) struct IndexEntry {
    /// Empty when the entry has no name of its own.
    pub name: &'static [u8],
    /// The key of the declaration or abstract entry that this one completes.
    pub(super) origin: u64,
    pub(super) offset: u32,
    pub(super) parent: u32,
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

/// `reference` gives the key of the entry that an attribute refers to.
pub(super) fn scan(
    unit: gimli::UnitRef<Reader>,
    language: Language,
    reference: &dyn Fn(AttributeValue<Reader>) -> Option<u64>,
    nodes: &mut Vec<IndexEntry>,
) -> gimli::Result<()> {
    let mut entries = unit.entries_raw(None)?;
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
        let Some(kind) = IndexKind::of(tag, tag == dw::DW_TAG_variable && in_function(), language)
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
                    node.name = unit.attr_string(value).map_or(&[], |name| name.slice());
                    continue;
                }
                dw::DW_AT_abstract_origin | dw::DW_AT_specification | dw::DW_AT_signature => {
                    let value: AttributeValue<_> = entries.read_attribute(*spec)?.raw_value();
                    node.origin = reference(value).unwrap_or(NO_ORIGIN);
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
