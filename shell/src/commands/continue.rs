//! `continue`.

use std::time::Instant;

use anyhow::{Result, bail};
use nsdb_commands::WaitLimit;

use crate::interrupt;
use crate::session::{Mode, Session};

pub fn wait(session: &mut Session, limit: WaitLimit) -> Result<()> {
    if !session.debugger.is_live() && session.debugger.last_pid().is_none() {
        let remedy =
            session.debugger.program().map_or("use `attach PID`", |_| "`run` starts the program");
        bail!("there is no process yet; {remedy}");
    }
    session.selection.unpin();
    let (start, first) = (Instant::now(), session.hits_seen());
    session.follow_output(limit);
    session.output.summarize_held_back();
    session.show_steady_losses();
    if interrupt::is_requested() {
        session.output.log.bound_wait(session.hits_seen() - first, start.elapsed());
        if session.mode == Mode::Interactive {
            session.output.sink.write_to_screen("\n");
        }
    }
    Ok(())
}
