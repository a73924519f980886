//! Functions that a compiler or linker made one, because their code was identical.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use gimli::constants as dw;

use crate::arch::ExitKind;
use crate::functions::symbol_name;
use crate::info::{Die, IndexKind, LazyUnit, Producer};
use crate::types::Language;
use crate::{Binary, FileAddress, Function, Symbol, names};

const NT_GNU_GOLD_VERSION: u32 = 4;

/// The names of the functions at each entry.
type Folded = HashMap<FileAddress, BTreeSet<Arc<str>>>;

fn is_definition(die: &Die) -> bool {
    die.tag() == dw::DW_TAG_subprogram && !die.own_flag(dw::DW_AT_declaration)
}

fn linkage_name(die: &Die) -> Option<String> {
    die.string(dw::DW_AT_linkage_name).or_else(|| die.name())
}

/// Those of `entries` that are the entry of several functions. An alias is only a second name,
/// which no debug information defines, and which has no mangled name of its own.
fn shared(binary: &'static Binary, entries: &[FileAddress]) -> Vec<FileAddress> {
    let symbols = |entry| binary.symbol_table().starting_at(entry).filter(|own| own.is_code());
    let distinct = |entry, wanted: &dyn Fn(&Symbol) -> bool| {
        symbols(entry).filter(|own| wanted(own)).map(symbol_name).collect::<HashSet<_>>().len()
    };
    let mut entries = entries.to_vec();
    entries.retain(|entry| distinct(*entry, &|_| true) > 1);
    let plain = |symbol: &Symbol| names::without_clone_suffix(symbol.name).as_bytes();
    let wanted: HashSet<&[u8]> =
        entries.iter().flat_map(|entry| symbols(*entry)).map(plain).collect();
    let info = binary.info().filter(|_| !wanted.is_empty());
    let nodes = info.map(|info| {
        info.search(|node| node.kind == IndexKind::Function && wanted.contains(node.name))
    });
    // Another file's static function may have the name, but then it has code elsewhere.
    let is_here = |die: &Die| {
        is_definition(die)
            && die.ranges().first().is_none_or(|own| entries.contains(&FileAddress(own.start)))
    };
    let nodes = nodes
        .into_iter()
        .flatten()
        .filter(|(unit, node)| unit.die(node).is_some_and(|die| is_here(&die)));
    let defined: HashSet<&[u8]> = nodes.map(|(_, node)| node.name).collect();
    let is_own = |symbol: &Symbol| {
        defined.contains(plain(symbol)) || names::demangle(symbol.name) != symbol.name
    };
    // Rust has no aliases, and LLVM keeps no description of a function that it merges away.
    let is_rust = |entry| {
        let unit = binary.info().and_then(|info| info.unit_at(entry));
        unit.is_some_and(|unit| unit.language == Language::Rust)
    };
    entries.retain(|entry| distinct(*entry, &is_own) > 1 || is_rust(*entry));
    entries
}

/// GCC describes a function that it has folded as having no code. Its symbol is then a jump to its
/// twin or a copy of that, and its callers may call either. Gives both.
fn twins_in(binary: &'static Binary, unit: &'static LazyUnit) -> Vec<FileAddress> {
    let bare = unit.nodes().iter().filter(|node| node.kind == IndexKind::Function && !node.defined);
    let names: HashSet<String> = bare
        .filter_map(|node| unit.die(node))
        .filter(|die| is_definition(die) && die.own(dw::DW_AT_inline).is_none())
        .filter_map(|die| linkage_name(&die))
        .collect();
    if names.is_empty() {
        return Vec::new();
    }
    let ranges = unit.ranges();
    let is_in_unit =
        |own: &&Symbol| own.is_code() && ranges.iter().any(|range| range.contains(&own.address.0));
    let neighbours: Vec<&Symbol> = binary.symbols().iter().filter(is_in_unit).collect();
    let is_folded =
        |own: &&Symbol| names.contains(own.name) && binary.subprogram_at(own.address).is_none();
    let mut found = Vec::new();
    for folded in binary.symbols().iter().filter(|own| own.is_code()).filter(is_folded) {
        found.push(folded.address);
        let Ok(code) = binary.code_at(folded.address) else { continue };
        let is_copy = |other: &&&Symbol| {
            other.size == folded.size
                && binary.code_at(other.address).is_ok_and(|other| other.has_same_operations(&code))
        };
        match code.exits().first() {
            Some(exit)
                if code.is_only_a_jump()
                    && let ExitKind::Jump(twin) = exit.kind =>
            {
                found.push(FileAddress(twin))
            }
            _ => found.extend(neighbours.iter().filter(is_copy).map(|twin| twin.address)),
        }
    }
    found
}

/// The functions that are described at each of `entries`, where there are several. That is all the
/// trace that gold leaves of a static function which it has folded.
fn described_together(binary: &'static Binary, entries: &[FileAddress]) -> Folded {
    let is_gold =
        !binary.elf().notes(".note.gnu.gold-version", b"GNU", NT_GNU_GOLD_VERSION).is_empty();
    let wanted: BTreeSet<u64> = entries.iter().map(|entry| entry.0).collect();
    let units = binary.info().filter(|_| is_gold).into_iter().flat_map(|info| info.units());
    let units = units
        .filter(|unit| unit.ranges().into_iter().any(|own| wanted.range(own).next().is_some()));
    let starts = units.filter_map(LazyUnit::unit).flat_map(|unit| unit.function_starts());
    let mut found = Folded::new();
    for function in starts
        .filter(|(start, _)| wanted.contains(start))
        .filter_map(|(_, die)| Function::from_die(die?))
    {
        found.entry(function.entry).or_default().insert(function.name);
    }
    found.retain(|_, names| names.len() > 1);
    found
}

/// Holds the entries of those out-of-line functions that were folded.
pub(super) fn folded(binary: &'static Binary, functions: &[&Function]) -> Folded {
    let entries: Vec<FileAddress> = functions.iter().map(|function| function.entry).collect();
    let units = entries.iter().filter_map(|entry| binary.info()?.unit_at(*entry));
    let units: HashMap<usize, &LazyUnit> = units
        .filter(|unit| unit.producer == Producer::Gcc { optimized: true })
        .map(|unit| (unit.lazy.number, unit.lazy))
        .collect();
    let mut found = described_together(binary, &entries);
    for entry in
        units.into_values().flat_map(|unit| twins_in(binary, unit)).chain(shared(binary, &entries))
    {
        let symbols = binary.symbol_table().starting_at(entry).filter(|own| own.is_code());
        found.entry(entry).or_default().extend(symbols.map(|own| symbol_name(own).into()));
    }
    found
}
