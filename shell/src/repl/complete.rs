//! What Tab offers.

use std::collections::BTreeSet;

use nsdb_commands::table::{self, COMMANDS, INFO_TOPICS, SAVE_KINDS, TOPICS};
use nsdb_commands::{Command, Subject, parse_command};
use nsdb_debugger::Names;

use crate::session::Session;
use crate::settings::SETTINGS;

const MAX_CANDIDATES: usize = 2000;

/// The words that can replace the line from `start` on.
#[derive(Default)]
pub struct Completion {
    pub start: usize,
    pub candidates: Vec<String>,
}

fn offer<S: AsRef<str>>(
    line: &str,
    prefix: &str,
    words: impl IntoIterator<Item = S>,
) -> Completion {
    let fits = |word: &S| {
        word.as_ref().starts_with(prefix)
            && crate::output::printable(word.as_ref()) == word.as_ref()
    };
    let sorted: BTreeSet<String> =
        words.into_iter().filter(fits).map(|word| word.as_ref().to_string()).collect();
    Completion {
        start: line.len() - prefix.len(),
        candidates: sorted.into_iter().take(MAX_CANDIDATES).collect(),
    }
}

fn paths(prefix: &str) -> Vec<String> {
    let directory = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
    let entries = std::fs::read_dir(crate::user_files::expand_home(if directory.is_empty() {
        "."
    } else {
        directory
    }))
    .into_iter()
    .flatten()
    .flatten();
    entries
        .map(|entry| {
            format!(
                "{directory}{}{}",
                entry.file_name().to_string_lossy(),
                if entry.path().is_dir() { "/" } else { "" }
            )
        })
        .collect()
}

/// The end of `text` that is made of characters which `belongs` accepts.
fn tail(text: &str, mut belongs: impl FnMut(char) -> bool) -> &str {
    &text[text
        .char_indices()
        .rev()
        .take_while(|(_, c)| belongs(*c))
        .last()
        .map_or(text.len(), |(at, _)| at)..]
}

/// `line` ends at the cursor.
pub fn complete(session: &mut Session, line: &str) -> Completion {
    let prefix = tail(line, |c| !c.is_whitespace());
    let words: Vec<&str> = line[..line.len() - prefix.len()].split_whitespace().collect();
    let commands = COMMANDS.iter().map(|entry| entry.name);
    let Some(first) = words.first() else { return offer(line, prefix, commands) };
    let Ok(entry) = table::resolve(first.split('/').next().unwrap_or(first)) else {
        return Completion::default();
    };
    let is_probing =
        matches!(entry.name, "break" | "tbreak" | "dprintf" | "trace" | "hist" | "count" | "stack");
    match (entry.name, &words[1..]) {
        ("help", []) => offer(line, prefix, commands.chain(TOPICS.map(|(name, _)| name))),
        ("info", []) => offer(line, prefix, INFO_TOPICS),
        ("save", []) => offer(line, prefix, SAVE_KINDS),
        ("set" | "show", []) => offer(line, prefix, SETTINGS.iter().map(|setting| setting.name)),
        ("save" | "source" | "record" | "run" | "set", _) => offer(line, prefix, paths(prefix)),
        ("list", []) | ("info", ["scope" | "line" | "address"]) => {
            offer(line, prefix, session.debugger.symbols().locations(prefix))
        }
        (_, []) if is_probing && !prefix.contains(',') => {
            offer(line, prefix, session.debugger.symbols().locations(prefix))
        }
        (_, arguments) if is_probing => {
            let location =
                arguments.first().copied().unwrap_or(prefix).split(',').next().unwrap_or_default();
            names_at(session, location)
                .map(|names| expression(line, &names, &["if", "print", "by"]))
                .unwrap_or_default()
        }
        ("print" | "x" | "ptype" | "whatis" | "watch" | "condition", _) => {
            let hit = session.selected();
            expression(line, &session.debugger.names_in(session.selection.frame_of(&hit)), &[])
        }
        _ => Completion::default(),
    }
}

fn names_at(session: &Session, location: &str) -> Option<Names> {
    let Ok(Some(Command::Probe(spec))) = parse_command(&format!("break {location}"), &|_| false)
    else {
        return None;
    };
    let Subject::Code(location) = &spec.subject else { return None };
    session.debugger.names_at(location)
}

fn expression(line: &str, names: &Names, keywords: &[&str]) -> Completion {
    let prefix = tail(line, |c| c.is_alphanumeric() || c == '_' || c == '$');
    let before = &line[..line.len() - prefix.len()];
    let Some(object) = before.strip_suffix("->").or(before.strip_suffix('.')) else {
        let keywords = keywords.iter().map(ToString::to_string);
        return offer(line, prefix, names.variables(prefix).into_iter().chain(keywords));
    };
    let mut depth = 0i32;
    let text = tail(object, |c| {
        depth += i32::from(")]".contains(c)) - i32::from("([".contains(c));
        depth > 0 || (depth == 0 && (c.is_alphanumeric() || "_$.->[(".contains(c)))
    });
    offer(line, prefix, names.members(text.trim_start_matches(['-', '>'])))
}
