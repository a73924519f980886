//! `reset`.

use anyhow::Result;
use nsdb_commands::Numbered;

use super::numbers;
use crate::session::Session;

pub fn reset(session: &mut Session, numbers: &[Numbered]) -> Result<()> {
    for id in numbers::aggregates(session, numbers)? {
        session.debugger.reset(id)?;
        session.schedule.mark_unseen(id);
    }
    Ok(())
}
