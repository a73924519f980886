//! The types that can stand behind a trait object.

use gimli::constants as dw;

use crate::dynamic_type::{MarkedType, MarkedTypes};
use crate::info::{Evaluator, IndexKind};
use crate::{Binary, DynamicType, Location, LocationExpr, Storage};

/// LLVM merges vtables that hold the same words. One that serves several types marks none of them.
pub(crate) fn vtables(binary: &Binary) -> MarkedTypes {
    let Some(info) = binary.info() else { return Vec::new() };
    let nodes = info.search(|node| {
        node.kind == IndexKind::Variable && node.defined && node.name.ends_with(b">::{vtable}")
    });
    let mut all: MarkedTypes = Vec::new();
    for (lazy, node) in nodes {
        let Some(variable) = lazy.die(node) else { continue };
        let location = Evaluator::new(variable.unit, 0, Ok(LocationExpr::Cfa)).variable(&variable);
        let layout = variable.own_reference(dw::DW_AT_type);
        if let Location::Whole(Storage::Memory(LocationExpr::Address(table))) = location
            && let Some(die) = layout.and_then(|own| own.own_reference(dw::DW_AT_containing_type))
            && let Ok(name) = std::str::from_utf8(node.name)
        {
            all.push(MarkedType { table, name, die });
        }
    }
    all.sort_by_key(|marked| marked.table);
    let owner = |marked: &MarkedType| marked.name.rsplit_once(" as ").map(|(owner, _)| owner);
    let shared: Vec<_> = all
        .windows(2)
        .filter(|pair| pair[0].table == pair[1].table && owner(&pair[0]) != owner(&pair[1]))
        .map(|pair| pair[0].table)
        .collect();
    all.retain(|marked| marked.table.0 != 0 && !shared.contains(&marked.table));
    all.dedup_by_key(|marked| marked.table);
    all
}

/// `object` is the name of an unsized type, such as `(dyn a::Trait<u8> + Send)`.
pub(crate) fn implementers(binary: &Binary, object: &str) -> Vec<DynamicType> {
    let bounds = object.trim_start_matches('(').trim_start_matches("dyn ");
    let main_trait = format!(" as {}", bounds.split(['<', ' ', ')']).next().unwrap_or(bounds));
    binary.types_with_tables(&|name| {
        name.rsplit_once(&main_trait).is_some_and(|(_, rest)| rest.starts_with(['<', '>']))
    })
}
