//! The command word, and the arguments of every command that sets no probe.

use nom::Parser;
use nom::bytes::complete::take_while1;

use super::expr::NO_ASSIGNMENT;
use super::format::{examine_format, print_radix};
use super::literal::{duration, integer, number};
use super::{Line, Parsed, after, after_keyword, bare_word, consumed, expected, fail, remainder};
use crate::table::{self, INFO_TOPICS, SAVE_KINDS};
use crate::{Command, ExprKind, Info, Numbered, Schedule, WaitLimit, Word};

/// Runs `parser` unless the line has ended.
fn optional<'a, T>(
    input: &'a str,
    parser: impl FnOnce(&'a str) -> Parsed<'a, T>,
) -> Parsed<'a, Option<T>> {
    if input.trim().is_empty() { Ok((input, None)) } else { map(parser(input), Some) }
}

fn map<'a, T, U>(parsed: Parsed<'a, T>, convert: impl FnOnce(T) -> U) -> Parsed<'a, U> {
    parsed.map(|(rest, value)| (rest, convert(value)))
}

fn unquote(text: &str) -> &str {
    ['"', '\'']
        .iter()
        .find_map(|quote| text.strip_prefix(*quote)?.strip_suffix(*quote))
        .unwrap_or(text)
}

fn file_name(input: &str) -> Parsed<'_, String> {
    match map(remainder(input), unquote)? {
        (_, "") => expected(input, "a file name"),
        (rest, name) => Ok((rest, name.to_string())),
    }
}

/// One of `choices`, by any unique prefix.
fn choice<'a>(input: &'a str, choices: &[&'static str], what: &str) -> Parsed<'a, &'static str> {
    let Ok((rest, word)) = bare_word(input) else {
        return expected(input, &format!("one of: {}", choices.join(", ")));
    };
    match table::complete_word(word, choices, what) {
        Ok(chosen) => Ok((rest, chosen)),
        Err(message) => fail(word, message),
    }
}

fn wait_limit(mut input: &str) -> Parsed<'_, WaitLimit> {
    let mut limit = WaitLimit::default();
    while !input.trim().is_empty() {
        match number(input) {
            Ok((_, ExprKind::Duration(_))) if limit.time.is_none() => {
                (input, limit.time) = map(duration(input), Some)?
            }
            Ok((rest, ExprKind::Integer(count))) if limit.hits.is_none() => {
                input = after_keyword(rest, "hits").or(after_keyword(rest, "hit")).unwrap_or(rest);
                limit.hits = Some(count.value);
            }
            _ => return expected(input, "a duration such as `2s`, or `N hits`"),
        }
    }
    Ok((input, limit))
}

fn backtrace(mut input: &str) -> Parsed<'_, Command> {
    let (mut full, mut limit) = (false, None);
    while !input.trim().is_empty() {
        if let Some(rest) = after_keyword(after(input, "-").unwrap_or(input), "full") {
            (input, full) = (rest, true);
        } else {
            (input, limit) = map(integer(input, "`full` or a number of frames"), Some)?;
        }
    }
    Ok((input, Command::Backtrace { full, limit }))
}

