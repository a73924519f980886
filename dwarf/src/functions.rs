//! Finding every copy of a function by name.

use std::collections::HashSet;
use std::sync::Arc;

use gimli::constants as dw;
use rayon::prelude::*;

use crate::go_runtime::Instance;
use crate::info::{Die, IndexKind};
use crate::types::{Language, Type};
use crate::{Binary, FileAddress, LocationExpr, SourceLine, Symbol, SymbolKind, names};

/// Whether a copy's code also serves calls that the name it was found by does not mean.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Sharing {
    Sole,
    /// The calls that are meant are those for which this is not zero at the entry.
    Guarded(LocationExpr),
    /// Nothing tells the calls apart.
    Shared,
}

/// One copy of a function: out of line, a compiler's clone, or inlined into another.
#[derive(Clone)]
pub struct Function {
    /// Qualified and demangled.
    pub name: Arc<str>,
    pub entry: FileAddress,
    pub is_inlined: bool,
    /// Whether `entry` is an IFUNC resolver, which only chooses the code that calls will run.
    pub is_resolver: bool,
    pub(crate) die: Option<Die>,
    /// What Go's runtime knows of it, where no DWARF describes it.
    pub(crate) go: Option<Instance>,
    pub(crate) sharing: Sharing,
}

impl Function {
    pub(crate) fn from_die(die: Die) -> Option<Function> {
        let is_inlined = die.tag() == dw::DW_TAG_inlined_subroutine;
        let ranges = die.ranges();
        let start = match is_inlined {
            true => ranges.iter().map(|range| range.start).min(),
            false => ranges.first().map(|range| range.start),
        };
        let stated = die.own_address(dw::DW_AT_entry_pc).filter(|address| *address > 1);
        let entry = FileAddress(stated.or(start)?);
        Some(Function {
            name: display_name(&die).into(),
            entry,
            is_inlined,
            is_resolver: false,
            die: Some(die),
            go: None,
            sharing: Sharing::Sole,
        })
    }

    pub(crate) fn from_symbol(symbol: &Symbol) -> Function {
        let name = symbol_name(symbol).into();
        Function {
            name,
            entry: symbol.address,
            is_inlined: false,
            is_resolver: symbol.kind == SymbolKind::Resolver,
            die: None,
            go: None,
            sharing: Sharing::Sole,
        }
    }

    pub(crate) fn from_go(instance: Instance) -> Option<Function> {
        Some(Function {
            name: instance.name().into(),
            entry: FileAddress(instance.entry()?),
            is_inlined: instance.inlined.is_some(),
            is_resolver: false,
            die: None,
            go: Some(instance),
            sharing: Sharing::Sole,
        })
    }

    /// Go compiles a generic function once for all type arguments of one shape.
    pub fn sharing(&self) -> &Sharing {
        &self.sharing
    }

    pub fn declared_at(&self) -> Option<SourceLine> {
        self.die.as_ref().map_or_else(|| self.go?.declared_at(), Die::declared_at)
    }

    pub fn language(&self) -> Option<Language> {
        self.die.as_ref().map(|die| die.unit.language).or(self.go.map(|_| Language::Go))
    }

    /// Whether its parameters and result are known; those of assembly are not.
    pub fn is_described(&self) -> bool {
        self.die.as_ref().is_some_and(|die| die.unit.language != Language::Assembly)
    }

    pub fn signature(&self) -> Option<Type> {
        self.die.as_ref().filter(|_| self.is_described()).map(Die::as_type)
    }

    /// The function that this copy was inlined into, and the line of the call.
    pub(crate) fn inlined_into(&self) -> Option<(Function, Option<SourceLine>)> {
        if let Some((caller, site)) = self.go.and_then(|own| own.caller()) {
            return Some((Function::from_go(caller)?, caller.record.line_at(site)));
        }
        let die = self.die.as_ref().filter(|_| self.is_inlined)?;
        Some((
            Function::from_die(die.parent()?)?,
            die.source_line(dw::DW_AT_call_file, dw::DW_AT_call_line),
        ))
    }

    /// The line and column of the call that this copy replaces, and of each around it.
    fn call_place(&self) -> Vec<[Option<u64>; 2]> {
        let calls = std::iter::successors(self.die.clone(), Die::parent).take(64);
        calls
            .filter(|die| die.tag() == dw::DW_TAG_inlined_subroutine)
            .map(|die| [dw::DW_AT_call_line, dw::DW_AT_call_column].map(|at| die.own_number(at)))
            .collect()
    }

    /// GCC splits a function's tail off and may inline it back, as a "call" made from its own name.
    pub(crate) fn is_reinlined_part(&self) -> bool {
        let Some(die) = self.die.as_ref().filter(|_| self.is_inlined) else { return false };
        let same = |call, declaration| die.own_number(call) == die.number(declaration);
        same(dw::DW_AT_call_line, dw::DW_AT_decl_line)
            && same(dw::DW_AT_call_column, dw::DW_AT_decl_column)
            && self.inlined_into().is_some_and(|(outer, _)| outer.name == self.name)
    }
}

