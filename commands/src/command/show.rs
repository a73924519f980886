//! `show`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const SHOW: Definition = Definition {
    help: Entry {
        name: "show",
        aliases: &[],
        group: Group::Shell,
        usage: "show [SETTING]",
        summary: "Show one setting, or all",
        details: "",
        examples: &["show string-size"],
    },
    grammar: |line, input| map(line.rest_as_word(input), Command::Show),
};
