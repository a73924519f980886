//! Recognizing C++ coroutines, by the symbols of the functions that resume them.

use std::collections::HashSet;

use gimli::constants as dw;

use crate::types::Language;
use crate::{Binary, Function};

/// What GCC and Clang put after the symbols of the parts that they split a coroutine into.
const PARTS: [&str; 4] = [".actor", ".resume", ".destroy", ".cleanup"];

/// The symbol of the coroutine that `symbol` is a part of. GCC's parts take a frame, whose type it
/// names by that symbol.
fn coroutine_of(symbol: &str) -> Option<&str> {
    let whole = PARTS.iter().find_map(|part| Some(&symbol[..symbol.find(part)?]))?;
    let Some((before, _)) = whole.rsplit_once(".Frame") else { return Some(whole) };
    let has_own_length = |start: &usize| {
        let length = (before.len() - start + ".Frame".len()).to_string();
        before.get(..*start).is_some_and(|head| head.ends_with(&length))
    };
    (0..before.len()).rev().find(has_own_length).and_then(|start| before.get(start..))
}

impl Binary {
    /// Those of `functions` that are C++ coroutines, or parts of them.
    pub fn cpp_coroutines<'a>(&self, functions: &[&'a Function]) -> Vec<&'a Function> {
        if !functions.iter().any(|own| own.language() == Some(Language::Cpp)) {
            return Vec::new();
        }
        let parts = self.symbols().iter().filter(|own| own.is_code() && own.name.contains('.'));
        let known: HashSet<&str> = parts.filter_map(|own| coroutine_of(own.name)).collect();
        let is_coroutine = |function: &&Function| {
            let linked = function.die.as_ref().and_then(|die| die.string(dw::DW_AT_linkage_name));
            let symbol = self.symbol_at(function.entry).filter(|_| !function.is_inlined);
            let mut names = linked.as_deref().into_iter().chain(symbol.map(|own| own.name));
            names.any(|name| known.contains(coroutine_of(name).unwrap_or(name)))
        };
        functions.iter().copied().filter(|_| !known.is_empty()).filter(is_coroutine).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_names_its_coroutine() {
        for (symbol, expected) in [
            ("_Z7handleri.resume", Some("_Z7handleri")),
            ("_Z7handlerPZ7handleriE17_Z7handleri.Frame.actor", Some("_Z7handleri")),
            ("_Z7handlerPZ7handleriE17_Z7handleri.Frame.actor.cold", Some("_Z7handleri")),
            ("_Z7handleri.cold", None),
            ("é.Frame.actor", None),
        ] {
            assert_eq!(coroutine_of(symbol), expected, "{symbol}");
        }
    }
}