pub(crate) fn symbol_name(symbol: &Symbol) -> String {
    names::demangle(names::without_clone_suffix(symbol.name)).into_owned()
}

pub(crate) fn was_inlined(die: &Die) -> bool {
    let inlined = [dw::DW_INL_inlined, dw::DW_INL_declared_inlined];
    inlined.iter().any(|kind| die.number(dw::DW_AT_inline) == Some(kind.0.into()))
}

fn display_name(die: &Die) -> String {
    // Rust files trait methods under `{impl#0}`; only the symbol says which type and trait.
    let from_symbol = || Some(names::demangle(&die.string(dw::DW_AT_linkage_name)?).into_owned());
    let preferred = if die.unit.language == Language::Rust { from_symbol() } else { None };
    let preferred = preferred.map(|name| die.source_name(name));
    preferred.or_else(|| die.qualified_name()).or_else(from_symbol).unwrap_or_else(|| "??".into())
}

/// A quick test of a mangled name, which holds each plain identifier as it is.
fn may_be_named(symbol: &Symbol, stem: &str) -> bool {
    symbol.is_code()
        && (symbol.name.contains(stem)
            || !stem.chars().all(|c| c.is_alphanumeric() || c == '_')
            || stem.starts_with("operator"))
}

fn answers_to(symbol: &Symbol, typed: &str) -> bool {
    symbol.name == typed
        || (!names::is_fragment(symbol.name) && names::is_suffix(typed, &symbol_name(symbol)))
}

impl Binary {
    /// Whether the binary's own symbols name such a function. This reads no debug information.
    pub fn has_function_symbol(&self, typed: &str) -> bool {
        let stem = names::stem(typed);
        self.own_symbols()
            .iter()
            .any(|symbol| may_be_named(symbol, stem) && answers_to(symbol, typed))
    }

    /// Every copy of the functions whose qualified name ends with `typed`.
    pub fn functions_named(&'static self, typed: &str) -> Vec<Function> {
        if self.is_go() {
            let test = |name: &str| names::is_go_suffix(typed, name);
            let is_assembly = |symbol: &Symbol| {
                symbol.name.strip_suffix(".abi0").is_some_and(test)
                    && self
                        .undescribed_go_at(symbol.address)
                        .is_some_and(|own| own.record.is_assembly())
            };
            let is_meant = |symbol: &Symbol| {
                symbol.is_code() && (test(&symbol_name(symbol)) || is_assembly(symbol))
            };
            let own_name = |own: &[u8]| std::str::from_utf8(own).is_ok_and(test);
            return self.go_instantiations(typed, self.find_functions(&own_name, &test, &is_meant));
        }
        let stem = names::stem(typed);
        // Rust's closures are `{closure#0}` in DWARF and `{{closure}}` in symbols.
        let is_closure = |name: &[u8]| stem.contains("closure") && name.starts_with(b"{closure#");
        self.find_functions(
            &|name| names::has_stem(name, stem) || is_closure(name),
            &|name| names::is_suffix(typed, name),
            &|symbol| may_be_named(symbol, stem) && answers_to(symbol, typed),
        )
    }

    /// Every copy of the functions whose own or full name `matches`. A pattern that `is_qualified`
    /// is tried on each suffix of the full name.
    pub fn functions_matching(
        &'static self,
        matches: &(dyn Fn(&str) -> bool + Sync),
        is_qualified: bool,
    ) -> Vec<Function> {
        let is_meant = self.name_test(matches, is_qualified);
        self.find_functions(
            &|own| is_qualified || std::str::from_utf8(own).is_ok_and(&is_meant),
            &|name| !is_qualified || is_meant(name),
            &|symbol| {
                symbol.is_code()
                    && !names::is_fragment(symbol.name)
                    && is_meant(&symbol_name(symbol))
            },
        )
    }

    fn name_test(
        &self,
        matches: &(dyn Fn(&str) -> bool + Sync),
        is_qualified: bool,
    ) -> impl Fn(&str) -> bool + Sync {
        let is_go = self.is_go();
        move |name: &str| match is_qualified {
            true => names::any_suffix(name, matches),
            false if is_go => matches(name) || name.rsplit(['.', '/']).next().is_some_and(matches),
            false => matches(name) || matches(names::stem(name)),
        }
    }

    /// The name and place of each function that `functions_matching` is asked for and that the
    /// compiler inlined, whether or not that left any code.
    pub fn inlined_matching(
        &'static self,
        matches: &(dyn Fn(&str) -> bool + Sync),
        is_qualified: bool,
    ) -> Vec<(Arc<str>, Option<SourceLine>)> {
        let is_meant = self.name_test(matches, is_qualified);
        let Some(info) = self.info() else { return Vec::new() };
        let nodes = info.search_with_completions(|node| {
            node.kind == IndexKind::Function
                && !node.name.is_empty()
                && (is_qualified || std::str::from_utf8(node.name).is_ok_and(&is_meant))
        });
        let bare = nodes.into_iter().filter(|(_, node)| !node.defined);
        bare.filter_map(|(lazy, node)| lazy.die(node).filter(was_inlined))
            .map(|die| (Arc::from(display_name(&die)), die.declared_at()))
            .filter(|(name, _): &(Arc<str>, _)| !is_qualified || is_meant(name))
            .collect()
    }

