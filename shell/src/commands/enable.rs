//! `enable` and `disable`.

use anyhow::Result;
use nsdb_commands::Numbered;

use super::numbers;
use crate::session::Session;

pub fn enable(session: &mut Session, numbers: &[Numbered]) -> Result<()> {
    let ids = numbers::probes(session, numbers)?;
    Ok(ids.into_iter().try_for_each(|id| session.debugger.enable(id))?)
}

pub fn disable(session: &mut Session, numbers: &[Numbered]) -> Result<()> {
    let ids = numbers::probes(session, numbers)?;
    session.debugger.disable(&ids);
    Ok(())
}
