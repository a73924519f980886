//! `set`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{
    Line, NO_ASSIGNMENT, Parsed, after, after_keyword, bare_word, expected, fail, remainder,
};

pub(super) const SET: Definition = Definition {
    help: Entry {
        name: "set",
        aliases: &[],
        group: Group::Shell,
        usage: "set SETTING VALUE",
        summary: "Change a setting",
        details: "`show` lists the settings. Limits on what is captured apply to probes set afterwards.",
        examples: &["set depth 3", "set overhead-limit 5%"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let input = after_keyword(input, "print").unwrap_or(input);
    let Ok((rest, name)) = bare_word(input) else {
        return expected(input, "a setting; `show` lists them");
    };
    if matches!(name, "var" | "variable") || name.starts_with(['$', '*']) {
        return fail(input.trim(), NO_ASSIGNMENT);
    }
    let (rest, value) = remainder(after(rest, "=").unwrap_or(rest))?;
    Ok((rest, Command::Set { name: line.word(name), value: line.word(value) }))
}
