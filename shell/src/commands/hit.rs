//! `hit`.

use anyhow::Result;
use nsdb_commands::{Diagnostic, Numbered};

use crate::output::Report;
use crate::session::Session;

fn missing(session: &Session, number: Numbered) -> Diagnostic {
    let last = session.debugger.last_hit().filter(|_| session.debugger.recording().is_none());
    let remedy = match (1..=last.unwrap_or(0)).contains(&number.first) {
        true => " any more; see `set history-size`",
        false => "; `info hits` lists them",
    };
    Diagnostic::new(number.span, format!("there is no hit #{}{remedy}", number.first))
}

pub fn hit(session: &mut Session, number: Option<Numbered>) -> Result<()> {
    if number.is_none_or(|number| Some(number.first) > session.debugger.last_hit()) {
        session.drain();
    }
    let hit = match number {
        Some(number) => session.open_hit(number.first).ok_or_else(|| missing(session, number))?,
        None => {
            session.selection.unpin();
            session.require_hit()?
        }
    };
    let selection = &mut session.selection;
    (selection.frame, selection.is_pinned, selection.listing) = (0, number.is_some(), None);
    session.output.emit(Report::Hit(hit.report()));
    Ok(())
}
