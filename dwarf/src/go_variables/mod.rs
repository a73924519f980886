//! Checking what Go's location lists say against the code, and against each other.

mod aliases;
mod slots;

pub(crate) use slots::SlotCheck;
