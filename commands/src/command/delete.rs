//! `delete`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const DELETE: Definition = Definition {
    help: Entry {
        name: "delete",
        aliases: &["d", "clear"],
        group: Group::Probes,
        usage: "delete [N…]",
        summary: "Remove probes, or all of them",
        details: "Hits already captured are reported first. Wherever a probe is numbered, `$bpnum` \
            is the one that was set last.",
        examples: &["delete 1 3-5"],
    },
    grammar: |line, input| map(line.probe_numbers(input), Command::Delete),
};
