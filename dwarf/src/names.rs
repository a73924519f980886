//! Demangling, and matching what a user types against qualified names.

use std::borrow::Cow;

/// The name as written in the source, without parameters or a hash.
pub fn demangle(symbol: &str) -> Cow<'_, str> {
    if !symbol.starts_with("_Z") && !symbol.starts_with("_R") {
        return symbol.into();
    }
    // A C++ name with no parameters is also valid in Rust's legacy scheme.
    if !symbol.contains("_GLOBAL__N")
        && let Ok(name) = rustc_demangle::try_demangle(symbol)
    {
        return format!("{name:#}").into();
    }
    let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
    let parsed = cpp_demangle::Symbol::new(symbol).ok();
    parsed
        .and_then(|name| name.demangle_with_options(&options).ok())
        .map_or(symbol.into(), Cow::from)
}

/// A C++ function's name with its parameters, which tell overloads apart; else as `demangle`.
pub fn demangle_with_parameters(symbol: &str) -> Cow<'_, str> {
    let is_rust = !symbol.contains("_GLOBAL__N") && rustc_demangle::try_demangle(symbol).is_ok();
    let options = cpp_demangle::DemangleOptions::new().no_return_type();
    let parsed = (symbol.starts_with("_Z") && !is_rust).then(|| cpp_demangle::Symbol::new(symbol));
    let name = parsed.and_then(|parsed| parsed.ok()?.demangle_with_options(&options).ok());
    name.map_or_else(|| demangle(symbol), Cow::from)
}

/// Whether the name is in C++'s or Rust's standard library, which is compiled into programs.
pub fn is_standard(qualified: &str) -> bool {
    let name = qualified.trim_start_matches('<');
    ["std::", "core::", "alloc::", "__gnu_cxx::"].iter().any(|root| name.starts_with(root))
}

const CLONE_MARKS: [&str; 8] = [
    ".isra.",
    ".constprop.",
    ".part.",
    ".cold",
    ".lto_priv.",
    ".llvm.",
    ".specialized.",
    ".localalias",
];

/// The symbol of the function that a compiler's clone was made from.
pub fn without_clone_suffix(symbol: &str) -> &str {
    let is_suffix = |at: &usize| {
        let known = |word: &str| CLONE_MARKS.iter().any(|mark| mark.trim_matches('.') == word);
        symbol[at + 1..]
            .split('.')
            .all(|word| known(word) || word.bytes().all(|b| b.is_ascii_digit()))
    };
    if !symbol.contains('.') {
        return symbol;
    }
    let first = CLONE_MARKS.iter().filter_map(|mark| symbol.find(mark)).filter(is_suffix).min();
    &symbol[..first.unwrap_or(symbol.len())]
}

/// Whether the symbol is a piece split off a function, where no call of that function begins.
pub fn is_fragment(symbol: &str) -> bool {
    let suffix = &symbol[without_clone_suffix(symbol).len()..];
    suffix.contains(".cold") || suffix.contains(".part.")
}

/// Splits at each `::` that is outside brackets.
pub fn components(name: &str) -> Vec<&str> {
    let (mut parts, mut start, mut depth) = (Vec::new(), 0, 0usize);
    let bytes = name.as_bytes();
    for (at, byte) in bytes.iter().enumerate() {
        match byte {
            _ if at < start || bytes[start..].starts_with(b"operator") => {}
            b'<' | b'(' | b'[' | b'{' => depth += 1,
            b'>' if at > 0 && bytes[at - 1] == b'-' => {}
            b'>' | b')' | b']' | b'}' => depth = depth.saturating_sub(1),
            b':' if depth == 0 && bytes.get(at + 1) == Some(&b':') => {
                parts.push(&name[start..at]);
                start = at + 2;
            }
            _ => {}
        }
    }
    parts.push(&name[start..]);
    parts
}

/// `vector<int>` without its arguments.
pub fn without_arguments(component: &str) -> &str {
    match component.find(['<', '[']) {
        Some(at) if at > 0 && !component.starts_with("operator") => &component[..at],
        _ => component,
    }
}

/// The name with the template arguments of every component removed.
pub fn generic_form(name: &str) -> String {
    if let Some((plain, _)) = split_go_generic(name) {
        return plain;
    }
    components(name).into_iter().map(without_arguments).collect::<Vec<_>>().join("::")
}

fn same_component(typed: &str, actual: &str) -> bool {
    let unspaced = |text: &str| text.replace(' ', "");
    typed == actual
        || typed == without_arguments(actual)
        || (typed.contains('<') && unspaced(typed) == unspaced(actual))
}

/// Rust's `<Type as Trait>::method` may be named through the type or through the trait.
fn spellings(name: &str) -> Vec<Vec<&str>> {
    let mut parts = components(name);
    parts.retain(|part| *part != "(anonymous namespace)");
    let bracketed = parts.iter().enumerate().find_map(|(at, part)| {
        Some((at, part.strip_prefix('<')?.strip_suffix('>')?.trim_start_matches("impl ")))
    });
    let mut all = vec![parts.clone()];
    if let Some((at, inner)) = bracketed {
        let sides =
            inner.split_once(" as ").or(inner.split_once(" for ")).unwrap_or((inner, inner));
        all.extend([sides.0, sides.1].map(|side| [&components(side), &parts[at + 1..]].concat()));
    }
    all
}

