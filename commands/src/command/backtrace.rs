//! `backtrace`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{Parsed, after, after_keyword, integer, map};

pub(super) const BACKTRACE: Definition = Definition {
    help: Entry {
        name: "backtrace",
        aliases: &["bt", "where", "w"],
        group: Group::Hits,
        usage: "backtrace [full] [N]",
        summary: "Show the selected hit's call stack",
        details: "Unwound from the hit's copy of the stack, so it needs no frame pointers. `full` \
            adds each frame's locals, and shows the frames of an async executor, which are otherwise \
            folded.",
        examples: &["bt", "bt full 3"],
    },
    grammar: |_, input| arguments(input),
};

fn arguments(mut input: &str) -> Parsed<'_, Command> {
    let (mut full, mut limit) = (false, None);
    while !input.trim().is_empty() {
        if let Some(rest) = after_keyword(after(input, "-").unwrap_or(input), "full") {
            (input, full) = (rest, true);
        } else {
            (input, limit) = map(integer(input, "`full` or a number of frames"), Some)?;
        }
    }
    Ok((input, Command::Backtrace { full, limit }))
}
