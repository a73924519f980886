//! `x`.

use nom::character::complete::digit0;

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, fail, map, radix_of, slash_letters};
use crate::{Command, ExamineFormat, ExamineStyle, Radix};

pub(super) const EXAMINE: Definition = Definition {
    help: Entry {
        name: "x",
        aliases: &[],
        group: Group::Hits,
        usage: "x[/NFU] ADDRESS",
        summary: "Examine memory",
        details: "Shows N units in format F (`x d u t o c s a f i`) of size U (`b h w g`), from the \
            selected hit if it captured those bytes and from the live process otherwise.",
        examples: &["x/16xb buffer", "x/s order->note", "x/5i checkout"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, format) = examine_format(input)?;
    map(line.phrase(rest), |address| Command::Examine { format, address })
}

fn examine_format(input: &str) -> Parsed<'_, ExamineFormat> {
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
