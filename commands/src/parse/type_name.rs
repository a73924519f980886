//! C type names, as in casts and `sizeof`.

use super::literal::number;
use super::{Line, Parsed, after, consumed, identifier, path};
use crate::{Derivation, ExprKind, TypeName, TypeTag};

const BUILT_IN_WORDS: [&str; 12] = [
    "void", "char", "short", "int", "long", "float", "double", "signed", "unsigned", "_Bool",
    "bool", "__int128",
];
const MAX_DERIVATIONS: usize = 16;

fn skip_qualifiers(mut input: &str) -> &str {
    while let Ok((rest, "const" | "volatile" | "restrict")) = identifier(input) {
        input = rest;
    }
    input
}

fn pointers<'a>(mut input: &'a str, derivations: &mut Vec<Derivation>) -> &'a str {
    while let Some(rest) = after(input, "*").filter(|_| derivations.len() < MAX_DERIVATIONS) {
        derivations.push(Derivation::Pointer);
        input = skip_qualifiers(rest);
    }
    input
}

fn arrays<'a>(mut input: &'a str, derivations: &mut Vec<Derivation>) -> &'a str {
    let outermost = derivations.len();
    while let Some(Ok((rest, ExprKind::Integer(length)))) = after(input, "[").map(number)
        && let Some(rest) = after(rest, "]")
        && derivations.len() < MAX_DERIVATIONS
    {
        derivations.insert(outermost, Derivation::Array(length.value));
        input = rest;
    }
    input
}

impl<'a> Line<'a> {
    /// A type name, and whether it could be nothing else (`a[3]` could be an element).
    pub(super) fn type_name(&self, input: &'a str) -> Parsed<'a, (TypeName, bool)> {
        let start = skip_qualifiers(input);
        let (mut rest, first) = path(start)?;
        let mut tag = match first {
            "struct" | "class" => Some(TypeTag::Struct),
            "union" => Some(TypeTag::Union),
            "enum" => Some(TypeTag::Enum),
            _ => None,
        };
        let mut name = first.to_string();
        match path(rest) {
            Ok((tail, tagged)) if tag.is_some() => (rest, name) = (tail, tagged.to_string()),
            _ => tag = None,
        }
        let built_in = BUILT_IN_WORDS.contains(&first);
        while let Ok((tail, word)) = identifier(skip_qualifiers(rest))
            && built_in
            && BUILT_IN_WORDS.contains(&word)
        {
            name = format!("{name} {word}");
            rest = tail;
        }

        let mut derivations = Vec::new();
        rest = pointers(skip_qualifiers(rest), &mut derivations);
        let mut grouped = Vec::new();
        if let Some(tail) =
            after(rest, "(").and_then(|inner| after(pointers(inner, &mut grouped), ")"))
            && !grouped.is_empty()
        {
            rest = tail;
        } else {
            grouped.clear();
        }
        rest = arrays(rest, &mut derivations);
        derivations.extend(grouped);

        let certain = built_in
            || tag.is_some()
            || start.len() != input.len()
            || derivations.contains(&Derivation::Pointer);
        let span = self.span(consumed(input, rest));
        Ok((rest, (TypeName { tag, name, derivations, span }, certain)))
    }
}
