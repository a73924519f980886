//! From a location as typed to the locations that it names.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_commands::{Diagnostic, Location, LocationKind, NamePattern, did_you_mean};
use nsdb_dwarf::{CallAudit, DeclarationKind, FileAddress, Function, Sharing};

use super::meanings::{listed, unambiguous};
use super::{ResolvedLocation, coroutines, ifuncs, kernel, name_matcher};
use crate::target::{Module, Target};

const MAX_LOCATIONS: usize = 100_000;

pub enum Resolution {
    Found(Vec<ResolvedLocation>),
    /// Why there are none. A module that is not loaded yet may be later.
    Missing {
        why: String,
        awaits_module: bool,
    },
}

/// With `among`, only those modules are searched: the ones that have just been loaded. What else
/// the location could have meant is added to `notices`.
pub fn resolve(
    location: &Location,
    target: &Target,
    among: Option<&[Rc<Module>]>,
    mentions: &dyn Fn(&str) -> bool,
    notices: &mut Vec<String>,
) -> Result<Resolution> {
    let resolver = Resolver { target, among, notices: notices.into() };
    let resolved = match &location.kind {
        LocationKind::Function { scopes, name, offset } => {
            resolver.functions(scopes, name, *offset)
        }
        LocationKind::Line { module, file, line } => {
            resolver.line(module.as_deref(), file.as_deref(), *line)
        }
        LocationKind::Usdt { module, provider, name } => {
            resolver.usdt(module.as_deref(), provider.as_deref(), name)
        }
        _ if among.is_some() => Ok(Resolution::Found(Vec::new())),
        LocationKind::Address(address) => resolver.address(*address),
        kind => kernel::resolve(kind, mentions).map(|locations| {
            Resolution::Found(
                locations
                    .into_iter()
                    .map(|location| ResolvedLocation::Kernel(location.into()))
                    .collect(),
            )
        }),
    };
    match resolved.map_err(|error| Diagnostic::new(location.span, format!("{error:#}")))? {
        Resolution::Found(locations) if locations.len() > MAX_LOCATIONS => {
            bail!(
                "`{}` names {} places, and the limit is {MAX_LOCATIONS}",
                location.text,
                locations.len()
            )
        }
        resolved => Ok(resolved),
    }
}

fn missing(why: String) -> Result<Resolution> {
    Ok(Resolution::Missing { why, awaits_module: false })
}

fn not_loaded(module: &str) -> Result<Resolution> {
    Ok(Resolution::Missing { why: format!("`{module}` is not loaded"), awaits_module: true })
}

fn is_source_name(name: &str) -> bool {
    let extensions =
        ["c", "h", "cc", "cpp", "cxx", "hpp", "hh", "C", "rs", "go", "S", "s", "inc", "tcc"];
    name.rsplit_once('.').is_some_and(|(_, extension)| extensions.contains(&extension))
}

/// What the scopes before a function's name restrict it to.
pub(super) fn module_and_file(scopes: &[String]) -> (Option<&str>, Option<&str>) {
    match scopes {
        [file] if is_source_name(file) => (None, Some(file.as_str())),
        _ => (scopes.first().map(String::as_str), scopes.get(1).map(String::as_str)),
    }
}

struct Resolver<'a> {
    target: &'a Target,
    among: Option<&'a [Rc<Module>]>,
    notices: RefCell<&'a mut Vec<String>>,
}

