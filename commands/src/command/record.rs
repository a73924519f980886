//! `record`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{Parsed, file_name, map, remainder};

pub(super) const RECORD: Definition = Definition {
    help: Entry {
        name: "record",
        aliases: &[],
        group: Group::Shell,
        usage: "record FILE, record stop",
        summary: "Keep every hit and report in a file, to browse with `nsdb open`",
        details: "A recording holds the target's data, so only its owner can read it. Browsing it \
            needs neither the binary nor privileges. FILE must be new, empty or an older recording.",
        examples: &["record incident.rec", "record stop"],
    },
    grammar: |_, input| arguments(input),
};

fn arguments(input: &str) -> Parsed<'_, Command> {
    match remainder(input)? {
        (rest, word) if word.eq_ignore_ascii_case("stop") => Ok((rest, Command::StopRecording)),
        _ => map(file_name(input), Command::Record),
    }
}
