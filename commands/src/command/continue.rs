//! `continue`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Parsed, after_keyword, duration, expected, map, number};
use crate::{Command, ExprKind, WaitLimit};

pub(super) const CONTINUE: Definition = Definition {
    help: Entry {
        name: "continue",
        aliases: &["c", "cont"],
        group: Group::Program,
        usage: "continue [DURATION] [N hits]",
        summary: "Follow the output until Ctrl-C, the limit or the target's exit",
        details: "The target was never stopped: only the shell waits. Given both limits, it waits for the first.",
        examples: &["continue", "continue 2s", "continue 10 hits"],
    },
    grammar: |_, input| map(wait_limit(input), Command::Continue),
};

fn wait_limit(mut input: &str) -> Parsed<'_, WaitLimit> {
    let mut limit = WaitLimit::default();
    while !input.trim().is_empty() {
        match number(input) {
            Ok((_, ExprKind::Duration(_))) if limit.time.is_none() => {
                (input, limit.time) = map(duration(input), Some)?
            }
            Ok((rest, ExprKind::Integer(count))) if limit.hits.is_none() => {
                input = after_keyword(rest, "hits").or(after_keyword(rest, "hit")).unwrap_or(rest);
                limit.hits = Some(count.value);
            }
            _ => return expected(input, "a duration such as `2s`, or `N hits`"),
        }
    }
    Ok((input, limit))
}
