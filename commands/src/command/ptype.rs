//! `ptype` and `whatis`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const PTYPE: Definition = Definition {
    help: Entry {
        name: "ptype",
        aliases: &["pt"],
        group: Group::Program,
        usage: "ptype TYPE|EXPR",
        summary: "Show a type's definition",
        details: "",
        examples: &["ptype struct order", "ptype order->customer"],
    },
    grammar: |line, input| map(line.type_or_expression(input), Command::Ptype),
};

pub(super) const WHATIS: Definition = Definition {
    help: Entry {
        name: "whatis",
        aliases: &[],
        group: Group::Program,
        usage: "whatis TYPE|EXPR",
        summary: "Name an expression's type",
        details: "",
        examples: &["whatis order->total"],
    },
    grammar: |line, input| map(line.type_or_expression(input), Command::Whatis),
};
