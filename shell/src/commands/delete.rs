//! `delete`.

use anyhow::Result;
use nsdb_commands::Numbered;

use super::numbers;
use crate::session::Session;

pub fn delete(session: &mut Session, numbers: &[Numbered]) -> Result<()> {
    let ids = numbers::probes(session, numbers)?;
    session.debugger.delete(&ids);
    ids.iter().for_each(|id| session.schedule.set_period(*id, None));
    Ok(())
}
