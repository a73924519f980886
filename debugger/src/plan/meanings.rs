//! Choosing among the functions that one name can mean.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_dwarf::{Function, names};

use crate::target::Module;

const MAX_LISTED: usize = 8;

pub(super) fn listed<T: std::fmt::Display>(items: impl ExactSizeIterator<Item = T>) -> String {
    let more = items.len().saturating_sub(MAX_LISTED);
    let shown: Vec<String> = items.take(MAX_LISTED).map(|item| item.to_string()).collect();
    shown.join(", ") + &if more > 0 { format!(" and {more} more") } else { String::new() }
}

/// Whether the function comes from Rust's or C++'s standard library, which is compiled into programs.
fn is_standard(function: &Function) -> bool {
    let name = function.name.trim_start_matches('<');
    ["std::", "core::", "alloc::", "__gnu_cxx::"].iter().any(|root| name.starts_with(root))
        || function.declared_at().is_some_and(|source| source.file.starts_with("/rust/deps/"))
}

fn meaning(function: &Function) -> String {
    names::generic_form(&function.name)
}

/// A full name beats a suffix, and a suffix of the program's own beats the standard library's.
/// Suffixes count in the first module that has the name. Its own is not displaced by a library's
/// function that it never calls, such as libc's `step` or `index`.
pub(super) fn unambiguous(
    typed: &str,
    mut found: Vec<(Rc<Module>, Function)>,
    notices: &mut Vec<String>,
) -> Result<Vec<(Rc<Module>, Function)>> {
    let Some(first) = found.first().map(|(module, _)| module.clone()) else { return Ok(found) };
    let (near, far): (Vec<_>, Vec<_>) =
        found.iter().partition(|(module, _)| module.number == first.number);
    let in_first = near.iter().map(|(_, function)| function);
    // Rust's and Go's `main` hides behind a symbol of that name which has no source.
    let has_source =
        in_first.clone().any(|own| own.is_described() && names::stem(&own.name) == "main");
    let candidates = in_first.filter(|function| function.is_described() || !has_source);
    let all: BTreeSet<String> = candidates.clone().map(meaning).collect();
    let mut own: BTreeSet<String> =
        candidates.filter(|function| !is_standard(function)).map(meaning).collect();
    let exact = names::generic_form(typed.trim_start_matches("::"));
    let library = far.iter().find(|(_, function)| meaning(function) == exact);
    let is_called = || typed.starts_with("::") || first.binary().imports(&exact);
    let meanings = match library {
        _ if all.contains(&exact) || (library.is_some() && (own.is_empty() || is_called())) => {
            own.remove(&exact);
            if !own.is_empty() && !typed.starts_with("::") {
                notices.push(format!(
                    "`{typed}` is taken as a full name; it is also the end of {}.",
                    listed(own.iter())
                ));
            }
            [exact].into()
        }
        Some((module, _)) => {
            let (meant, module) = (listed(own.iter()), module.short_name());
            notices.push(format!("`{typed}` is taken as {meant}; `{module}:{typed}` is another."));
            own
        }
        None if own.is_empty() => all,
        None => own,
    };
    if meanings.len() > 1 {
        bail!("`{typed}` is ambiguous: {}", listed(meanings.iter()));
    }
    found.retain(|(_, function)| meanings.contains(&meaning(function)));
    Ok(found)
}
