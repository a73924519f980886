//! `reset`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const RESET: Definition = Definition {
    help: Entry {
        name: "reset",
        aliases: &[],
        group: Group::Aggregates,
        usage: "reset [N…]",
        summary: "Clear aggregates",
        details: "",
        examples: &["reset 2"],
    },
    grammar: |line, input| map(line.probe_numbers(input), Command::Reset),
};
