//! `attach`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const ATTACH: Definition = Definition {
    help: Entry {
        name: "attach",
        aliases: &[],
        group: Group::Program,
        usage: "attach PID|NAME",
        summary: "Choose a running process",
        details: "Existing probes are set in it.",
        examples: &["attach 4182"],
    },
    grammar: |line, input| {
        map(line.required_word(input, "a pid or a process name"), Command::Attach)
    },
};
