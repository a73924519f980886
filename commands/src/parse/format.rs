//! Output formats: C's format strings, and the letters after `print/` and `x/`.

use nom::Parser;
use nom::bytes::complete::take_while;
use nom::character::complete::{anychar, char, digit0};
use nom::combinator::opt;
use nom::sequence::preceded;

use super::{Parsed, after};
use crate::{Conversion, FormatPart, Radix};

const MAX_FIELD_WIDTH: usize = 1024;

pub(crate) fn printf_format(
    mut format: &str,
    extra_letters: &str,
) -> Result<Vec<FormatPart>, String> {
    let mut parts = Vec::new();
    while let Some((before, directive)) = format.split_once('%') {
        parts.push(FormatPart::Literal(before.to_string()));
        if let Some(rest) = directive.strip_prefix('%') {
            parts.push(FormatPart::Literal("%".to_string()));
            format = rest;
            continue;
        }
        let (rest, conversion) =
            conversion(directive).map_err(|_| "the format ends inside a `%`")?;
        if !"diuxXocspfFeEgG".contains(conversion.letter)
            && !extra_letters.contains(conversion.letter)
        {
            let directive = &directive[..directive.len() - rest.len()];
            return Err(format!("`%{directive}` is not a known format"));
        }
        if conversion.width.max(conversion.precision.unwrap_or(0)) > MAX_FIELD_WIDTH {
            return Err(format!("a width or precision may be {MAX_FIELD_WIDTH} at most"));
        }
        parts.push(FormatPart::Conversion(conversion));
        format = rest;
    }
    parts.push(FormatPart::Literal(format.to_string()));
    Ok(parts)
}

fn conversion(input: &str) -> Parsed<'_, Conversion> {
    let (rest, (flags, width, precision, length, letter)) = (
        take_while(|c| "-+ #0".contains(c)),
        digit0,
        opt(preceded(char('.'), digit0)),
        take_while(|c| "hlLzjt".contains(c)),
        anychar,
    )
        .parse(input)?;
    let size =
        |digits: &str| if digits.is_empty() { 0 } else { digits.parse().unwrap_or(usize::MAX) };
    let bits = match length {
        "hh" => 8,
        "h" => 16,
        "" => 32,
        _ => 64,
    };
    let (flags, width, precision) = (flags.to_string(), size(width), precision.map(size));
    Ok((rest, Conversion { flags, width, precision, bits, letter }))
}

pub(crate) fn radix_of(letter: char) -> Option<Radix> {
    Some(match letter {
        'x' => Radix::Hex,
        'd' => Radix::Signed,
        'u' => Radix::Unsigned,
        't' => Radix::Binary,
        'o' => Radix::Octal,
        'c' => Radix::Char,
        's' => Radix::Text,
        'a' => Radix::Address,
        _ => return None,
    })
}

pub(crate) fn slash_letters(input: &str) -> Parsed<'_, Option<&str>> {
    match after(input, "/") {
        Some(rest) => take_while(char::is_alphanumeric).map(Some).parse(rest),
        None => Ok((input, None)),
    }
}
