//! The parsers. Each takes the rest of the line; spans are found from where that rest lies in it.

mod command;
mod expr;
mod format;
mod literal;
mod location;
mod probe;
mod type_name;

use std::cell::Cell;

use nom::bytes::complete::{take_till1, take_while, take_while1};
use nom::combinator::{recognize, verify};
use nom::error::{ErrorKind, ParseError};
use nom::{Err, IResult, Offset, Parser};

use crate::{Command, Diagnostic, Phrase, Span, Word};

/// The longest command line accepted, in bytes.
pub const MAX_LINE_LENGTH: usize = 16 * 1024;

/// Parses one command; a blank line or a comment gives `None`.
///
/// As in C, `(a) - b` is a cast or a subtraction depending on what `a` names, hence `is_type`.
pub fn parse_command(
    line: &str,
    is_type: &dyn Fn(&str) -> bool,
) -> Result<Option<Command>, Diagnostic> {
    let start = line.trim_start();
    if start.is_empty() || start.starts_with('#') {
        return Ok(None);
    }
    Line::new(line, is_type).parse_all(Line::command).map(Some)
}

/// Parses text that holds one expression and nothing else.
pub fn parse_expression(text: &str, is_type: &dyn Fn(&str) -> bool) -> Result<Phrase, Diagnostic> {
    Line::new(text, is_type).parse_all(Line::phrase)
}

/// Parses a format in double quotes, which may use `extra_letters` beside C's; `None` if the text
/// is not a string.
pub(crate) fn format_literal(
    text: &str,
    extra_letters: &str,
) -> Option<Result<Vec<crate::FormatPart>, String>> {
    let (_, bytes) = literal::quoted(text, '"').ok().filter(|(rest, _)| rest.trim().is_empty())?;
    Some(format::printf_format(&String::from_utf8_lossy(&bytes), extra_letters))
}

type Parsed<'a, T> = IResult<&'a str, T, Fault<'a>>;

#[derive(Debug)]
struct Fault<'a> {
    at: &'a str,
    message: Option<String>,
}

impl<'a> ParseError<&'a str> for Fault<'a> {
    fn from_error_kind(at: &'a str, _: ErrorKind) -> Self {
        Fault { at: next_token(at), message: None }
    }

    fn append(_: &'a str, _: ErrorKind, other: Self) -> Self {
        other
    }
}

struct Line<'a> {
    text: &'a str,
    is_type: &'a dyn Fn(&str) -> bool,
    nesting: Cell<usize>,
    nodes: Cell<usize>,
}

impl<'a> Line<'a> {
    fn new(text: &'a str, is_type: &'a dyn Fn(&str) -> bool) -> Self {
        Line { text, is_type, nesting: Cell::new(0), nodes: Cell::new(0) }
    }

    fn parse_all<T>(&self, parser: fn(&Self, &'a str) -> Parsed<'a, T>) -> Result<T, Diagnostic> {
        if self.text.len() > MAX_LINE_LENGTH {
            let message = format!("the line is longer than the limit of {MAX_LINE_LENGTH} bytes");
            return Err(Diagnostic::new(Span::default(), message));
        }
        let fault = match parser(self, self.text) {
            Ok((rest, parsed)) if rest.trim().is_empty() => return Ok(parsed),
            Ok((rest, _)) => Fault { at: next_token(rest), message: None },
            Err(Err::Error(fault) | Err::Failure(fault)) => fault,
            Err(Err::Incomplete(_)) => Fault { at: self.text, message: None },
        };
        let message = if fault.at.starts_with(['“', '”', '‘', '’', '„']) {
            "this is a typographic quote; use a straight one".to_string()
        } else {
            fault.message.unwrap_or_else(|| match fault.at {
                "" => "the line ends too early".to_string(),
                word => format!("unexpected `{word}`"),
            })
        };
        Err(Diagnostic::new(self.span(fault.at), message))
    }

    fn span(&self, part: &str) -> Span {
        let start = self.text.offset(part);
        Span { start, end: start + part.len() }
    }

    fn word(&self, part: &str) -> Word {
        Word { text: part.to_string(), span: self.span(part) }
    }
}

/// What a parser consumed of `input` to leave `rest`, without leading space.
fn consumed<'a>(input: &'a str, rest: &'a str) -> &'a str {
    input[..input.offset(rest)].trim_start()
}

/// A final error: no other reading of the line is tried.
fn fail<'a, T>(at: &'a str, message: impl Into<String>) -> Parsed<'a, T> {
    Err(Err::Failure(Fault { at, message: Some(message.into()) }))
}

fn expected<'a, T>(input: &'a str, what: &str) -> Parsed<'a, T> {
    match next_token(input) {
        at @ "" => fail(at, format!("expected {what}")),
        at => fail(at, format!("expected {what}, found `{at}`")),
    }
}

fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn next_token(input: &str) -> &str {
    let input = input.trim_start();
    let word = input.find(|c| !is_name_char(c)).unwrap_or(input.len());
    &input[..word.max(input.chars().next().map_or(0, char::len_utf8))]
}

/// The rest after `symbol`, if that comes next.
fn after<'a>(input: &'a str, symbol: &str) -> Option<&'a str> {
    input.trim_start().strip_prefix(symbol)
}

fn require<'a>(input: &'a str, symbol: &str) -> Parsed<'a, ()> {
    match after(input, symbol) {
        Some(rest) => Ok((rest, ())),
        None => expected(input, &format!("`{symbol}`")),
    }
}

/// The rest after the whole word `keyword`, in any case, if that comes next.
fn after_keyword<'a>(input: &'a str, keyword: &str) -> Option<&'a str> {
    let (rest, word) = identifier(input).ok()?;
    word.eq_ignore_ascii_case(keyword).then_some(rest)
}

fn identifier(input: &str) -> Parsed<'_, &str> {
    let starts_well = |word: &str| !word.starts_with(|c: char| c.is_ascii_digit());
    verify(take_while1(is_name_char), starts_well).parse(input.trim_start())
}

/// An identifier, or several joined by `::`.
fn path(input: &str) -> Parsed<'_, &str> {
    let input = input.trim_start();
    let (mut rest, _) = identifier(input.strip_prefix("::").unwrap_or(input))?;
    while let Some((next, _)) = rest.strip_prefix("::").and_then(|tail| identifier(tail).ok()) {
        rest = next;
    }
    Ok((rest, consumed(input, rest)))
}

/// A run of characters up to the next space.
fn bare_word(input: &str) -> Parsed<'_, &str> {
    take_till1(char::is_whitespace).parse(input.trim_start())
}

/// The remainder of the line, trimmed.
fn remainder(input: &str) -> Parsed<'_, &str> {
    recognize(take_while(|_| true)).map(str::trim).parse(input)
}
