//! `dprintf`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, after, consumed, expected, fail, printf_format, quoted, require};
use crate::{Action, Command, FormatPart};

pub(super) const DPRINTF: Definition = Definition {
    help: Entry {
        name: "dprintf",
        aliases: &[],
        group: Group::Probing,
        usage: "dprintf LOC,\"FORMAT\",EXPR,… [if COND]",
        summary: "Print a formatted line on each hit",
        details: "The format is C's: `%d %i %u %x %X %o %c %s %p %f %e %g`, with flags, width, \
            precision and length. A value that could not be read appears as its reason.",
        examples: &["dprintf checkout,\"order %d for %s\\n\",order->id,order->customer->name"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, subject) = line.code(input)?;
    let (rest, action) = format_and_values(line, rest)?;
    line.probe("dprintf", subject, &["if"], rest, |_| action)
}

fn format_and_values<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Action> {
    let (input, ()) = require(input, ",")?;
    if after(input, "\"").is_none() {
        return expected(input, "a format in double quotes");
    }
    let (rest, bytes) = quoted(input, '"')?;
    let literal = consumed(input, rest);
    let format = match printf_format(&String::from_utf8_lossy(&bytes), "") {
        Ok(format) => format,
        Err(message) => return fail(literal, message),
    };
    let (rest, arguments) = after(rest, ",").map_or(Ok((rest, Vec::new())), |r| line.phrases(r))?;
    let wanted = format.iter().filter(|part| matches!(part, FormatPart::Conversion(_))).count();
    if wanted != arguments.len() {
        let given = arguments.len();
        return fail(literal, format!("the format takes {wanted} value(s), but {given} follow"));
    }
    Ok((rest, Action::Dprintf { format, arguments }))
}
