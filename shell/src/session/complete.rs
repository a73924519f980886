//! What Tab offers.

use std::collections::BTreeSet;
use std::rc::Rc;

use nsdb_commands::table::{self, COMMANDS, INFO_TOPICS, SAVE_KINDS, TOPICS};
use nsdb_commands::{Command, Subject, parse_command, parse_expression};
use nsdb_dwarf::{DeclarationKind, names};

use super::Session;
use crate::plan::{Lowerer, ProgramGlobals, Scope, Spot, member_names, scope_at};
use crate::settings::SETTINGS;

const MAX_CANDIDATES: usize = 2000;
const DOLLAR_NAMES: [&str; 9] =
    ["$retval", "$latency", "$pid", "$tid", "$comm", "$uid", "$gid", "$cpu", "$func"];

/// The words that can replace the line from `start` on.
#[derive(Default)]
pub struct Completion {
    pub start: usize,
    pub candidates: Vec<String>,
}

fn offer<S: AsRef<str>>(
    line: &str,
    prefix: &str,
    words: impl IntoIterator<Item = S>,
) -> Completion {
    let fits = |word: &S| {
        word.as_ref().starts_with(prefix)
            && crate::output::printable(word.as_ref()) == word.as_ref()
    };
    let sorted: BTreeSet<String> =
        words.into_iter().filter(fits).map(|word| word.as_ref().to_string()).collect();
    Completion {
        start: line.len() - prefix.len(),
        candidates: sorted.into_iter().take(MAX_CANDIDATES).collect(),
    }
}

fn paths(prefix: &str) -> Vec<String> {
    let directory = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
    let entries = std::fs::read_dir(crate::user_files::expand_home(if directory.is_empty() {
        "."
    } else {
        directory
    }))
    .into_iter()
    .flatten()
    .flatten();
    entries
        .map(|entry| {
            format!(
                "{directory}{}{}",
                entry.file_name().to_string_lossy(),
                if entry.path().is_dir() { "/" } else { "" }
            )
        })
        .collect()
}

/// The end of `text` that is made of characters which `belongs` accepts.
fn tail(text: &str, mut belongs: impl FnMut(char) -> bool) -> &str {
    &text[text
        .char_indices()
        .rev()
        .take_while(|(_, c)| belongs(*c))
        .last()
        .map_or(text.len(), |(at, _)| at)..]
}

impl Session {
    /// `line` ends at the cursor.
    pub fn complete(&mut self, line: &str) -> Completion {
        let prefix = tail(line, |c| !c.is_whitespace());
        let words: Vec<&str> = line[..line.len() - prefix.len()].split_whitespace().collect();
        let commands = COMMANDS.iter().map(|entry| entry.name);
        let Some(first) = words.first() else { return offer(line, prefix, commands) };
        let Ok(entry) = table::resolve(first.split('/').next().unwrap_or(first)) else {
            return Completion::default();
        };
        let is_probing = matches!(
            entry.name,
            "break" | "tbreak" | "dprintf" | "trace" | "hist" | "count" | "stack"
        );
        match (entry.name, &words[1..]) {
            ("help", []) => offer(line, prefix, commands.chain(TOPICS.map(|(name, _)| name))),
            ("info", []) => offer(line, prefix, INFO_TOPICS),
            ("save", []) => offer(line, prefix, SAVE_KINDS),
            ("set" | "show", []) => {
                offer(line, prefix, SETTINGS.iter().map(|setting| setting.name))
            }
            ("save" | "source" | "record" | "run" | "set", _) => offer(line, prefix, paths(prefix)),
            ("list", []) | ("info", ["scope" | "line" | "address"]) => {
                offer(line, prefix, self.locations(prefix))
            }
            (_, []) if is_probing && !prefix.contains(',') => {
                offer(line, prefix, self.locations(prefix))
            }
            (_, arguments) if is_probing => {
                let location = arguments
                    .first()
                    .copied()
                    .unwrap_or(prefix)
                    .split(',')
                    .next()
                    .unwrap_or_default();
                self.scope_of(location)
                    .map(|scope| expression(line, &scope, &["if", "print", "by"]))
                    .unwrap_or_default()
            }
            ("print" | "x" | "ptype" | "whatis" | "watch" | "condition", _) => {
                let of_hit = self
                    .selected()
                    .map(|hit| hit.variable_source(&hit.frames[self.history.frame]).0.clone());
                expression(line, &of_hit.unwrap_or_else(|| self.global_scope()), &[])
            }
            _ => Completion::default(),
        }
    }

