//! What the commands that set a probe share: the location, and the clauses that end the line.

use super::literal::number;
use super::{Line, Parsed, after_keyword, expected, fail, identifier, map, starts_clause};
use crate::{Action, Command, ExprKind, Phrase, ProbeSpec, Subject};

#[derive(Default)]
pub(crate) struct Clauses {
    condition: Option<Phrase>,
    pub print: Vec<Phrase>,
    pub keys: Vec<Phrase>,
    pub step: Option<u64>,
}

impl<'a> Line<'a> {
    /// The location that a probe is set on.
    pub(crate) fn code(&self, input: &'a str) -> Parsed<'a, Subject> {
        if after_keyword(input, "if").is_some_and(|rest| rest.starts_with(' ')) {
            return expected(input, "a location before the condition");
        }
        map(self.location(input), Subject::Code)
    }

    /// Ends the command `verb` with any of the `allowed` clauses, in any order.
    pub(crate) fn probe(
        &self,
        verb: &str,
        subject: Subject,
        allowed: &[&str],
        input: &'a str,
        action: impl FnOnce(Clauses) -> Action,
    ) -> Parsed<'a, Command> {
        let (rest, mut clauses) = self.clauses(verb, allowed, input)?;
        let condition = clauses.condition.take();
        let spec = ProbeSpec { subject, action: action(clauses), condition };
        Ok((rest, Command::Probe(Box::new(spec))))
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
                "if" => (input, clauses.condition) = map(self.phrase(rest), Some)?,
                "print" => (input, clauses.print) = self.phrases(rest)?,
                "by" => (input, clauses.keys) = self.phrases(rest)?,
                _ => (input, clauses.step) = map(step(rest), Some)?,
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
