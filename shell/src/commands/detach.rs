//! `detach`.

use anyhow::Result;

use crate::session::Session;

pub fn detach(session: &mut Session) -> Result<()> {
    let pid = session.debugger.detach()?;
    session.deliver();
    session.output.notice(format!("Detached from process {pid}. It keeps running."));
    Ok(())
}
