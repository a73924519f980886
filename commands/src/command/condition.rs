//! `condition`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, after_keyword, map, optional};

pub(super) const CONDITION: Definition = Definition {
    help: Entry {
        name: "condition",
        aliases: &[],
        group: Group::Probes,
        usage: "condition N [COND]",
        summary: "Change or remove a probe's condition",
        details: "The change is atomic: each hit meets either the old condition or the new one.",
        examples: &["condition 1 order->total > 900", "condition 1"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, probe) = line.probe_number(input)?;
    let rest = after_keyword(rest, "if").unwrap_or(rest);
    map(optional(rest, |rest| line.phrase(rest)), |condition| Command::Condition {
        probe,
        condition,
    })
}
