//! Questions about the program: its functions, variables, types, modules and scopes.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_commands::{Diagnostic, Location, NamePattern, Phrase, Word};
use nsdb_dwarf::{
    DeclarationKind, FileAddress, Location as Whereabouts, Role, Storage, Term, names,
};
use nsdb_ebpf::Interpreter;
use serde_json::json;

use super::Session;
use crate::output::{Report, printable, table};
use crate::plan::{Spot, name_matcher};
use crate::target::{Module, kernel};

type NameTest = Box<dyn Fn(&str) -> bool + Sync>;

const SCOPES_SHOWN: usize = 16;

/// A regular expression, as in gdb; one that reads as a glob is taken for that.
fn matcher(pattern: Option<&Word>) -> Result<NameTest> {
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

fn describe(location: &Whereabouts) -> String {
    let storage = |storage: &Storage| match storage {
        Storage::Unavailable(why)
        | Storage::Value(Term::Unavailable(why))
        | Storage::Memory(Term::Unavailable(why)) => format!("unavailable: {why}"),
        Storage::Value(Term::Register(register)) => format!("in {register}"),
        Storage::Value(Term::Const(_)) | Storage::Bytes(_) => "a constant".into(),
        Storage::Value(term) if term.any(&mut |part| matches!(part, Term::EntryRegister(_))) => {
            "from the function's entry, which takes a second probe".into()
        }
        Storage::Value(_) => "computed".into(),
        Storage::Memory(Term::Address(address)) => format!("static, at {address}"),
        Storage::Memory(Term::ThreadLocal(_)) => "thread-local".into(),
        Storage::Memory(_) => "in memory".into(),
        Storage::ImplicitPointer { .. } => {
            "a pointer that was optimized away; its target is readable".into()
        }
    };
    match (location, location.obstacle()) {
        (Whereabouts::Whole(_), Some(why)) => format!("unavailable: {why}"),
        _ => location.storages().into_iter().map(storage).collect::<Vec<_>>().join(" + "),
    }
}

impl Session {
    /// A listing covers the program's own modules; system libraries are listed only by a pattern.
    fn list_declarations(
        &mut self,
        kinds: &[DeclarationKind],
        pattern: Option<&Word>,
        what: &str,
    ) -> Result<()> {
        let (matches, mut text, mut data) = (matcher(pattern)?, String::new(), Vec::new());
        for (index, module) in self.target.require_modules()?.iter().enumerate() {
            let (binary, is_own) =
                (module.binary(), index == 0 || module.binary().elf().has_dwarf());
            let declarations = kinds
                .iter()
                .filter(|_| is_own)
                .flat_map(|kind| binary.declarations(*kind, &*matches))
                .collect::<Vec<_>>();
            let mut seen: BTreeSet<String> = declarations
                .iter()
                .map(|declaration| names::generic_form(&declaration.name))
                .collect();
            let mut rows: Vec<[String; 3]> = declarations
                .into_iter()
                .map(|own| {
                    [
                        own.name,
                        own.source.map(|source| source.to_string()).unwrap_or_default(),
                        own.text,
                    ]
                })
                .collect();
            let wanted = binary.own_symbols().iter().filter(|_| is_own || pattern.is_some());
            for symbol in wanted.filter(|symbol| {
                kinds.contains(&if symbol.is_code() {
                    DeclarationKind::Function
                } else {
                    DeclarationKind::Variable
                })
            }) {
                let name = names::demangle(names::without_clone_suffix(symbol.name));
                if matches(&name) && seen.insert(names::generic_form(&name)) {
                    rows.push([name.to_string(), symbol.address.to_string(), name.to_string()]);
                }
            }
            if !rows.is_empty() {
                let cells: Vec<Vec<String>> = rows
                    .iter()
                    .map(|[_, place, text]| {
                        vec![format!("  {}", printable(place)), printable(text).into()]
                    })
                    .collect();
                append!(text, "{}:\n{}", printable(&module.file_name()), table("", &cells));
            }
            data.extend(rows.into_iter().map(|[name, place, text]| json!({"name": name, "place": place, "declaration": text, "module": module.file_name()})));
        }
        let text = if text.is_empty() { format!("No {what} match.") } else { text };
        self.output.emit(Report::Listing { text: &text, key: "names", data: data.into() });
        Ok(())
    }

    pub(super) fn list_functions(&mut self, pattern: Option<&Word>) -> Result<()> {
        self.list_declarations(&[DeclarationKind::Function], pattern, "functions")
    }

    pub(super) fn list_globals(&mut self, pattern: Option<&Word>) -> Result<()> {
        self.list_declarations(&[DeclarationKind::Variable], pattern, "variables")
    }

    pub(super) fn list_types(&mut self, pattern: Option<&Word>) -> Result<()> {
        self.list_declarations(
            &[DeclarationKind::TaggedType, DeclarationKind::NamedType],
            pattern,
            "types",
        )
    }

    pub(super) fn list_usdt_probes(&mut self, pattern: Option<&Word>) -> Result<()> {
        let (matches, mut data) = (matcher(pattern)?, Vec::new());
        let mut rows = vec![
            ["Probe", "Module", "Address", "Semaphore", "Arguments"].map(String::from).to_vec(),
        ];
        for module in self.target.require_modules()? {
            for probe in module.binary().usdt_probes().into_iter().filter(|probe| {
                matches(&format!("{}:{}", probe.provider, probe.name)) || matches(&probe.name)
            }) {
                let semaphore = probe.semaphore.map(|at| at.to_string());
                let cells = [
                    format!("usdt:{}:{}", probe.provider, probe.name),
                    module.file_name(),
                    probe.address.to_string(),
                    semaphore.clone().unwrap_or_default(),
                    probe.operands.clone(),
                ];
                rows.push(cells.iter().map(|cell| printable(cell).into()).collect());
                data.push(json!({"provider": probe.provider, "name": probe.name, "module": module.file_name(), "semaphore": semaphore, "arguments": probe.operands}));
            }
        }
        let text = if data.is_empty() { "No USDT probes match.".into() } else { table("", &rows) };
        self.output.emit(Report::Listing { text: &text, key: "probes", data: data.into() });
        Ok(())
    }

    /// Where an address of a module is in the process or, without one, in the file.
    fn actual(&self, module: &Module, address: FileAddress) -> String {
        let bias =
            self.target.last_space().and_then(|space| space.bias(module.number)).unwrap_or(0);
        format!("{:#x}", address.0.wrapping_add(bias))
    }

    fn refresh_modules(&mut self) -> Result<Vec<Rc<Module>>> {
        if let Some(pid) = self.target.process().map(|process| process.pid) {
            self.follow(crate::engine::Happening::Loaded { pid });
        }
        self.target.require_modules()
    }

    pub(super) fn list_modules(&mut self) -> Result<()> {
        let mut rows =
            vec![["From", "To", "Debug information", "Module"].map(String::from).to_vec()];
        for module in self.refresh_modules()? {
            let (binary, extent) = (module.binary(), module.binary().elf().extent());
            let debug = binary.debug_path().map_or("none", |_| {
                if binary.elf().has_dwarf() { "built in" } else { "separate file" }
            });
            let [from, to] = [extent.start, extent.end]
                .map(|address| self.actual(&module, FileAddress(address)));
            rows.push(vec![
                from,
                to,
                debug.into(),
                printable(module.path.as_os_str().as_encoded_bytes()).into(),
            ]);
        }
        self.output.text(table("", &rows));
        Ok(())
    }

    pub(super) fn describe_address(&mut self, phrase: &Phrase) -> Result<()> {
        let (address, _) = self.evaluate(phrase, |lowerer, operand, machine, _| {
            let word = lowerer.scalar_of(operand, phrase.expr.span)?.word();
            Interpreter::new(machine).evaluate(&word).map_err(|fault| {
                Diagnostic::new(phrase.expr.span, format!("this is unavailable: {fault}"))
            })
        })?;
        let in_file = || Some((self.target.modules().into_iter().next()?, FileAddress(address)));
        let found =
            match self.target.last_space().map_or_else(in_file, |space| space.locate(address)) {
                _ if kernel::is_kernel_address(address) => {
                    Some(kernel::label(address)).and_then(|label| {
                        Some((label.function.to_string(), label.offset?, "the kernel".into()))
                    })
                }
                Some((module, at)) => module.binary().symbol_at(at).map(|symbol| {
                    let section = module
                        .binary()
                        .elf()
                        .section_name_at(at)
                        .map(|name| format!("section {name} of "))
                        .unwrap_or_default();
                    (
                        names::demangle(symbol.name).into_owned(),
                        at.0 - symbol.address.0,
                        section + &module.file_name(),
                    )
                }),
                None => None,
            };
        let Some((name, offset, place)) = found else { bail!("no symbol holds {address:#x}") };
        self.output.text(printable(&format!(
            "{name}{} in {place}",
            if offset > 0 { format!(" + {offset}") } else { String::new() }
        )));
        Ok(())
    }

    pub(super) fn describe_name(&mut self, name: &Word) -> Result<()> {
        let mut lines = Vec::new();
        let modules =
            if name.text.starts_with("kernel:") { Vec::new() } else { self.target.modules() };
        for (index, module) in modules.iter().enumerate() {
            let binary = module.binary();
            if index > 0
                && !binary.elf().has_dwarf()
                && !binary.own_symbols().iter().any(|symbol| symbol.name == name.text)
            {
                continue;
            }
            for function in binary.functions_named(&name.text) {
                let kind = if function.is_inlined { "inlined" } else { "a function" };
                lines.push(format!(
                    "{} is {kind} at {} in {}.",
                    function.name,
                    self.actual(module, function.entry),
                    module.file_name()
                ));
            }
            let described =
                binary.globals_named(&name.text, None).into_iter().map(|(variable, _)| variable);
            for variable in described.chain(binary.symbol_variable(&name.text)).take(1) {
                let symbol = || {
                    binary
                        .symbols()
                        .iter()
                        .find(|symbol| {
                            symbol.name == name.text && symbol.kind == nsdb_dwarf::SymbolKind::Data
                        })
                        .map(|symbol| symbol.address)
                };
                let address = if let Whereabouts::Whole(Storage::Memory(Term::Address(address))) =
                    variable.location
                {
                    Some(address)
                } else {
                    symbol()
                };
                let place = address.map_or(describe(&variable.location), |address| {
                    format!("a variable at {}", self.actual(module, address))
                });
                lines.push(format!("{} is {place} in {}.", name.text, module.file_name()));
            }
        }
        for symbol in kernel::symbols(&|own| {
            lines.is_empty() && own == name.text.trim_start_matches("kernel:")
        }) {
            let (kind, module) = (
                if symbol.is_code { "a function" } else { "a variable" },
                symbol.module.map(|own| format!(" module {own}")).unwrap_or_default(),
            );
            let address = if symbol.address == 0 {
                "an address hidden from this user".into()
            } else {
                format!("{:#x}", symbol.address)
            };
            lines.push(format!("{} is {kind} at {address} in the kernel{module}.", symbol.name));
        }
        if lines.is_empty() {
            return Err(Diagnostic::new(
                name.span,
                format!("there is no function or variable `{}`", name.text),
            )
            .into());
        }
        self.output.text(lines.iter().map(printable).collect::<Vec<_>>().join("\n"));
        Ok(())
    }

    pub(super) fn describe_line(&mut self, location: &Location) -> Result<()> {
        let line = |spot: &Spot| {
            let (position, module) = (spot.position()?, spot.module()?);
            let symbol = position.binary.symbol_at(position.address).map(|symbol| {
                format!(
                    " <{}+{}>",
                    names::demangle(symbol.name),
                    position.address.0 - symbol.address.0
                )
            });
            let subject =
                position.source.map_or("Code without line information".into(), |source| {
                    format!("Line {} of {}", source.line, source.file)
                });
            Some(
                printable(&format!(
                    "{subject} is at {}{}.",
                    self.actual(module, position.address),
                    symbol.unwrap_or_default()
                ))
                .into_owned(),
            )
        };
        match self.spots(location)?.iter().filter_map(line).collect::<Vec<_>>() {
            lines if lines.is_empty() => bail!("the kernel's lines are not known"),
            lines => {
                self.output.text(lines.join("\n"));
                Ok(())
            }
        }
    }

    pub(super) fn describe_scope(&mut self, location: &Location) -> Result<()> {
        let (spots, mut text) = (self.spots(location)?, String::new());
        for spot in spots.iter().take(SCOPES_SHOWN) {
            let mut rows: Vec<[String; 3]> = Vec::new();
            let mut heading = location.text.clone();
            if let Spot::Kernel(spot) = spot {
                rows.extend(spot.scope().locals.iter().map(|local| {
                    [local.operand.ty.declare(&local.name), "argument".into(), String::new()]
                }));
            } else if let Spot::Usdt(module, probe) = spot {
                let arguments = (1..).zip(module.binary().usdt_arguments(probe));
                rows.extend(arguments.map(|(number, own)| {
                    [
                        own.ty.declare(&format!("$arg{number}")),
                        "USDT argument".into(),
                        describe(&own.location),
                    ]
                }));
            }
            if let Some(position) = spot.position() {
                let function = position.function.as_ref().map_or("??".into(), |own| {
                    format!("{}{}", own.name, if own.is_inlined { ", inlined" } else { "" })
                });
                heading = format!(
                    "{function} at {}{}",
                    position.address,
                    position
                        .source
                        .as_ref()
                        .map(|source| format!(" ({source})"))
                        .unwrap_or_default()
                );
                let role = |role| {
                    [(Role::Parameter, "argument"), (Role::Local, "local")]
                        .iter()
                        .find(|(own, _)| *own == role)
                        .map_or("static", |(_, word)| word)
                };
                rows.extend(position.variables().iter().map(|variable| {
                    [
                        variable.ty.declare(&variable.name),
                        role(variable.role).into(),
                        describe(&variable.location),
                    ]
                }));
            }
            let advice = spot
                .module()
                .filter(|module| !module.binary().has_debug_info())
                .map(|module| format!(": {}", module.debug_info_advice()));
            let cells: Vec<Vec<String>> = rows
                .iter()
                .map(|[name, role, place]| {
                    vec![format!("  {}", printable(name)), role.clone(), place.clone()]
                })
                .collect();
            let body = if rows.is_empty() {
                format!("  no variables{}\n", advice.unwrap_or_default())
            } else {
                table("", &cells)
            };
            append!(text, "In {}:\n{body}", printable(&heading));
        }
        if spots.len() > SCOPES_SHOWN {
            append!(text, "(and {} more places)", spots.len() - SCOPES_SHOWN);
        }
        self.output.text(text);
        Ok(())
    }
}
