//! The parsers that commands are built from. Each takes the rest of the line; spans are found from
//! where that rest lies in it.

mod argument;
mod expr;
mod format;
mod literal;
mod location;
mod probe;
mod type_name;

use std::cell::Cell;

use nom::bytes::complete::{tag, take_till1, take_while1};
use nom::combinator::{opt, recognize, rest, verify};
use nom::error::{ErrorKind, ParseError};
use nom::multi::separated_list1;
use nom::{Err, IResult, Offset, Parser};

pub(crate) use self::argument::{choice, file_name, optional};
pub(crate) use self::expr::NO_ASSIGNMENT;
pub(crate) use self::format::{printf_format, radix_of, slash_letters};
pub(crate) use self::literal::{duration, integer, number, quoted};
use crate::{Diagnostic, Phrase, Span, Word};

/// The longest command line accepted, in bytes.
pub const MAX_LINE_LENGTH: usize = 16 * 1024;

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

pub(crate) type Parsed<'a, T> = IResult<&'a str, T, Fault<'a>>;

#[derive(Debug)]
pub(crate) struct Fault<'a> {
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

pub(crate) struct Line<'a> {
    text: &'a str,
    is_type: &'a dyn Fn(&str) -> bool,
    nesting: Cell<usize>,
    nodes: Cell<usize>,
}

impl<'a> Line<'a> {
    pub(crate) fn new(text: &'a str, is_type: &'a dyn Fn(&str) -> bool) -> Self {
        Line { text, is_type, nesting: Cell::new(0), nodes: Cell::new(0) }
    }

    pub(crate) fn parse_all<T>(
        &self,
        parser: fn(&Self, &'a str) -> Parsed<'a, T>,
    ) -> Result<T, Diagnostic> {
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

    pub(crate) fn word(&self, part: &str) -> Word {
        Word { text: part.to_string(), span: self.span(part) }
    }
}

pub(crate) fn map<'a, T, U>(parsed: Parsed<'a, T>, convert: impl FnOnce(T) -> U) -> Parsed<'a, U> {
    parsed.map(|(rest, value)| (rest, convert(value)))
}

/// What a parser consumed of `input` to leave `rest`, without leading space.
pub(crate) fn consumed<'a>(input: &'a str, rest: &'a str) -> &'a str {
    input[..input.offset(rest)].trim_start()
}

/// A final error: no other reading of the line is tried.
pub(crate) fn fail<'a, T>(at: &'a str, message: impl Into<String>) -> Parsed<'a, T> {
    Err(Err::Failure(Fault { at, message: Some(message.into()) }))
}

pub(crate) fn expected<'a, T>(input: &'a str, what: &str) -> Parsed<'a, T> {
    match next_token(input) {
        at @ "" => fail(at, format!("expected {what}")),
        at => fail(at, format!("expected {what}, found `{at}`")),
    }
}

pub(crate) fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn next_token(input: &str) -> &str {
    let input = input.trim_start();
    let word = input.find(|c| !is_name_char(c)).unwrap_or(input.len());
    &input[..word.max(input.chars().next().map_or(0, char::len_utf8))]
}

/// The rest after `symbol`, if that comes next.
pub(crate) fn after<'a>(input: &'a str, symbol: &str) -> Option<&'a str> {
    input.trim_start().strip_prefix(symbol)
}

pub(crate) fn require<'a>(input: &'a str, symbol: &str) -> Parsed<'a, ()> {
    match after(input, symbol) {
        Some(rest) => Ok((rest, ())),
        None => expected(input, &format!("`{symbol}`")),
    }
}

/// The rest after the whole word `keyword`, in any case, if that comes next.
pub(crate) fn after_keyword<'a>(input: &'a str, keyword: &str) -> Option<&'a str> {
    let (rest, word) = identifier(input).ok()?;
    word.eq_ignore_ascii_case(keyword).then_some(rest)
}

/// Whether a clause of a probing command comes next, which ends an expression.
fn starts_clause(input: &str) -> bool {
    ["if", "print", "by", "step"].iter().any(|word| after_keyword(input, word).is_some())
}

fn identifier(input: &str) -> Parsed<'_, &str> {
    let starts_well = |word: &str| !word.starts_with(|c: char| c.is_ascii_digit());
    verify(take_while1(is_name_char), starts_well).parse(input.trim_start())
}

/// An identifier, or several joined by `::`.
fn path(input: &str) -> Parsed<'_, &str> {
    recognize((opt(tag("::")), separated_list1(tag("::"), identifier))).parse(input.trim_start())
}

/// A run of characters up to the next space.
pub(crate) fn bare_word(input: &str) -> Parsed<'_, &str> {
    take_till1(char::is_whitespace).parse(input.trim_start())
}

/// The remainder of the line, trimmed.
pub(crate) fn remainder(input: &str) -> Parsed<'_, &str> {
    rest.map(str::trim).parse(input)
}
