//! `run`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const RUN: Definition = Definition {
    help: Entry {
        name: "run",
        aliases: &["r"],
        group: Group::Program,
        usage: "run [ARGS]",
        summary: "Start the loaded program with the probes in place",
        details: "Returns at once. Arguments are split as a shell would split them, and `< FILE` \
            and `> FILE` redirect. The program is ended when nsdb leaves.",
        examples: &["run", "run --port 8080"],
    },
    grammar: |line, input| {
        map(line.rest_as_word(input), |word| Command::Run(word.map(|word| word.text)))
    },
};
