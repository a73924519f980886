//! The kinds of argument that several commands take: words, file names and numbers of probes.

use super::literal::integer;
use super::{
    Line, Parsed, after, after_keyword, bare_word, consumed, expected, fail, map, remainder,
};
use crate::abbreviation::complete_word;
use crate::{Numbered, Word};

/// Runs `parser` unless the line has ended.
pub(crate) fn optional<'a, T>(
    input: &'a str,
    parser: impl FnOnce(&'a str) -> Parsed<'a, T>,
) -> Parsed<'a, Option<T>> {
    if input.trim().is_empty() { Ok((input, None)) } else { map(parser(input), Some) }
}

fn unquote(text: &str) -> &str {
    ['"', '\'']
        .iter()
        .find_map(|quote| text.strip_prefix(*quote)?.strip_suffix(*quote))
        .unwrap_or(text)
}

pub(crate) fn file_name(input: &str) -> Parsed<'_, String> {
    match map(remainder(input), unquote)? {
        (_, "") => expected(input, "a file name"),
        (rest, name) => Ok((rest, name.to_string())),
    }
}

/// One of `choices`, by any unique prefix.
pub(crate) fn choice<'a>(
    input: &'a str,
    choices: &[&'static str],
    what: &str,
) -> Parsed<'a, &'static str> {
    let Ok((rest, word)) = bare_word(input) else {
        return expected(input, &format!("one of: {}", choices.join(", ")));
    };
    match complete_word(word, choices, what) {
        Ok(chosen) => Ok((rest, chosen)),
        Err(message) => fail(word, message),
    }
}

impl<'a> Line<'a> {
    pub(crate) fn rest_as_word(&self, input: &'a str) -> Parsed<'a, Option<Word>> {
        optional(input, |input| map(remainder(input), |text| self.word(text)))
    }

    pub(crate) fn required_word(&self, input: &'a str, what: &str) -> Parsed<'a, Word> {
        match map(remainder(input), unquote)? {
            (_, "") => expected(input, what),
            (rest, text) => Ok((rest, self.word(text))),
        }
    }

    pub(crate) fn numbered(&self, input: &'a str, what: &str) -> Parsed<'a, Numbered> {
        let (rest, first) = integer(after(input, "#").unwrap_or(input), what)?;
        Ok((rest, Numbered { first, last: first, span: self.span(consumed(input, rest)) }))
    }

    pub(crate) fn probe_number(&self, input: &'a str) -> Parsed<'a, Numbered> {
        let Some(rest) = after(input, "$bpnum") else {
            return self.numbered(input, "a probe number");
        };
        let span = self.span(consumed(input, rest));
        Ok((rest, Numbered { first: Numbered::LATEST, last: Numbered::LATEST, span }))
    }

    /// `1 3-5`, up to the first word; an empty list means every probe.
    pub(crate) fn probe_numbers(&self, input: &'a str) -> Parsed<'a, Vec<Numbered>> {
        let mut input = after_keyword(input, "breakpoints").unwrap_or(input);
        let mut numbers = Vec::new();
        while !input.trim().is_empty()
            && after_keyword(input, "every").or(after_keyword(input, "off")).is_none()
        {
            let (mut rest, mut numbered) = self.probe_number(input)?;
            if let Some(tail) = rest.strip_prefix('-') {
                (rest, numbered.last) = integer(tail, "the end of the range")?;
                numbered.span = self.span(consumed(input, rest));
            }
            numbers.push(numbered);
            input = after(rest, ",").unwrap_or(rest);
        }
        Ok((input, numbers))
    }
}