impl Resolver<'_> {
    fn modules(&self, name: Option<&str>) -> Result<Vec<Rc<Module>>> {
        Ok(match (self.among, name) {
            (Some(among), _) => among
                .iter()
                .filter(|module| name.is_none_or(|name| module.answers_to(name)))
                .cloned()
                .collect(),
            (None, Some(name))
                if self.target.is_system_wide || !self.target.require_modules()?.is_empty() =>
            {
                self.target.modules_named(name)
            }
            (None, _) => self.target.require_modules()?,
        })
    }

    /// Searches the program's own modules first. System libraries keep their debug information in
    /// large compressed files, which are opened only if `is_promising` or if nothing else has it.
    fn search<T>(
        &self,
        modules: &[Rc<Module>],
        is_promising: impl Fn(&Module) -> bool,
        find: impl Fn(&Rc<Module>) -> Vec<T>,
    ) -> Vec<T> {
        let is_first = |(index, module): &(usize, &Rc<Module>)| {
            (*index == 0 && self.among.is_none())
                || module.binary().elf().has_dwarf()
                || is_promising(module)
        };
        let (first, rest): (Vec<_>, Vec<_>) = modules.iter().enumerate().partition(is_first);
        match first.into_iter().flat_map(|(_, module)| find(module)).collect::<Vec<T>>() {
            found if found.is_empty() && self.among.is_none() => rest
                .into_iter()
                .filter(|(_, module)| module.binary().debug_path().is_some())
                .flat_map(|(_, module)| find(module))
                .collect(),
            found => found,
        }
    }

    fn functions(
        &self,
        scopes: &[String],
        pattern: &NamePattern,
        offset: Option<u64>,
    ) -> Result<Resolution> {
        let (module, file) = module_and_file(scopes);
        let modules = self.modules(module)?;
        if let Some(module) = module.filter(|_| modules.is_empty()) {
            return not_loaded(module);
        }
        let matches = name_matcher(pattern)?;
        let in_module = |module: &Rc<Module>| {
            let mut functions = match pattern {
                NamePattern::Exact(name) => module.binary().functions_named(name),
                NamePattern::Glob(text) | NamePattern::Regex(text) => {
                    module.binary().functions_matching(&*matches, text.contains("::"))
                }
            };
            functions.retain(|function| {
                file.is_none_or(|file| {
                    function.declared_at().is_some_and(|source| source.is_in(file))
                })
            });
            functions.into_iter().map(|function| (module.clone(), function)).collect()
        };
        let mut found: Vec<(Rc<Module>, Function)> = match pattern {
            NamePattern::Exact(name) => unambiguous(
                name,
                self.search(
                    &modules,
                    |module| module.binary().has_function_symbol(name),
                    in_module,
                ),
                &mut self.notices.borrow_mut(),
            )?,
            // A pattern stays in the program's own code, unless it matches nothing there.
            _ => match self.search(&modules, |_| module.is_some(), in_module) {
                found if found.is_empty() && self.among.is_none() => {
                    modules.iter().flat_map(in_module).collect()
                }
                found => found,
            },
        };
        if found.is_empty() {
            return missing(self.no_function(&modules, scopes, pattern));
        }
        coroutines::prefer_bodies(&mut found);
        if found.iter().any(|(_, function)| *function.sharing() == Sharing::Shared) {
            self.notices.borrow_mut().push(
                "Other type arguments of the same shape run the same code, and their calls may be reported too.".into(),
            );
        }
        let entries = |same: &[(Rc<Module>, Function)]| {
            let (module, functions) = (&same[0].0, same.iter().map(|(_, own)| own.clone()));
            let ways = CallAudit::new(module.binary()).ways_into(functions.collect());
            let implemented = ways.into_iter().flat_map(|function| match function.is_resolver {
                true => ifuncs::implementations(self.target, module.clone(), function),
                false => vec![(module.clone(), function)],
            });
            implemented.collect::<Vec<_>>()
        };
        found = found.chunk_by(|a, b| a.0.number == b.0.number).flat_map(entries).collect();
        let mut seen = BTreeSet::new();
        found.retain(|(module, function)| {
            function.is_inlined
                || seen.insert((module.number, function.entry, function.name.clone()))
        });
        let Some(offset) = offset else {
            return Ok(Resolution::Found(
                found
                    .into_iter()
                    .map(|(module, function)| ResolvedLocation::Function(module, function))
                    .collect(),
            ));
        };
        let inside = |(module, function): (Rc<Module>, Function)| {
            Ok(ResolvedLocation::Code(
                module.clone(),
                module.binary().position_in(&function, offset)?,
            ))
        };
        found.retain(|(_, function)| !function.is_inlined);
        match found.into_iter().map(inside).collect::<Result<Vec<ResolvedLocation>>>()? {
            locations if locations.is_empty() => {
                bail!("this function is always inlined, so an offset into it means nothing")
            }
            locations => Ok(Resolution::Found(locations)),
        }
    }

    fn no_function(
        &self,
        modules: &[Rc<Module>],
        scopes: &[String],
        pattern: &NamePattern,
    ) -> String {
        let place = scopes.last().map(|scope| format!(" in {scope}")).unwrap_or_default();
        let NamePattern::Exact(name) = pattern else {
            return format!("no function{place} matches this pattern");
        };
        if self.among.is_some() {
            return format!("there is no function `{name}`{place}");
        }
        let symbols = modules
            .iter()
            .flat_map(|module| module.binary().own_symbols())
            .filter(|symbol| symbol.is_code());
        let described = modules.iter().take(1).flat_map(|module| {
            module
                .binary()
                .names(DeclarationKind::Function, &|other| other.len().abs_diff(name.len()) <= 3)
        });
        let hint = match (
            did_you_mean(name, described.chain(symbols.map(|symbol| symbol.name))),
            modules.first(),
        ) {
            (suggestion, _) if !suggestion.is_empty() => suggestion,
            (_, Some(home)) if !home.binary().has_debug_info() => {
                format!(": {}", home.debug_info_advice())
            }
            _ if scopes.is_empty() => {
                format!("; for a library that is loaded later, write `LIBRARY:{name}`")
            }
            _ => String::new(),
        };
        format!("there is no function `{name}`{place}{hint}")
    }

    fn line(&self, module: Option<&str>, file: Option<&str>, line: u32) -> Result<Resolution> {
        let Some(file) = file else { bail!("name the source file too, as in `file.c:{line}`") };
        let modules = self.modules(module)?;
        if let Some(module) = module.filter(|_| modules.is_empty()) {
            return not_loaded(module);
        }
        let files: BTreeSet<_> = self
            .search(
                &modules,
                |_| module.is_some(),
                |module| module.binary().source_files_named(file),
            )
            .into_iter()
            .collect();
        let Some(first) = files.first() else {
            let known = modules.iter().take(1).flat_map(|module| module.binary().source_files());
            let names: BTreeSet<String> =
                known.filter_map(|path| Some(path.rsplit('/').next()?.to_string())).collect();
            let advice = modules
                .first()
                .filter(|_| names.is_empty())
                .map(|home| format!(": {}", home.debug_info_advice()));
            return missing(format!(
                "there is no source file `{file}`{}",
                advice.unwrap_or_else(|| did_you_mean(file, &names))
            ));
        };
        let at_line = |module: &Rc<Module>| {
            module
                .binary()
                .line_positions(file, line)
                .into_iter()
                .map(|position| ResolvedLocation::Code(module.clone(), position))
                .collect()
        };
        let locations = self.search(&modules, |_| module.is_some(), at_line);
        let with_code: BTreeSet<_> = locations
            .iter()
            .filter_map(|location| Some(location.position()?.source?.file))
            .collect();
        match locations.is_empty() {
            true => bail!(
                "{} has no code at line {line} or after it",
                first.rsplit('/').next().unwrap_or(file)
            ),
            false if with_code.len() > 1 && with_code.iter().all(|path| path.starts_with('/')) => {
                bail!("`{file}` is ambiguous: {}", listed(with_code.iter()))
            }
            false => Ok(Resolution::Found(locations)),
        }
    }

    fn address(&self, address: u64) -> Result<Resolution> {
        let modules = self.modules(None)?;
        let mapped = self
            .target
            .process()
            .and_then(|process| self.target.space(process.pid).locate(address));
        // An address from a disassembly of the file works too.
        let in_file = || {
            modules
                .first()
                .filter(|home| home.binary().elf().contains(FileAddress(address)))
                .map(|home| (home.clone(), FileAddress(address)))
        };
        let Some((module, at)) = mapped.or_else(in_file) else {
            bail!("{address:#x} is not in the program or any of its libraries")
        };
        let position = module.binary().position_at(at);
        Ok(Resolution::Found(vec![ResolvedLocation::Code(module, position)]))
    }

    fn usdt(&self, module: Option<&str>, provider: Option<&str>, name: &str) -> Result<Resolution> {
        let modules = self.modules(module)?;
        if let Some(module) = module.filter(|_| modules.is_empty()) {
            return not_loaded(module);
        }
        // Providers write `function-entry` in their documentation and `function__entry` in the note.
        let matches = name_matcher(&NamePattern::Glob(name.replace('-', "__")))?;
        let probes = modules.iter().flat_map(|module| {
            module.binary().usdt_probes().into_iter().map(move |probe| (module, probe))
        });
        let (wanted, others): (Vec<_>, Vec<_>) = probes.partition(|(_, probe)| {
            matches(&probe.name) && provider.is_none_or(|own| own == probe.provider || own == "*")
        });
        if wanted.is_empty() {
            let typed = provider.map_or(name.to_string(), |provider| format!("{provider}:{name}"));
            let hint = did_you_mean(
                &typed,
                others.iter().map(|(_, probe)| format!("{}:{}", probe.provider, probe.name)),
            );
            return missing(format!(
                "there is no USDT probe `{typed}`{}",
                if hint.is_empty() { "; `info probes` lists them" } else { &hint }
            ));
        }
        Ok(Resolution::Found(
            wanted
                .into_iter()
                .map(|(module, probe)| ResolvedLocation::Usdt(module.clone(), probe))
                .collect(),
        ))
    }
}
