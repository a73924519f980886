//! `print`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, fail, map, radix_of, slash_letters};
use crate::{Command, Radix};

pub(super) const PRINT: Definition = Definition {
    help: Entry {
        name: "print",
        aliases: &["p", "inspect"],
        group: Group::Hits,
        usage: "print[/xdutocsa] EXPR",
        summary: "Evaluate an expression in the selected hit and frame",
        details: "An expression of globals alone is read live. If the hit did not capture what the \
            expression needs, nsdb takes it from the next hit at that location; a script waits 10 \
            seconds for one. The output says where the value came from.",
        examples: &["print order->customer->name", "print/x flags", "print items[0]@4"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, radix) = radix(input)?;
    map(line.phrase(rest), |phrase| Command::Print { radix, phrase })
}

fn radix(input: &str) -> Parsed<'_, Option<Radix>> {
    let (rest, Some(letters)) = slash_letters(input)? else { return Ok((input, None)) };
    match letters.parse().ok().and_then(radix_of) {
        Some(radix) => Ok((rest, Some(radix))),
        None => fail(letters, "print's formats are /x /d /u /t /o /c /s and /a"),
    }
}
