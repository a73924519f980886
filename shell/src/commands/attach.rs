//! `attach`.

use anyhow::Result;

use crate::output::printable;
use crate::session::Session;

pub fn attach(session: &mut Session, process: &str) -> Result<()> {
    if session.consent.as_ref().is_some_and(|consent| consent.has_chosen_target) {
        let process = printable(process);
        session.output.notice(format!(
            "Skipping `attach {process}`: the target was given on the command line."
        ));
        return Ok(());
    }
    session.debugger.attach(process)?;
    session.deliver();
    Ok(())
}
