//! `goroutine`.

use anyhow::Result;
use nsdb_commands::{Diagnostic, Numbered};

use super::frame;
use crate::session::Session;

/// With `is_shown`, the innermost frame is printed, as it is by `frame`.
pub fn select(session: &mut Session, number: Numbered, is_shown: bool) -> Result<()> {
    let goroutine = session.debugger.inspect_goroutine(number.first);
    let goroutine = goroutine.map_err(|error| Diagnostic::new(number.span, error.to_string()))?;
    session.selection.pin(goroutine.into());
    if is_shown { frame::frame(session, None) } else { Ok(()) }
}
