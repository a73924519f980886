//! `stack`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed};
use crate::{Action, Command};

pub(super) const STACK: Definition = Definition {
    help: Entry {
        name: "stack",
        aliases: &[],
        group: Group::Aggregates,
        usage: "stack [LOC [if COND]]",
        summary: "Count distinct call stacks in the kernel",
        details: "Needs no frame pointers. Without a location, this is `backtrace`.",
        examples: &["stack libc:malloc if $arg1 > 4096"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    if input.trim().is_empty() {
        return Ok((input, Command::Backtrace { full: false, limit: None }));
    }
    let (rest, subject) = line.code(input)?;
    line.probe("stack", subject, &["if"], rest, |_| Action::Stack)
}