    fn scope_of(&self, location: &str) -> Option<Scope> {
        let Ok(Some(Command::Probe(spec))) =
            parse_command(&format!("break {location}"), &|_| false)
        else {
            return None;
        };
        let Subject::Code(location) = &spec.subject else { return None };
        match self.spots(location).ok()?.first()? {
            Spot::Kernel(spot) => Some(spot.scope()),
            spot => Some(scope_at(
                spot.module()?,
                &spot.position()?,
                &ProgramGlobals::new(self.target.modules()),
            )),
        }
    }

    fn locations(&self, prefix: &str) -> Vec<String> {
        let mut modules = self.target.modules();
        if prefix.starts_with("usdt:") {
            return modules
                .iter()
                .flat_map(|module| module.binary().usdt_probes())
                .map(|probe| format!("usdt:{}:{}", probe.provider, probe.name))
                .collect();
        } else if prefix.starts_with("syscall:") {
            return syscalls::Sysno::iter()
                .map(|call| format!("syscall:{}", call.name()))
                .collect();
        }
        let mut found: Vec<String> =
            ["usdt:", "syscall:", "tracepoint:", "kernel:"].map(String::from).into();
        found.extend(modules.iter().skip(1).map(|module| module.short_name() + ":"));
        let (scope, typed) = prefix
            .split_once(':')
            .filter(|(_, rest)| !rest.starts_with(':'))
            .unwrap_or(("", prefix));
        let is_own = |(index, module): &(usize, Rc<crate::target::Module>)| {
            if scope.is_empty() {
                *index == 0 || module.binary().elf().has_dwarf()
            } else {
                module.answers_to(scope)
            }
        };
        modules =
            modules.into_iter().enumerate().filter(is_own).map(|(_, module)| module).collect();
        let lead = &prefix[..prefix.len() - typed.len()];
        for binary in modules.iter().map(|module| module.binary()) {
            let first_word = typed.split(':').next().unwrap_or_default();
            let symbols = binary
                .own_symbols()
                .iter()
                .filter(|symbol| symbol.is_code() && symbol.name.contains(first_word));
            let demangled = symbols.map(|symbol| {
                names::generic_form(&names::demangle(names::without_clone_suffix(symbol.name)))
            });
            found.extend(
                demangled.filter(|name| !name.contains(' ')).map(|name| format!("{lead}{name}")),
            );
            if scope.is_empty() {
                found.extend(
                    binary
                        .names(DeclarationKind::Function, &|name| name.starts_with(typed))
                        .into_iter()
                        .map(|name| names::without_arguments(name).to_string()),
                );
                found.extend(
                    binary
                        .source_files()
                        .iter()
                        .filter_map(|path| Some(format!("{}:", path.rsplit('/').next()?))),
                );
            }
        }
        found
    }
}

fn expression(line: &str, scope: &Scope, keywords: &[&str]) -> Completion {
    let prefix = tail(line, |c| c.is_alphanumeric() || c == '_' || c == '$');
    let before = &line[..line.len() - prefix.len()];
    let Some(object) = before.strip_suffix("->").or(before.strip_suffix('.')) else {
        let locals = scope.locals.iter().map(|local| local.name.to_string());
        let specials = scope
            .specials
            .iter()
            .map(|(name, _)| format!("${name}"))
            .chain(DOLLAR_NAMES.map(String::from))
            .filter(|_| !prefix.is_empty());
        let globals =
            scope.globals.variable_names(&|name| !prefix.is_empty() && name.starts_with(prefix));
        return offer(
            line,
            prefix,
            locals
                .chain(specials)
                .chain(globals)
                .chain(keywords.iter().map(|word| word.to_string())),
        );
    };
    let mut depth = 0i32;
    let text = tail(object, |c| {
        depth += i32::from(")]".contains(c)) - i32::from("([".contains(c));
        depth > 0 || (depth == 0 && (c.is_alphanumeric() || "_$.->[(".contains(c)))
    });
    let members = || {
        let mut lowerer = Lowerer::new(scope);
        let mut operand = lowerer
            .lower(&parse_expression(text.trim_start_matches(['-', '>']), &|_| false).ok()?.expr)
            .ok()?;
        operand = (0..4).fold(operand, |operand, _| lowerer.unwrap(&operand).unwrap_or(operand));
        let mut names = Vec::new();
        member_names(&operand.ty, &mut names);
        Some(names)
    };
    offer(line, prefix, members().unwrap_or_default())
}
