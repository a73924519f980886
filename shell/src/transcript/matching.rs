//! Comparing a command's output with what a transcript expects.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;

const ANY_TEXT: &str = "[..]";
const ANY_LINES: &str = "...";
/// Whether a report has such lines depends on timing, and older transcripts have none.
const APPROXIMATION: &str = "approximate: ";

/// What differs from one run to the next, and what stands for it.
static VARYING: LazyLock<Vec<(Regex, &str)>> = LazyLock::new(|| {
    let rules = [
        (r"\s+", " "),
        (r"\b\d\d:\d\d:\d\d(\.\d+)?", "<time>"),
        (r"\b\d+(\.\d+)? (ns|µs|us|ms|s)\b", "<duration>"),
        (r"\b0x[0-9a-f]{6,}\b", "<address>"),
        (r"<time> \[\d+ ", "<time> [<tid> "),
        (r" goroutine \d+\]", " goroutine <id>]"),
        (r"(?i)\b(process|thread|attached to) \d+", "$1 <pid>"),
        (r"\$([pt]id)( ?= ?)\d+", "$$$1$2<pid>"),
        (r"\b\d+(\.\d+)?% (break|tbreak|trace|dprintf|hist|count|stack|watch) ", "<overhead> $2 "),
        ("→", "->"),
        ("…", "..."),
    ];
    rules
        .into_iter()
        .filter_map(|(pattern, stand_in)| Some((Regex::new(pattern).ok()?, stand_in)))
        .collect()
});
/// `print/x` of a number is a value to check, although it looks like an address.
static HEX_VALUE: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"^(\$\d+ = 0)x([0-9a-f]{1,8}\s+\()").ok());

/// Losses and calls that never returned are counted on a timer, so their lines fall anywhere.
static TALLY: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"^(Probe \d+)(?::| lost) ([\d,]+) (?:call|hit)s?(.*)").ok());

fn normalized(line: &str, checks_hex: bool) -> String {
    let line = HEX_VALUE
        .as_ref()
        .filter(|_| checks_hex)
        .map_or(line.into(), |hex| hex.replace(line.trim(), "${1}X$2"));
    VARYING.iter().fold(line.trim().to_string(), |line, (pattern, stand_in)| {
        pattern.replace_all(&line, *stand_in).into_owned()
    })
}

fn has_parts(pattern: &str, line: &str) -> bool {
    let mut parts = pattern.split(ANY_TEXT).collect::<Vec<_>>().into_iter();
    let Some(mut rest) = parts.next().and_then(|first| line.strip_prefix(first)) else {
        return false;
    };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    parts.all(|part| rest.split_once(part).map(|(_, after)| rest = after).is_some())
        && rest.ends_with(last)
}

/// An output line, as it is and with what varies taken out.
struct Line<'a>(&'a str, String);

impl Line<'_> {
    /// A `[..]` can stand for part of a time or address, so the line is also tried as it is.
    fn matches(&self, actual: &Line) -> bool {
        has_parts(&self.1, &actual.1)
            || (self.0.contains(ANY_TEXT) && has_parts(self.0.trim(), actual.0.trim()))
    }
}

fn prepared<'a>(lines: &'a [String], command: &str) -> Vec<Line<'a>> {
    lines.iter().map(|line| Line(line, normalized(line, command.contains("/x")))).collect()
}

/// The total of each kind of tally, and the other lines.
fn without_tallies(lines: &[String]) -> (BTreeMap<String, u64>, Vec<String>) {
    let (mut totals, mut others) = (BTreeMap::new(), Vec::new());
    for line in lines {
        match TALLY.as_ref().and_then(|tally| tally.captures(line.trim())) {
            Some(parts) => {
                let total: &mut u64 = totals.entry([&parts[1], &parts[3]].concat()).or_default();
                *total = total.saturating_add(parts[2].replace(',', "").parse().unwrap_or(0));
            }
            None if line.trim_start().starts_with(APPROXIMATION) => {}
            None => others.push(line.clone()),
        }
    }
    (totals, others)
}

