//! Where commands come from: the line editor, or lines on standard input.

mod complete;
mod editor;
mod highlight;
mod piped;

use std::sync::mpsc::{Receiver, TryRecvError};

pub use editor::interact;
pub use piped::read_commands;

use crate::session::Session;

/// Shows hits until something arrives; `None` if nothing more will, or nsdb should leave.
fn next<T>(session: &mut Session, inputs: &Receiver<T>) -> Option<T> {
    let mut received = Err(TryRecvError::Empty);
    session.idle(&mut || {
        received = inputs.try_recv();
        !matches!(received, Err(TryRecvError::Empty))
    });
    received.ok()
}
