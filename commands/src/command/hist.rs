//! `hist`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, after_keyword, expected};
use crate::{Action, Command};

pub(super) const HIST: Definition = Definition {
    help: Entry {
        name: "hist",
        aliases: &["histogram"],
        group: Group::Aggregates,
        usage: "hist LOC EXPR [by KEY, …] [if COND] [step N]",
        summary: "Build a histogram in the kernel",
        details: "Buckets are powers of two, or `step` wide. Negative values have their own. Count, \
            minimum, mean and maximum are exact; percentiles are estimated from the buckets.",
        examples: &["hist charge $latency by $comm", "hist checkout order->total step 100"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, subject) = line.code(input)?;
    if after_keyword(rest, "by").or(after_keyword(rest, "if")).is_some() {
        return expected(rest, "the value to measure, as in `hist LOC $latency`");
    }
    let (rest, value) = line.phrase(rest)?;
    line.probe("hist", subject, &["by", "if", "step"], rest, |clauses| Action::Hist {
        value,
        keys: clauses.keys,
        step: clauses.step,
    })
}
