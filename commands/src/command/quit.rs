//! `quit`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};

pub(super) const QUIT: Definition = Definition {
    help: Entry {
        name: "quit",
        aliases: &["q", "exit"],
        group: Group::Shell,
        usage: "quit",
        summary: "Leave; an attached process runs on",
        details: "Pending hits and unreported aggregates are printed first. Ctrl-D does the same.",
        examples: &["quit"],
    },
    grammar: |_, input| Ok((input, Command::Quit)),
};
