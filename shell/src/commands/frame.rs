//! `frame`, `up` and `down`.

use anyhow::{Result, bail};
use nsdb_commands::{Diagnostic, Numbered};
use nsdb_debugger::Frame;

use super::list::source_lines;
use crate::output::{FrameReport, Report, Style, render_text};
use crate::session::Session;

fn select(session: &mut Session, frame: Frame) {
    let selection = &mut session.selection;
    (selection.frame, selection.is_pinned, selection.listing) = (frame.number(), true, None);
    let (frames, mut text) =
        ([FrameReport::of(frame, session.debugger.settings(), false)], String::new());
    render_text(&Report::Backtrace { frames: &frames, cut: None }, &Style::CANONICAL, &mut text);
    let source = frame.label().source.as_ref();
    text.extend(source.and_then(|line| source_lines(session, line, line.number).ok()));
    session.output.text(text);
}

pub fn frame(session: &mut Session, number: Option<Numbered>) -> Result<()> {
    let is_outer = number.is_some_and(|number| number.first > 0);
    let hit = if is_outer { session.require_snapshot()? } else { session.require_hit()? };
    let last = hit.frames().len() - 1;
    if let Some(number) = number.filter(|number| number.first > last as u64) {
        return Err(Diagnostic::new(
            number.span,
            format!("{} has frames 0 to {last}", hit.title()),
        )
        .into());
    }
    select(
        session,
        hit.frame(number.map_or(session.selection.frame, |number| number.first as usize)),
    );
    Ok(())
}

pub fn step(session: &mut Session, outward: i128) -> Result<()> {
    let hit = session.require_snapshot()?;
    let current = session.selection.frame;
    let number = (current as i128 + outward).clamp(0, hit.frames().len() as i128 - 1) as usize;
    if number == current && outward > 0 {
        bail!(
            "this is the outermost frame{}",
            hit.cut().map(|why| format!(": {why}")).unwrap_or_default()
        );
    } else if number == current && outward < 0 {
        bail!("this is the innermost frame");
    }
    select(session, hit.frame(number));
    Ok(())
}
