//! `explain`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const EXPLAIN: Definition = Definition {
    help: Entry {
        name: "explain",
        aliases: &[],
        group: Group::Probes,
        usage: "explain N",
        summary: "Show a probe's sites, its reads and its BPF listing",
        details: "",
        examples: &["explain 1"],
    },
    grammar: |line, input| map(line.probe_number(input), Command::Explain),
};
