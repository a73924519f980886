//! `detach`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};

pub(super) const DETACH: Definition = Definition {
    help: Entry {
        name: "detach",
        aliases: &[],
        group: Group::Program,
        usage: "detach",
        summary: "Take every probe out and leave the process running",
        details: "",
        examples: &["detach"],
    },
    grammar: |_, input| Ok((input, Command::Detach)),
};
