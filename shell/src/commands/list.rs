//! `list`.

use anyhow::{Context, Result, bail};
use nsdb_commands::{Location, LocationKind};
use nsdb_debugger::model::Line;

use crate::output::{printable, printable_line};
use crate::session::Session;

const LINES_SHOWN: u32 = 10;

/// The numbered lines from `first` to the number `last`.
pub fn source_lines(session: &Session, first: &Line, last: u32) -> Result<String> {
    let bytes = match session.built_in_source.filter(|(name, _)| first.file_name() == *name) {
        Some((_, text)) => text.into(),
        None => session.debugger.symbols().source_text(&first.path)?,
    };
    let lines: Vec<&[u8]> =
        bytes.strip_suffix(b"\n").unwrap_or(&bytes).split(|byte| *byte == b'\n').collect();
    if first.number as usize > lines.len() {
        bail!("{} has only {} lines", printable(first.file_name()), lines.len());
    }
    let mut text = String::new();
    for (number, line) in (1..=last).zip(lines).skip(first.number.saturating_sub(1) as usize) {
        append_line!(text, "{}", format!("{number:<7} {}", printable_line(line)).trim_end());
    }
    Ok(text)
}

fn line_of(session: &mut Session, location: &Location) -> Result<Line> {
    if let LocationKind::Line { module: None, file: None, line } = location.kind
        && let Some(current) = session.current_line()
    {
        return Ok(Line { number: line, ..current });
    }
    Ok(session.debugger.symbols().source_line(location)?)
}

pub fn list(session: &mut Session, from: Option<&Location>, to: Option<u32>) -> Result<()> {
    let goes_on = from.is_none() && session.selection.listing.is_some();
    let mut line = match from {
        Some(location) => line_of(session, location)?,
        None => session
            .current_line()
            .context("there is no source to list; name a location, as in `list main`")?,
    };
    if !goes_on && to.is_none() {
        line.number = line.number.saturating_sub(LINES_SHOWN / 2 - 1).max(1);
    }
    let last = to.unwrap_or(line.number.saturating_add(LINES_SHOWN - 1));
    if last < line.number {
        bail!("line {last} comes before line {}", line.number);
    }
    let text = source_lines(session, &line, last)?;
    session.output.text(text);
    session.selection.listing = Some(Line { number: last.saturating_add(1), ..line });
    Ok(())
}
