//! `up` and `down`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{Parsed, integer, map, optional};

pub(super) const UP: Definition = Definition {
    help: Entry {
        name: "up",
        aliases: &["u"],
        group: Group::Hits,
        usage: "up [N]",
        summary: "Select the caller's frame",
        details: "",
        examples: &["up"],
    },
    grammar: |_, input| map(steps(input), Command::Up),
};

pub(super) const DOWN: Definition = Definition {
    help: Entry {
        name: "down",
        aliases: &[],
        group: Group::Hits,
        usage: "down [N]",
        summary: "Select the callee's frame",
        details: "",
        examples: &["down 2"],
    },
    grammar: |_, input| map(steps(input), Command::Down),
};

fn steps(input: &str) -> Parsed<'_, u64> {
    map(optional(input, |input| integer(input, "a count")), |count| count.unwrap_or(1))
}
