//! Completing a location.

use std::rc::Rc;

use nsdb_dwarf::{DeclarationKind, names};

use super::Symbols;
use crate::target::Module;

impl Symbols<'_> {
    /// Locations that a person who has typed `prefix` may mean. Some do not start with it.
    pub fn locations(&self, prefix: &str) -> Vec<String> {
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
        let is_own = |(index, module): &(usize, Rc<Module>)| {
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
