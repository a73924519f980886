//! The commands that set a probe, and their clauses.

use super::format::printf_format;
use super::literal::{number, quoted};
use super::{Line, Parsed, after, after_keyword, consumed, expected, fail, identifier, require};
use crate::{Action, Command, ExprKind, FormatPart, Phrase, ProbeSpec, Subject};

const CLAUSE_WORDS: [&str; 4] = ["if", "print", "by", "step"];

pub(super) fn starts_clause(input: &str) -> bool {
    CLAUSE_WORDS.iter().any(|word| after_keyword(input, word).is_some())
}

#[derive(Default)]
struct Clauses {
    condition: Option<Phrase>,
    print: Vec<Phrase>,
    keys: Vec<Phrase>,
    step: Option<u64>,
}

impl<'a> Line<'a> {
    pub(super) fn probe(&self, verb: &str, input: &'a str) -> Parsed<'a, Command> {
        let (rest, subject) = if verb == "watch" {
            let input = after(input, "-location ").or(after(input, "-l ")).unwrap_or(input);
            self.phrase(input).map(|(rest, phrase)| (rest, Subject::Data(phrase)))?
        } else if after_keyword(input, "if").is_some_and(|rest| rest.starts_with(' ')) {
            return expected(input, "a location before the condition");
        } else {
            self.location(input).map(|(rest, location)| (rest, Subject::Code(location)))?
        };
        let (rest, (action, condition)) = self.action(verb, rest)?;
        Ok((rest, Command::Probe(Box::new(ProbeSpec { subject, action, condition }))))
    }

    fn action(&self, verb: &str, input: &'a str) -> Parsed<'a, (Action, Option<Phrase>)> {
        let finish = |rest, allowed: &[&str], action: &dyn Fn(Clauses) -> Action| {
            let (rest, mut clauses) = self.clauses(verb, allowed, rest)?;
            let condition = clauses.condition.take();
            Ok((rest, (action(clauses), condition)))
        };
        match verb {
            "break" | "tbreak" => finish(input, &["if", "print"], &|clauses| Action::Break {
                once: verb == "tbreak",
                print: clauses.print,
            }),
            "trace" => finish(input, &["if", "print"], &|c| Action::Trace { print: c.print }),
            "count" => finish(input, &["by", "if"], &|c| Action::Count { keys: c.keys }),
            "stack" => finish(input, &["if"], &|_| Action::Stack),
            "watch" => finish(input, &["if"], &|_| Action::Watch),
            "hist" => {
                if after_keyword(input, "by").or(after_keyword(input, "if")).is_some() {
                    return expected(input, "the value to measure, as in `hist LOC $latency`");
                }
                let (rest, value) = self.phrase(input)?;
                finish(rest, &["by", "if", "step"], &|clauses| Action::Hist {
                    value: value.clone(),
                    keys: clauses.keys,
                    step: clauses.step,
                })
            }
            _ => {
                let (rest, action) = self.dprintf(input)?;
                finish(rest, &["if"], &|_| action.clone())
            }
        }
    }

    fn dprintf(&self, input: &'a str) -> Parsed<'a, Action> {
        let (input, ()) = require(input, ",")?;
        if after(input, "\"").is_none() {
            return expected(input, "a format in double quotes");
        }
        let (rest, bytes) = quoted(input, '"')?;
        let literal = consumed(input, rest);
        let format = match printf_format(&String::from_utf8_lossy(&bytes), "") {
            Ok(format) => format,
            Err(message) => return fail(literal, message),
        };
        let (rest, arguments) =
            after(rest, ",").map_or(Ok((rest, Vec::new())), |r| self.phrases(r))?;
        let wanted = format.iter().filter(|part| matches!(part, FormatPart::Conversion(_))).count();
        if wanted != arguments.len() {
            let given = arguments.len();
            return fail(
                literal,
                format!("the format takes {wanted} value(s), but {given} follow"),
            );
        }
        Ok((rest, Action::Dprintf { format, arguments }))
    }

    fn clauses(&self, verb: &str, allowed: &[&str], mut input: &'a str) -> Parsed<'a, Clauses> {
        let mut clauses = Clauses::default();
        let mut seen = Vec::new();
        while !input.trim().is_empty() {
            let choices = || format!("`{}`", allowed.join("`, `"));
            let Some((rest, typed)) = identifier(input).ok().filter(|_| starts_clause(input))
            else {
                return expected(input, &format!("{} or the end of the line", choices()));
            };
            let word = typed.to_ascii_lowercase();
            if !allowed.contains(&word.as_str()) {
                return fail(
                    typed,
                    format!("`{verb}` has no `{word}` clause; it takes {}", choices()),
                );
            }
            if seen.contains(&word) {
                return fail(typed, format!("`{word}` is given twice"));
            }
            match word.as_str() {
                "if" => {
                    (input, clauses.condition) = self.phrase(rest).map(|(r, c)| (r, Some(c)))?
                }
                "print" => (input, clauses.print) = self.phrases(rest)?,
                "by" => (input, clauses.keys) = self.phrases(rest)?,
                _ => (input, clauses.step) = step(rest).map(|(r, step)| (r, Some(step)))?,
            }
            seen.push(word);
        }
        Ok((input, clauses))
    }
}

fn step(input: &str) -> Parsed<'_, u64> {
    let (rest, width) = match number(input) {
        Ok((rest, ExprKind::Integer(literal))) => (rest, literal.value),
        Ok((rest, ExprKind::Duration(nanoseconds))) => (rest, nanoseconds),
        _ => (input, 0),
    };
    if (1..=i64::MAX as u64).contains(&width) {
        Ok((rest, width))
    } else {
        expected(input, "a bucket width above zero")
    }
}
