//! `source`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{file_name, map};

pub(super) const SOURCE: Definition = Definition {
    help: Entry {
        name: "source",
        aliases: &[],
        group: Group::Shell,
        usage: "source FILE",
        summary: "Run the commands in a file",
        details: "The first command that fails ends the file, and is named by its line.",
        examples: &["source probes.nsdb"],
    },
    grammar: |_, input| map(file_name(input), Command::Source),
};