pub fn matches(command: &str, expected: &[String], actual: &[String]) -> bool {
    matches_in_order(command, expected, actual) || {
        let [expected, actual] = [expected, actual].map(without_tallies);
        expected.0 == actual.0 && matches_in_order(command, &expected.1, &actual.1)
    }
}

fn matches_in_order(command: &str, expected: &[String], actual: &[String]) -> bool {
    let (expected, actual) = (prepared(expected, command), prepared(actual, command));
    // Each line of output is either matched or given to the latest `...`.
    let (mut next, mut at, mut retry) = (0, 0, None);
    while at < actual.len() {
        match (expected.get(next), retry) {
            (Some(line), _) if line.0.trim() == ANY_LINES => {
                (next, retry) = (next + 1, Some((next + 1, at)))
            }
            (Some(line), _) if line.matches(&actual[at]) => (next, at) = (next + 1, at + 1),
            (_, Some((after, start))) => {
                (next, at, retry) = (after, start + 1, Some((after, start + 1)))
            }
            _ => return false,
        }
    }
    expected[next..].iter().all(|line| line.0.trim() == ANY_LINES)
}

/// The actual output, in the expected lines' own words wherever those match it, so that a diff or
/// an update shows only what really changed.
pub fn reconciled(command: &str, expected: &[String], actual: &[String]) -> Vec<String> {
    let (expected, mut next) = (prepared(expected, command), 0);
    let keep = |line: Line| {
        let found = expected.iter().skip(next).take(64).position(|own| own.matches(&line));
        next += found.map_or(0, |skipped| skipped + 1);
        found.map_or(line.0, |_| expected[next - 1].0).to_string()
    };
    prepared(actual, command).into_iter().map(keep).collect()
}

#[cfg(test)]
mod tests {
    use super::matches;

    fn check(command: &str, expected: &str, actual: &str) -> bool {
        let lines = |text: &str| text.lines().map(String::from).collect::<Vec<_>>();
        matches(command, &lines(expected), &lines(actual))
    }

    #[test]
    fn what_varies_between_runs_matches_any_value() {
        let expected = "#1 12:04:31.207 [4185 worker] f(p=0x55d0c0 → {n = 7}) = 1  [7.31 ms]";
        assert!(check(
            "c",
            expected,
            "#1 01:00:00.000 [9 worker] f(p=0x7ffe12345678 → {n = 7}) = 1  [950 µs]"
        ));
        assert!(!check(
            "c",
            expected,
            "#1 01:00:00.000 [9 worker] f(p=0x7ffe12345678 → {n = 8}) = 1  [950 µs]"
        ));
        assert!(!check("print/x n", "$1 = 0xdeadbeef    (live)", "$1 = 0xdeadbee0    (live)"));
    }

    #[test]
    fn tallies_may_fall_anywhere_but_must_add_up() {
        let (one, two) = ("Probe 1: 1 call never returned.", "Probe 1: 2 calls never returned.");
        assert!(check("c", &format!("hit\n{two}"), &format!("{one}\nhit\n{one}")));
        assert!(!check("c", &format!("hit\n{two}"), &format!("{one}\nhit")));
        assert!(!check("c", "hit", "hit\nProbe 1 lost 3 hits: the ring buffer was full."));
    }

    #[test]
    fn reasons_for_an_approximation_are_not_compared() {
        let report = "Probe 1, count f: 2 hits";
        assert!(check("report", report, &format!("{report}\n  approximate: 1 more hit was lost")));
        assert!(!check(
            "report",
            report,
            "Probe 1, count f: 1 hit\n  approximate: 1 more hit was lost"
        ));
    }

    #[test]
    fn wildcards_match_text_and_lines() {
        assert!(check("c", "a[..]z\n...\nlast", "abcz\none\nlast\nlast"));
        assert!(check("c", "...\nonly\n...", "only"));
        assert!(!check("c", "a[..]z", "abcz\nmore"));
        assert!(!check("c", "ab[..]bc", "abc"));
        assert!(!check("c", "...\nlast", "last\nmore"));
    }
}
