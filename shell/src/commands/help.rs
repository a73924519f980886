//! `help`, and the manual page that is made from the same table.

use anyhow::Result;
use nsdb_commands::table::{self, COMMANDS, Entry, Group, TOPICS};
use nsdb_commands::{Diagnostic, Word};
use nsdb_debugger::model::Settings;

use crate::output::table as columns;
use crate::session::Session;
use crate::settings::SETTINGS;

const PAGE_WIDTH: usize = 100;

fn filled(paragraph: &str, width: usize) -> String {
    let mut lines = vec![String::new()];
    for word in paragraph.split(' ') {
        match lines.last_mut() {
            Some(line) if line.is_empty() => line.push_str(word),
            Some(line) if line.chars().count() + word.chars().count() < width => {
                line.extend([" ", word])
            }
            _ => lines.push(word.into()),
        }
    }
    lines.join("\n")
}

fn description(entry: &Entry, width: usize) -> String {
    let aliases = if entry.aliases.is_empty() {
        String::new()
    } else {
        format!("Also `{}`.", entry.aliases.join("`, `"))
    };
    filled(
        [&format!("{}.", entry.summary), entry.details, &aliases]
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join(" ")
            .as_str(),
        width,
    )
}

fn in_group(group: Group) -> impl Iterator<Item = &'static Entry> {
    COMMANDS.iter().filter(move |entry| entry.group == group)
}

/// The text of `docs/commands.md`.
pub fn manual() -> String {
    let mut page = String::from(
        "# Commands\n\n<!-- Made by `nsdb manual commands`; change the command table, not this file. -->\n\n",
    );
    page += "Any unique prefix of a command works, in any case. Clauses come in any order.\n";
    for group in Group::ALL {
        append_line!(page, "\n## {}", group.title());
        for entry in in_group(group) {
            append_line!(
                page,
                "\n### {}\n\n`{}`\n\n{}\n\n```\n{}\n```",
                entry.name,
                entry.usage,
                description(entry, PAGE_WIDTH),
                entry.examples.join("\n")
            );
        }
    }
    append_line!(
        page,
        "\n## Locations\n\n```\n{}\n```\n\n## Settings\n\n| Setting | Default | Meaning |\n|---|---|---|",
        TOPICS[0].1
    );
    SETTINGS.iter().for_each(|setting| {
        append_line!(
            page,
            "| `{}` | {} | {} |",
            setting.name,
            (setting.show)(&Settings::default()),
            setting.summary
        )
    });
    page
}

pub fn help(session: &mut Session, topic: Option<&Word>) -> Result<()> {
    let Some(topic) = topic else {
        let mut text = String::new();
        for group in Group::ALL {
            let rows: Vec<Vec<String>> = in_group(group)
                .map(|entry| vec![format!("  {:9}", entry.name), entry.summary.into()])
                .collect();
            append!(text, "{}:\n{}", group.title(), columns("", &rows));
        }
        session.output.text(text + "\nTry `help COMMAND`, `help locations` or `help expressions`.");
        return Ok(());
    };
    let word = topic.text.split_whitespace().next().unwrap_or_default();
    if let Some((_, text)) =
        TOPICS.iter().find(|(name, _)| word.len() > 3 && name.starts_with(word))
    {
        session.output.text(text);
        return Ok(());
    }
    let entry = table::resolve(word).map_err(|message| Diagnostic::new(topic.span, message))?;
    let width = session.output.sink.style.width.unwrap_or(80).min(PAGE_WIDTH);
    session.output.text(format!(
        "{}\n\n{}\n\nExamples:\n  {}",
        entry.usage,
        description(entry, width),
        entry.examples.join("\n  ")
    ));
    Ok(())
}
