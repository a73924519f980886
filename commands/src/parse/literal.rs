//! Numbers, durations, characters and strings.

use std::time::Duration;

use nom::Parser;
use nom::branch::alt;
use nom::bytes::complete::{tag_no_case, take_while, take_while_m_n};
use nom::character::complete::{char, digit0, digit1, one_of};
use nom::combinator::{not, opt, recognize};

use super::{Fault, Parsed, consumed, expected, fail, is_name_char};
use crate::{ExprKind, IntegerLiteral};

const TIME_UNITS: [(&str, u64); 8] = [
    ("ns", 1),
    ("us", 1_000),
    ("µs", 1_000),
    ("ms", 1_000_000),
    ("s", 1_000_000_000),
    ("m", 60_000_000_000),
    ("min", 60_000_000_000),
    ("h", 3_600_000_000_000),
];

/// Each with the suffix of C's that keeps its value.
const RUST_SUFFIXES: [(&str, &str); 12] = [
    ("i8", ""),
    ("u8", ""),
    ("i16", ""),
    ("u16", ""),
    ("i32", ""),
    ("u32", "u"),
    ("i64", "l"),
    ("u64", "ul"),
    ("isize", "l"),
    ("usize", "ul"),
    ("f32", "f"),
    ("f64", ""),
];

pub(crate) fn number(input: &str) -> Parsed<'_, ExprKind> {
    let input = input.trim_start();
    let prefix = alt((
        tag_no_case("0x").map(|_| 16),
        tag_no_case("0b").map(|_| 2),
        tag_no_case("0o").map(|_| 8),
    ));
    let (rest, radix) = opt(prefix).parse(input)?;
    let (rest, digits) = match radix {
        Some(radix) => take_while(|c: char| c.is_digit(radix) || c == '_').parse(rest)?,
        None => {
            let whole = recognize((digit1, take_while(|c: char| c.is_ascii_digit() || c == '_')));
            let mantissa = alt((
                // Two dots are a range.
                recognize((whole, opt((char('.'), not(char('.')), digit0)))),
                recognize((char('.'), digit1)),
            ));
            recognize((mantissa, opt((one_of("eE"), opt(one_of("+-")), digit1)))).parse(rest)?
        }
    };
    let (rest, suffix) = take_while(is_name_char).parse(rest)?;
    let whole = consumed(input, rest);
    match classify(radix, &digits.replace('_', ""), suffix) {
        Some(kind) => Ok((rest, kind)),
        None => fail(whole, format!("`{whole}` is not a number that fits in 64 bits")),
    }
}

fn classify(radix: Option<u32>, digits: &str, suffix: &str) -> Option<ExprKind> {
    let fractional = radix.is_none() && digits.contains(['.', 'e', 'E']);
    if let (None, Some((_, scale))) = (radix, TIME_UNITS.iter().find(|unit| unit.0 == suffix)) {
        let nanoseconds = if fractional {
            let exact = (digits.parse::<f64>().ok()? * *scale as f64).round();
            (exact < i64::MAX as f64).then_some(exact as u64)?
        } else {
            digits.parse::<u64>().ok()?.checked_mul(*scale).filter(|n| *n <= i64::MAX as u64)?
        };
        return Some(ExprKind::Duration(nanoseconds));
    }
    let suffix = suffix.to_ascii_lowercase();
    let suffix = RUST_SUFFIXES.iter().find(|own| own.0 == suffix).map_or(&*suffix, |own| own.1);
    if fractional {
        let single = suffix == "f";
        return (single || suffix.is_empty())
            .then_some(ExprKind::Float { value: digits.parse().ok()?, single });
    }
    if !["", "u", "l", "ll", "ul", "ull", "lu", "llu"].contains(&suffix) {
        return None;
    }
    let radix = radix.unwrap_or(if digits.starts_with('0') { 8 } else { 10 });
    Some(ExprKind::Integer(IntegerLiteral {
        value: u64::from_str_radix(digits, radix).ok()?,
        decimal: radix == 10,
        unsigned: suffix.contains('u'),
        long: suffix.contains('l'),
    }))
}

/// A plain non-negative integer; `what` names it in the error.
pub(crate) fn integer<'a>(input: &'a str, what: &str) -> Parsed<'a, u64> {
    match number(input) {
        Ok((rest, ExprKind::Integer(literal))) => Ok((rest, literal.value)),
        _ => expected(input, what),
    }
}

pub(crate) fn duration(input: &str) -> Parsed<'_, Duration> {
    match number(input) {
        Ok((rest, ExprKind::Duration(nanoseconds))) => {
            Ok((rest, Duration::from_nanos(nanoseconds)))
        }
        _ => expected(input, "a duration such as `500ms` or `2s`"),
    }
}

/// The bytes between two `quote`s, with C's escapes applied.
pub(crate) fn quoted(input: &str, quote: char) -> Parsed<'_, Vec<u8>> {
    let input = input.trim_start();
    let (mut rest, _) = char(quote).parse(input)?;
    let mut bytes = Vec::new();
    loop {
        let Some(next) = rest.chars().next() else {
            return fail(input, format!("the closing {quote} is missing"));
        };
        if let Some((tail, character)) = code_point(rest) {
            bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            rest = tail;
            continue;
        } else if next == '\\' {
            let (tail, byte) = escape(rest)?;
            bytes.push(byte);
            rest = tail;
            continue;
        }
        let (text, tail) = rest.split_at(next.len_utf8());
        rest = tail;
        if next == quote {
            return Ok((rest, bytes));
        }
        bytes.extend_from_slice(text.as_bytes());
    }
}

/// `\u{202e}`, as nsdb prints a character that a terminal would act on.
fn code_point(input: &str) -> Option<(&str, char)> {
    let (digits, rest) = input.strip_prefix("\\u{")?.split_once('}')?;
    Some((rest, char::from_u32(u32::from_str_radix(digits, 16).ok()?)?))
}

fn escape(input: &str) -> Parsed<'_, u8> {
    let body = &input[1..];
    let (digits, radix, most) = body.strip_prefix('x').map_or((body, 8, 3), |hex| (hex, 16, 2));
    let numeric = take_while_m_n::<_, _, Fault>(1, most, |c: char| c.is_digit(radix)).parse(digits);
    if let Ok((rest, digits)) = numeric
        && let Ok(byte) = u8::from_str_radix(digits, radix)
    {
        return Ok((rest, byte));
    }
    let letter = body.chars().next();
    let byte = match letter {
        Some('n') => b'\n',
        Some('t') => b'\t',
        Some('r') => b'\r',
        Some('a') => 7,
        Some('b') => 8,
        Some('v') => 11,
        Some('f') => 12,
        Some('e') => 27,
        Some(same @ ('\\' | '\'' | '"' | '?')) => same as u8,
        _ => {
            let at = &input[..1 + letter.map_or(0, char::len_utf8)];
            return fail(at, format!("unknown escape `{at}`"));
        }
    };
    Ok((&body[1..], byte))
}
