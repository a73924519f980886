//! `condition`.

use anyhow::Result;
use nsdb_commands::{Numbered, Phrase};

use super::numbers;
use crate::output::probe_title;
use crate::session::Session;

pub fn condition(session: &mut Session, number: Numbered, condition: Option<Phrase>) -> Result<()> {
    let id = numbers::probe(session, number)?;
    let state = condition
        .as_ref()
        .map_or("has no condition".into(), |own| format!("has the condition {}", own.text));
    let planned = session.debugger.set_condition(id, condition)?;
    session.output.confirm(format!("{} now {state}.", probe_title(&planned.probe)));
    planned.notices.iter().for_each(|notice| session.output.notice(notice));
    Ok(())
}
