//! `trace`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed};
use crate::{Action, Command};

pub(super) const TRACE: Definition = Definition {
    help: Entry {
        name: "trace",
        aliases: &["t"],
        group: Group::Probing,
        usage: "trace LOC [if COND] [print EXPR, …]",
        summary: "Report each completed call, with its result and duration",
        details: "Arguments are shown as they were at entry. Nested traced calls are indented. On a \
            line, an address or a USDT probe, `trace` gives a light one-line hit.",
        examples: &["trace charge if $latency > 5ms", "trace parse_* if $retval < 0"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, subject) = line.code(input)?;
    line.probe("trace", subject, &["if", "print"], rest, |clauses| Action::Trace {
        print: clauses.print,
    })
}
