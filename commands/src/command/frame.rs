//! `frame`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, map, optional};

pub(super) const FRAME: Definition = Definition {
    help: Entry {
        name: "frame",
        aliases: &["f"],
        group: Group::Hits,
        usage: "frame [N]",
        summary: "Select a frame of the hit",
        details: "The hit stays selected, as later ones arrive, until the next `continue`.",
        examples: &["frame 2"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    map(optional(input, |input| line.numbered(input, "a frame number")), Command::Frame)
}
