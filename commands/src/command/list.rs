//! `list`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, after, integer, map, optional};

pub(super) const LIST: Definition = Definition {
    help: Entry {
        name: "list",
        aliases: &["l"],
        group: Group::Program,
        usage: "list [LOC[,LAST]]",
        summary: "Show source code",
        details: "Without a location: around the selected frame, and then onward.",
        examples: &["list checkout", "list shop.c:80,95"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, from) = optional(input, |input| line.location(input))?;
    let Some(rest) = after(rest, ",") else {
        return Ok((rest, Command::List { from, to: None }));
    };
    let to = optional(rest, |rest| integer(rest, "the last line to list"));
    map(to, |to| Command::List { from, to: to.map(|last| last.try_into().unwrap_or(u32::MAX)) })
}