/// Whether `typed` is `qualified`, or a suffix of it made of whole components.
pub fn is_suffix(typed: &str, qualified: &str) -> bool {
    if let Some(absolute) = typed.strip_prefix("::") {
        return absolute == qualified || absolute == generic_form(qualified);
    }
    // Go joins components with dots.
    let dotted = without_arguments(qualified).strip_suffix(typed);
    if dotted.is_some_and(|head| head.is_empty() || head.ends_with(['.', '/'])) {
        return true;
    }
    let typed = components(typed);
    spellings(qualified).iter().any(|actual| {
        actual.len() >= typed.len()
            && typed.iter().rev().zip(actual.iter().rev()).all(|(t, a)| same_component(t, a))
    })
}

/// A Go name without its type arguments, which may be in its middle, and the first list of them.
pub(crate) fn split_go_generic(name: &str) -> Option<(String, &str)> {
    let start = name.find('[').filter(|at| !name[..*at].contains([':', '<']))?;
    let (mut plain, mut depth, mut end) = (String::new(), 0usize, None);
    for (at, c) in name.char_indices() {
        match c {
            '[' => depth += 1,
            ']' => depth = depth.checked_sub(1)?,
            _ if depth == 0 => plain.push(c),
            _ => {}
        }
        end = end.or((c == ']' && depth == 0).then_some(at));
    }
    Some((plain, &name[start + 1..end?]))
}

/// As [`is_suffix`], in a Go program, whatever the type arguments of the two names are.
pub(crate) fn is_go_suffix(typed: &str, qualified: &str) -> bool {
    match split_go_generic(qualified) {
        Some((plain, _)) => is_suffix(&generic_form(typed), &plain),
        None => qualified.contains(stem(typed)) && is_suffix(typed, qualified),
    }
}

/// Whether `test` holds for a suffix of whole components, with or without template arguments.
pub(crate) fn any_suffix(qualified: &str, test: &dyn Fn(&str) -> bool) -> bool {
    spellings(qualified).iter().any(|parts| {
        let mut suffixes = (0..parts.len()).map(|start| parts[start..].join("::"));
        suffixes.any(|suffix| test(&suffix) || test(&generic_form(&suffix)))
    })
}

/// The part of a typed name that a debug entry's own, unqualified name must hold.
pub fn stem(typed: &str) -> &str {
    without_arguments(components(typed).last().copied().unwrap_or(typed))
}

/// A quick test on an entry's own name, before its qualified name is worked out.
pub(crate) fn has_stem(own_name: &[u8], stem: &str) -> bool {
    let stem = stem.as_bytes();
    let at_start =
        own_name.strip_prefix(stem).is_some_and(|rest| matches!(rest, [] | [b'<' | b'[', ..]));
    at_start || own_name.strip_suffix(stem).is_some_and(|head| matches!(head, [.., b'.' | b'/']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_match_whole_components() {
        for (typed, qualified, expected) in [
            ("push", "std::vector<a::b>::push", true),
            ("vector::push", "std::vector<a::b>::push", true),
            ("Vec<T,A>::push", "alloc::Vec<T, A>::push", true),
            ("ush", "vector::push", false),
            ("b::push", "std::vector<a::b>::push", false),
            ("::push", "vector::push", false),
            ("Box::operator<", "ns::Box::operator<", true),
            ("Circle::area", "<app::Circle as app::Shape>::area", true),
            ("Shape::area", "<app::Circle as app::Shape>::area", true),
            ("(*Server).Handle", "main.(*Server).Handle", true),
            ("andle", "main.(*Server).Handle", false),
        ] {
            assert_eq!(is_suffix(typed, qualified), expected, "{typed} in {qualified}");
        }
    }

    #[test]
    fn clones_are_told_from_names_with_dots() {
        assert_eq!(without_clone_suffix("parse.constprop.0.isra.0"), "parse");
        assert_eq!(without_clone_suffix("main.coldStart"), "main.coldStart");
        assert!(is_fragment("parse.part.0") && is_fragment("parse.isra.0.cold"));
        assert!(!is_fragment("parse.isra.0"));
    }

    #[test]
    fn symbols_are_demangled_without_parameters_or_hashes() {
        for (symbol, name) in [
            ("main", "main"),
            ("_ZN4shop4Cart3addEi", "shop::Cart::add"),
            ("_ZN12_GLOBAL__N_15totalE", "(anonymous namespace)::total"),
            ("_ZN4shop3add17h0123456789abcdefE", "shop::add"),
            ("_RNvCs1234_4shop3add", "shop::add"),
            ("_Z", "_Z"),
        ] {
            assert_eq!(demangle(symbol), name);
        }
    }

    #[test]
    fn components_are_split_outside_brackets_only() {
        for (name, parts) in [
            ("a::b<c::d>::e", &["a", "b<c::d>", "e"][..]),
            ("a::operator<<", &["a", "operator<<"]),
            ("<fn() -> a::b as c::D>::e", &["<fn() -> a::b as c::D>", "e"]),
        ] {
            assert_eq!(components(name), parts);
        }
    }

    #[test]
    fn template_arguments_are_dropped_but_operators_are_not() {
        assert_eq!(generic_form("map<k, v<int>>::operator[]"), "map::operator[]");
        assert_eq!([stem("a::b<c::d>"), stem("main.Map[int]")], ["b", "main.Map"]);
    }

    #[test]
    fn an_entrys_own_name_holds_the_stem_whole() {
        for (own, expected) in [
            ("add", true),
            ("add<int>", true),
            ("main.add", true),
            ("adder", false),
            ("readd", false),
        ] {
            assert_eq!(has_stem(own.as_bytes(), "add"), expected, "{own}");
        }
    }
}
