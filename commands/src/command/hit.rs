//! `hit`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, map, optional};

pub(super) const HIT: Definition = Definition {
    help: Entry {
        name: "hit",
        aliases: &[],
        group: Group::Hits,
        usage: "hit [N]",
        summary: "Select a captured hit and show it again",
        details: "The hit stays selected until the next `continue`. Without N, the latest hit is \
            selected again.",
        examples: &["hit 3"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    map(optional(input, |input| line.numbered(input, "a hit number")), Command::Hit)
}
