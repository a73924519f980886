//! `save`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, choice, file_name, map};

pub(super) const SAVE: Definition = Definition {
    help: Entry {
        name: "save",
        aliases: &[],
        group: Group::Shell,
        usage: "save breakpoints|transcript FILE, save folded|flamegraph N FILE",
        summary: "Write the probes, this session, or a `stack` probe's stacks to a file",
        details: "`source` reads saved breakpoints back, and `nsdb replay` runs a transcript again.",
        examples: &[
            "save breakpoints probes.nsdb",
            "save transcript slow-checkout.nsdb",
            "save flamegraph 1 stacks.svg",
        ],
    },
    grammar: arguments,
};

pub const SAVE_KINDS: [&str; 4] = ["breakpoints", "transcript", "folded", "flamegraph"];

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, kind) = choice(input, &SAVE_KINDS, "thing to save")?;
    match kind {
        "breakpoints" => return map(file_name(rest), Command::SaveBreakpoints),
        "transcript" => return map(file_name(rest), Command::SaveTranscript),
        _ => {}
    }
    let (rest, probe) = line.probe_number(rest)?;
    map(file_name(rest), |path| match kind {
        "folded" => Command::SaveFolded { probe, path },
        _ => Command::SaveFlamegraph { probe, path },
    })
}
