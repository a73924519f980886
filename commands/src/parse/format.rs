//! Output formats: `dprintf` strings, `print/x` and `x/NFU`.

use nom::Parser;
use nom::bytes::complete::take_while;
use nom::character::complete::{anychar, char, digit0};
use nom::combinator::opt;
use nom::sequence::preceded;

use super::{Parsed, after, fail};
use crate::{Conversion, ExamineFormat, ExamineStyle, FormatPart, Radix};

const MAX_FIELD_WIDTH: usize = 1024;

pub(super) fn printf_format(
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

fn radix_of(letter: char) -> Option<Radix> {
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

fn slash_letters(input: &str) -> Parsed<'_, Option<&str>> {
    match after(input, "/") {
        Some(rest) => take_while(char::is_alphanumeric).map(Some).parse(rest),
        None => Ok((input, None)),
    }
}

pub(super) fn print_radix(input: &str) -> Parsed<'_, Option<Radix>> {
    let (rest, Some(letters)) = slash_letters(input)? else { return Ok((input, None)) };
    match letters.parse().ok().and_then(radix_of) {
        Some(radix) => Ok((rest, Some(radix))),
        None => fail(letters, "print's formats are /x /d /u /t /o /c /s and /a"),
    }
}

pub(super) fn examine_format(input: &str) -> Parsed<'_, ExamineFormat> {
    let mut format = ExamineFormat { count: 1, style: ExamineStyle::Radix(Radix::Hex), unit: None };
    let (rest, Some(spec)) = slash_letters(input)? else { return Ok((input, format)) };
    let (letters, digits) = digit0(spec)?;
    if !digits.is_empty() {
        match digits.parse() {
            Ok(count) if count > 0 => format.count = count,
            _ => return fail(digits, "this count is out of range"),
        }
    }
    for letter in letters.chars() {
        match (letter, "bhwg".find(letter), radix_of(letter)) {
            (_, Some(power), _) => format.unit = Some(1 << power),
            (_, _, Some(radix)) => format.style = ExamineStyle::Radix(radix),
            ('f', ..) => format.style = ExamineStyle::Float,
            ('i', ..) => format.style = ExamineStyle::Instruction,
            _ => {
                let known = "formats are x d u t o c s a f i, and sizes b h w g";
                return fail(letters, format!("unknown letter `{letter}`: {known}"));
            }
        }
    }
    Ok((rest, format))
}
