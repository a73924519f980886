//! `goroutine`.

use super::Definition;
use crate::Numbered;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, fail};

pub(super) const GOROUTINE: Definition = Definition {
    help: Entry {
        name: "goroutine",
        aliases: &[],
        group: Group::Hits,
        usage: "goroutine N [COMMAND]",
        summary: "Select a goroutine that is not running, as a hit is selected",
        details: "Its stack is copied now, for `bt`, `up`, `print` and `info locals`. What the \
            stack points to is read when it is shown. It stays selected until the next \
            `continue` or `hit`. `info goroutines` gives the numbers.",
        examples: &["goroutine 7", "goroutine 7 bt"],
    },
    grammar: |_, input| fail(input.trim(), "`goroutine` can only begin a line"),
};

pub(super) fn number<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Numbered> {
    line.numbered(input, "a goroutine's number")
}

#[cfg(test)]
mod tests {
    use crate::{Command, parse_statement};

    #[test]
    fn a_goroutine_may_be_followed_by_one_command() {
        let parse = |line| parse_statement(line, &|_| false);
        let parts = |line| parse(line).map(|own| (own.goroutine.map(|n| n.first), own.command));
        assert_eq!(parts("goroutine 7"), Ok((Some(7), None)));
        assert_eq!(parts("gor 7 up"), Ok((Some(7), Some(Command::Up(1)))));
        assert_eq!(parts("up"), Ok((None, Some(Command::Up(1)))));
        for line in ["goroutine", "goroutine bt", "goroutine 7 goroutine 8"] {
            assert!(parse(line).is_err(), "{line}");
        }
    }
}
