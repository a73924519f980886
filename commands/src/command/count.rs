//! `count`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed};
use crate::{Action, Command};

pub(super) const COUNT: Definition = Definition {
    help: Entry {
        name: "count",
        aliases: &[],
        group: Group::Aggregates,
        usage: "count LOC [by KEY, …] [if COND]",
        summary: "Count hits in the kernel",
        details: "Keys are integers, enums, pointers or strings. A pattern counts per function.",
        examples: &["count checkout by order->customer->name", "count parse_*"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, subject) = line.code(input)?;
    line.probe("count", subject, &["by", "if"], rest, |clauses| Action::Count {
        keys: clauses.keys,
    })
}
