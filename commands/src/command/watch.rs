//! `watch`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, after};
use crate::{Action, Command, Subject};

pub(super) const WATCH: Definition = Definition {
    help: Entry {
        name: "watch",
        aliases: &[],
        group: Group::Probing,
        usage: "watch EXPR [if COND]",
        summary: "Report each change of a variable, and the line that made it",
        details: "A hardware watchpoint in every thread, on an object of up to 8 bytes. The address \
            is found once, in the selected hit or from globals. The condition may use `$old` and \
            `$new`. The processor has four debug registers.",
        examples: &["watch open_orders", "watch order->state if $new == REFUNDED"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    // gdb's `-location` is the only way that nsdb watches.
    let input = after(input, "-location ").or(after(input, "-l ")).unwrap_or(input);
    let (rest, object) = line.phrase(input)?;
    line.probe("watch", Subject::Data(object), &["if"], rest, |_| Action::Watch)
}
