//! Probes as the commands that set them.

use std::fmt;

use super::{Action, FormatPart, Phrase, ProbeSpec};

fn clause(word: &str, phrases: &[Phrase]) -> String {
    let texts: Vec<&str> = phrases.iter().map(|phrase| phrase.text.as_str()).collect();
    if texts.is_empty() { String::new() } else { format!("{word}{}", texts.join(", ")) }
}

fn spell_format(format: &[FormatPart]) -> String {
    let escape = |c: char| match c {
        '%' => "%%".to_string(),
        '\n' => "\\n".to_string(),
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_ascii_control() => format!("\\{:03o}", c as u32),
        _ => c.to_string(),
    };
    let part = |part: &FormatPart| match part {
        FormatPart::Literal(text) => text.chars().map(escape).collect(),
        FormatPart::Conversion(own) => {
            let width = Some(own.width)
                .filter(|width| *width > 0)
                .map(|width| width.to_string())
                .unwrap_or_default();
            let precision =
                own.precision.map(|precision| format!(".{precision}")).unwrap_or_default();
            let length = [(8, "hh"), (16, "h"), (64, "l")]
                .iter()
                .find(|(bits, _)| *bits == own.bits)
                .map_or("", |(_, letters)| letters);
            format!("%{}{width}{precision}{length}{}", own.flags, own.letter)
        }
    };
    format.iter().map(part).collect()
}

/// The command that sets the probe.
impl fmt::Display for ProbeSpec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let condition = clause(" if ", self.condition.as_slice());
        let rest = match &self.action {
            Action::Break { print, .. } | Action::Trace { print } => {
                condition + &clause(" print ", print)
            }
            Action::Dprintf { format, arguments } => {
                format!(",\"{}\"{}{condition}", spell_format(format), clause(",", arguments))
            }
            Action::Hist { value, keys, step } => {
                format!(
                    " {}{}{condition}{}",
                    value.text,
                    clause(" by ", keys),
                    step.map(|step| format!(" step {step}")).unwrap_or_default()
                )
            }
            Action::Count { keys } => clause(" by ", keys) + &condition,
            Action::Stack | Action::Watch => condition,
        };
        write!(f, "{} {}{rest}", self.action.verb(), self.subject.text())
    }
}
