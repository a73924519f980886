//! `report`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{Line, Parsed, after_keyword, duration, map};
use crate::{Command, Schedule};

pub(super) const REPORT: Definition = Definition {
    help: Entry {
        name: "report",
        aliases: &[],
        group: Group::Aggregates,
        usage: "report [N…] [every DURATION | off]",
        summary: "Show aggregates, now or periodically",
        details: "Reports are cumulative until `reset`.",
        examples: &["report", "report 2 every 1s"],
    },
    grammar: arguments,
};

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let (rest, probes) = line.probe_numbers(input)?;
    let schedule = match (after_keyword(rest, "every"), after_keyword(rest, "off")) {
        (Some(rest), _) => map(duration(rest), Schedule::Every),
        (_, Some(rest)) => Ok((rest, Schedule::Off)),
        _ => Ok((rest, Schedule::Now)),
    };
    map(schedule, |schedule| Command::Report { probes, schedule })
}
