//! `enable` and `disable`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const ENABLE: Definition = Definition {
    help: Entry {
        name: "enable",
        aliases: &[],
        group: Group::Probes,
        usage: "enable [N…]",
        summary: "Put disabled probes back",
        details: "",
        examples: &["enable 2"],
    },
    grammar: |line, input| map(line.probe_numbers(input), Command::Enable),
};

pub(super) const DISABLE: Definition = Definition {
    help: Entry {
        name: "disable",
        aliases: &["dis"],
        group: Group::Probes,
        usage: "disable [N…]",
        summary: "Take probes out of the target, and keep their definitions",
        details: "A disabled probe costs the target nothing.",
        examples: &["disable 2"],
    },
    grammar: |line, input| map(line.probe_numbers(input), Command::Disable),
};
