//! `break` and `tbreak`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed};
use crate::{Action, Command};

pub(super) const BREAK: Definition = Definition {
    help: Entry {
        name: "break",
        aliases: &["b", "br"],
        group: Group::Probing,
        usage: "break LOC [if COND] [print EXPR, …]",
        summary: "Report each hit of a location",
        details: "Without `print`, a hit is a snapshot of the arguments, the locals in scope and \
            the stack. With `print`, it holds just those values, and costs the target less. The \
            condition runs in the kernel. A location covers every copy of the code, inlined ones too.",
        examples: &[
            "break checkout if order->total > 500",
            "break shop.c:88 print order->id, retries",
            "break libc:fopen",
        ],
    },
    grammar: |line, input| arguments(line, input, "break", false),
};

pub(super) const TBREAK: Definition = Definition {
    help: Entry {
        name: "tbreak",
        aliases: &["tb"],
        group: Group::Probing,
        usage: "tbreak LOC [if COND] [print EXPR, …]",
        summary: "Report the first hit only",
        details: "Exactly one hit is reported, however many threads race to it. The probe is then deleted.",
        examples: &["tbreak checkout if retries > 0"],
    },
    grammar: |line, input| arguments(line, input, "tbreak", true),
};

fn arguments<'a>(line: &Line<'a>, input: &'a str, verb: &str, once: bool) -> Parsed<'a, Command> {
    let (rest, subject) = line.code(input)?;
    line.probe(verb, subject, &["if", "print"], rest, |clauses| Action::Break {
        once,
        print: clauses.print,
    })
}