    fn find_functions(
        &'static self,
        own_name: &(dyn Fn(&[u8]) -> bool + Sync),
        qualified_name: &(dyn Fn(&str) -> bool + Sync),
        symbol: &(dyn Fn(&Symbol) -> bool + Sync),
    ) -> Vec<Function> {
        let search = |info: &'static crate::info::DebugInfo| {
            info.search_with_completions(|node| {
                node.kind.is_function()
                    && !node.name.is_empty()
                    && (own_name(node.name) || Die::may_be_async_body(node.name))
            })
        };
        // An async function's body has a name of the compiler's, in a namespace that has its own.
        let is_meant = |die: &Die| match die.name() {
            Some(own) if Die::may_be_async_body(own.as_bytes()) => {
                die.is_async_body_of(own_name) || own_name(own.as_bytes())
            }
            _ => true,
        };
        // Opened here, because opening is itself parallel work that must not nest in other such work.
        let info = self.info();
        let (nodes, symbols) = rayon::join(
            || info.map(search).unwrap_or_default(),
            || {
                self.symbols()
                    .iter()
                    .filter(|s| symbol(s) && self.elf().is_code(s.address))
                    .collect::<Vec<_>>()
            },
        );
        let described: Vec<Function> = nodes
            .into_par_iter()
            .filter(|(_, node)| node.defined)
            .filter_map(|(lazy, node)| Function::from_die(lazy.die(node).filter(is_meant)?))
            .filter(|function| qualified_name(&function.name) && self.starts_calls(function))
            .collect();
        let mut entries: HashSet<FileAddress> = HashSet::new();
        let mut found: Vec<Function> = Vec::new();
        for symbol in symbols.iter().filter(|symbol| symbol.kind == SymbolKind::Resolver) {
            found.extend(entries.insert(symbol.address).then(|| Function::from_symbol(symbol)));
        }
        found.extend(
            described
                .into_iter()
                .filter(|function| function.is_inlined || entries.insert(function.entry)),
        );
        for symbol in symbols.into_iter().filter(|symbol| entries.insert(symbol.address)) {
            // An alias keeps the name that was asked for, with the parameters of what it aliases.
            let die = self
                .subprogram_at(symbol.address)
                .and_then(Function::from_die)
                .filter(|f| f.entry == symbol.address);
            found.push(self.with_go_record(Function {
                die: die.and_then(|function| function.die),
                ..Function::from_symbol(symbol)
            }));
        }
        let is_meant = |name: &str| own_name(name.as_bytes()) && qualified_name(name);
        found.extend(self.undescribed_go_copies(&is_meant));
        found.sort_by_key(|function| (function.entry, function.is_inlined));
        // Two calls can begin at one address; one call can be described by several units.
        found.dedup_by(|a, b| {
            a.entry == b.entry
                && a.name == b.name
                && a.is_inlined
                && a.call_place() == b.call_place()
        });
        found
    }

    /// Whether a call of the source function begins here, rather than going on in a split-off part.
    fn starts_calls(&self, function: &Function) -> bool {
        let is_fragment =
            || self.symbol_table().starting_at(function.entry).any(|s| names::is_fragment(s.name));
        self.elf().is_code(function.entry)
            && if function.is_inlined { !function.is_reinlined_part() } else { !is_fragment() }
    }

    /// Whether an inlined copy's code can run without its recorded entry, as when the compiler
    /// duplicated it for a case that it could decide and marked only one of the duplicates.
    pub fn has_unmarked_entry(&'static self, function: &Function) -> bool {
        let die = function.die.as_ref().filter(|_| function.is_inlined && !function.is_async());
        let (Some(die), Ok(code)) = (die, self.code_at(function.entry)) else { return false };
        let entry = function.entry.0;
        let bypasses = |start: u64| {
            start != entry
                && code.reaches(code.entry, start, &|address| address == entry)
                && !code.reaches(start, entry, &|_| false)
        };
        entry != code.entry && die.ranges().iter().any(|range| bypasses(range.start))
    }

    /// The out-of-line function around `address`.
    pub fn function_at(&self, address: FileAddress) -> Option<Function> {
        let by_symbol =
            || self.symbol_at(address).filter(|symbol| symbol.is_code()).map(Function::from_symbol);
        let by_symbol = || by_symbol().map(|function| self.with_go_record(function));
        self.subprogram_at(address).and_then(Function::from_die).or_else(by_symbol)
    }
}
