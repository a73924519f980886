//! Lists of modules, declarations and USDT probes.

use std::collections::BTreeSet;

use nsdb_commands::{Diagnostic, NamePattern, Word};
use nsdb_dwarf::{Binary, DeclarationKind, FileAddress, names};

use super::Symbols;
use crate::model::{
    DebugInfo, Declaration, Declarations, Line, ModuleInfo, NameKind, Result, UsdtInfo,
};
use crate::plan::{NameMatcher, name_matcher};
use crate::target::Module;

/// A regular expression, as in gdb; one that reads as a glob is taken for that.
fn matcher(pattern: Option<&Word>) -> Result<NameMatcher> {
    let Some(word) = pattern else { return Ok(Box::new(|_| true)) };
    let is_glob = word.text.contains('*')
        && word.text.chars().all(|c| c.is_alphanumeric() || "_*?:".contains(c));
    let regex =
        word.text.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')).unwrap_or(&word.text);
    let pattern = if is_glob {
        NamePattern::Glob(word.text.clone())
    } else {
        NamePattern::Regex(regex.into())
    };
    Ok(name_matcher(&pattern).map_err(|error| Diagnostic::new(word.span, format!("{error:#}")))?)
}

fn described(binary: &'static Binary, kind: NameKind, matches: &NameMatcher) -> Vec<Declaration> {
    let kinds: &[_] = match kind {
        NameKind::Function => &[DeclarationKind::Function],
        NameKind::Variable => &[DeclarationKind::Variable],
        NameKind::Type => &[DeclarationKind::TaggedType, DeclarationKind::NamedType],
    };
    let found = kinds.iter().flat_map(|kind| binary.declarations(*kind, &**matches));
    found
        .map(|own| Declaration {
            source: own.source.as_ref().map(Line::of),
            name: own.name,
            text: own.text,
            address: None,
        })
        .collect()
}

/// Adds the names that only the symbol table has.
fn add_symbols(
    found: &mut Vec<Declaration>,
    binary: &'static Binary,
    kind: NameKind,
    matches: &NameMatcher,
) {
    let described: BTreeSet<String> =
        found.iter().map(|own| names::generic_form(&own.name)).collect();
    let mut seen = BTreeSet::new();
    for symbol in binary.own_symbols() {
        if kind != if symbol.is_code() { NameKind::Function } else { NameKind::Variable } {
            continue;
        }
        let whole = names::without_clone_suffix(symbol.name);
        let name = names::demangle(whole);
        // No call begins at a part that was split off.
        if names::is_fragment(symbol.name) || !matches(&name) {
            continue;
        }
        let is_listed = described.contains(&names::generic_form(&name))
            && (!symbol.is_code()
                || binary.function_at(symbol.address).is_some_and(|own| own.is_described()));
        let text =
            names::demangle_with_parameters(whole).into_owned() + &symbol.name[whole.len()..];
        if !is_listed && seen.insert((text.clone(), symbol.address)) {
            let address = Some(symbol.address.0);
            found.push(Declaration { name: name.into_owned(), text, source: None, address });
        }
    }
}

impl Symbols<'_> {
    /// The program and its libraries, the program first.
    pub fn modules(&self) -> Result<Vec<ModuleInfo>> {
        let info = |module: &Module| {
            let (binary, extent) = (module.binary(), module.binary().elf().extent());
            let [start, end] =
                [extent.start, extent.end].map(|at| self.actual(module, FileAddress(at)));
            let debug_info = match binary.debug_path() {
                None => DebugInfo::None,
                Some(_) if binary.elf().has_dwarf() => DebugInfo::BuiltIn,
                Some(_) => DebugInfo::Separate,
            };
            ModuleInfo { path: module.path.clone(), addresses: start..end, debug_info }
        };
        Ok(self.target.require_modules()?.iter().map(|module| info(module)).collect())
    }

    /// The names of one kind that match a regular expression or a glob. Without a pattern, system
    /// libraries are left out.
    pub fn declarations(
        &self,
        kind: NameKind,
        pattern: Option<&Word>,
    ) -> Result<Vec<Declarations>> {
        let (matches, mut all) = (matcher(pattern)?, Vec::new());
        for (index, module) in self.target.require_modules()?.iter().enumerate() {
            let binary = module.binary();
            let is_own = index == 0 || binary.elf().has_dwarf();
            let mut names = if is_own { described(binary, kind, &matches) } else { Vec::new() };
            if is_own || pattern.is_some() {
                add_symbols(&mut names, binary, kind, &matches);
            }
            all.extend(
                (!names.is_empty()).then(|| Declarations { module: module.file_name(), names }),
            );
        }
        Ok(all)
    }

    /// The USDT probes whose name, or provider and name, match.
    pub fn usdt_probes(&self, pattern: Option<&Word>) -> Result<Vec<UsdtInfo>> {
        let (matches, mut all) = (matcher(pattern)?, Vec::new());
        for module in self.target.require_modules()? {
            let mut probes = module.binary().usdt_probes();
            probes.retain(|own| {
                matches(&format!("{}:{}", own.provider, own.name)) || matches(&own.name)
            });
            all.extend(probes.into_iter().map(|probe| UsdtInfo {
                provider: probe.provider,
                name: probe.name,
                module: module.file_name(),
                address: probe.address.0,
                semaphore: probe.semaphore.map(|at| at.0),
                operands: probe.operands,
            }));
        }
        Ok(all)
    }
}