impl<'a> Line<'a> {
    pub(super) fn command(&self, input: &'a str) -> Parsed<'a, Command> {
        let word: Parsed<&str> =
            take_while1(|c: char| c.is_alphanumeric() || c == '_').parse(input.trim_start());
        let Ok((rest, word)) = word else { return expected(input, "a command; try `help`") };
        let name = match table::resolve(word) {
            Ok(entry) => entry.name,
            Err(_) if after(rest, "=").is_some() => return fail(input.trim(), NO_ASSIGNMENT),
            Err(message) => return fail(word, message),
        };
        let steps = |rest| map(optional(rest, |r| integer(r, "a count")), |n| n.unwrap_or(1));
        match name {
            "stack" if rest.trim().is_empty() => backtrace(rest),
            "break" | "tbreak" | "dprintf" | "trace" | "hist" | "count" | "stack" | "watch" => {
                self.probe(name, rest)
            }
            "print" => {
                let (rest, radix) = print_radix(rest)?;
                map(self.phrase(rest), |phrase| Command::Print { radix, phrase })
            }
            "x" => {
                let (rest, format) = examine_format(rest)?;
                map(self.phrase(rest), |address| Command::Examine { format, address })
            }
            "ptype" => map(self.type_or_expression(rest), Command::Ptype),
            "whatis" => map(self.type_or_expression(rest), Command::Whatis),
            "list" => self.list(rest),
            "info" if let Some(rest) = after_keyword(rest, "frame") => {
                Ok((rest, Command::Frame(None)))
            }
            "info" => map(self.info(rest), Command::Info),
            "report" => self.report(rest),
            "reset" => map(self.probe_numbers(rest), Command::Reset),
            "save" => self.save(rest),
            "backtrace" => backtrace(rest),
            "frame" => map(optional(rest, |r| self.numbered(r, "a frame number")), Command::Frame),
            "up" => map(steps(rest), Command::Up),
            "down" => map(steps(rest), Command::Down),
            "hit" => map(optional(rest, |r| self.numbered(r, "a hit number")), Command::Hit),
            "run" => map(self.rest_as_word(rest), |word| Command::Run(word.map(|word| word.text))),
            "attach" => map(self.required_word(rest, "a pid or a process name"), Command::Attach),
            "detach" => Ok((rest, Command::Detach)),
            "continue" => map(wait_limit(rest), Command::Continue),
            "delete" => map(self.probe_numbers(rest), Command::Delete),
            "enable" => map(self.probe_numbers(rest), Command::Enable),
            "disable" => map(self.probe_numbers(rest), Command::Disable),
            "condition" => {
                let (rest, probe) = self.probe_number(rest)?;
                let rest = after_keyword(rest, "if").unwrap_or(rest);
                let condition = optional(rest, |rest| self.phrase(rest));
                map(condition, |condition| Command::Condition { probe, condition })
            }
            "explain" => map(self.probe_number(rest), Command::Explain),
            "set" => self.set(rest),
            "show" => map(self.rest_as_word(rest), Command::Show),
            "record" if rest.trim().eq_ignore_ascii_case("stop") => {
                Ok((&rest[rest.len()..], Command::StopRecording))
            }
            "record" => map(file_name(rest), Command::Record),
            "source" => map(file_name(rest), Command::Source),
            "help" => map(self.rest_as_word(rest), Command::Help),
            _ => Ok((rest, Command::Quit)),
        }
    }

    fn rest_as_word(&self, input: &'a str) -> Parsed<'a, Option<Word>> {
        optional(input, |input| map(remainder(input), |text| self.word(text)))
    }

    fn required_word(&self, input: &'a str, what: &str) -> Parsed<'a, Word> {
        match map(remainder(input), unquote)? {
            (_, "") => expected(input, what),
            (rest, text) => Ok((rest, self.word(text))),
        }
    }

    fn numbered(&self, input: &'a str, what: &str) -> Parsed<'a, Numbered> {
        let (rest, first) = integer(after(input, "#").unwrap_or(input), what)?;
        Ok((rest, Numbered { first, last: first, span: self.span(consumed(input, rest)) }))
    }

    fn probe_number(&self, input: &'a str) -> Parsed<'a, Numbered> {
        let Some(rest) = after(input, "$bpnum") else {
            return self.numbered(input, "a probe number");
        };
        let span = self.span(consumed(input, rest));
        Ok((rest, Numbered { first: Numbered::LATEST, last: Numbered::LATEST, span }))
    }

    /// `1 3-5`, up to the first word; an empty list means every probe.
    fn probe_numbers(&self, input: &'a str) -> Parsed<'a, Vec<Numbered>> {
        let mut input = after_keyword(input, "breakpoints").unwrap_or(input);
        let mut numbers = Vec::new();
        while !input.trim().is_empty()
            && after_keyword(input, "every").or(after_keyword(input, "off")).is_none()
        {
            let (mut rest, mut numbered) = self.probe_number(input)?;
            if let Some(tail) = rest.strip_prefix('-') {
                (rest, numbered.last) = integer(tail, "the end of the range")?;
                numbered.span = self.span(consumed(input, rest));
            }
            numbers.push(numbered);
            input = after(rest, ",").unwrap_or(rest);
        }
        Ok((input, numbers))
    }

    fn list(&self, input: &'a str) -> Parsed<'a, Command> {
        let (rest, from) = optional(input, |input| self.location(input))?;
        let Some(rest) = after(rest, ",") else {
            return Ok((rest, Command::List { from, to: None }));
        };
        let to = optional(rest, |rest| integer(rest, "the last line to list"));
        map(to, |to| Command::List { from, to: to.map(|line| line.try_into().unwrap_or(u32::MAX)) })
    }

    fn report(&self, input: &'a str) -> Parsed<'a, Command> {
        let (rest, probes) = self.probe_numbers(input)?;
        let schedule = match (after_keyword(rest, "every"), after_keyword(rest, "off")) {
            (Some(rest), _) => map(duration(rest), Schedule::Every),
            (_, Some(rest)) => Ok((rest, Schedule::Off)),
            _ => Ok((rest, Schedule::Now)),
        };
        map(schedule, |schedule| Command::Report { probes, schedule })
    }

    fn save(&self, input: &'a str) -> Parsed<'a, Command> {
        let (rest, kind) = choice(input, &SAVE_KINDS, "thing to save")?;
        match kind {
            "breakpoints" => return map(file_name(rest), Command::SaveBreakpoints),
            "transcript" => return map(file_name(rest), Command::SaveTranscript),
            _ => {}
        }
        let (rest, probe) = self.probe_number(rest)?;
        map(file_name(rest), |path| match kind {
            "folded" => Command::SaveFolded { probe, path },
            _ => Command::SaveFlamegraph { probe, path },
        })
    }

    fn set(&self, input: &'a str) -> Parsed<'a, Command> {
        let input = after_keyword(input, "print").unwrap_or(input);
        let Ok((rest, name)) = bare_word(input) else {
            return expected(input, "a setting; `show` lists them");
        };
        if matches!(name, "var" | "variable") || name.starts_with(['$', '*']) {
            return fail(input.trim(), NO_ASSIGNMENT);
        }
        let (rest, value) = remainder(after(rest, "=").unwrap_or(rest))?;
        Ok((rest, Command::Set { name: self.word(name), value: self.word(value) }))
    }

    fn info(&self, input: &'a str) -> Parsed<'a, Info> {
        let (rest, topic) = match bare_word(input) {
            Ok((rest, "l" | "lo")) => (rest, "locals"),
            Ok((rest, "a")) => (rest, "args"),
            Ok((rest, "watchpoints")) => (rest, "breakpoints"),
            _ => choice(input, &INFO_TOPICS, "info topic")?,
        };
        match topic {
            "breakpoints" => Ok((rest, Info::Breakpoints)),
            "args" => Ok((rest, Info::Args)),
            "locals" => Ok((rest, Info::Locals)),
            "hits" => map(optional(rest, |rest| integer(rest, "a count")), Info::Hits),
            "registers" => map(remainder(rest), |names| {
                let names = names.split_whitespace().map(|name| name.trim_start_matches('$'));
                Info::Registers(names.map(|name| self.word(name)).collect())
            }),
            "functions" => map(self.rest_as_word(rest), Info::Functions),
            "variables" => map(self.rest_as_word(rest), Info::Variables),
            "types" => map(self.rest_as_word(rest), Info::Types),
            "probes" => map(self.rest_as_word(rest), Info::Probes),
            "threads" => Ok((rest, Info::Threads)),
            "goroutines" => Ok((rest, Info::Goroutines)),
            "sharedlibrary" => Ok((rest, Info::SharedLibrary)),
            "symbol" => map(self.phrase(rest), Info::Symbol),
            "address" => map(self.required_word(rest, "a function or variable"), Info::Address),
            "scope" => map(self.location(rest), Info::Scope),
            _ => map(self.location(rest), Info::Line),
        }
    }
}
