//! The command table: the one source of command names, `help`, completion and the manual.

pub use crate::abbreviation::complete_word;
pub use crate::command::{COMMANDS, INFO_TOPICS, SAVE_KINDS, TOPICS, resolve};
pub use crate::entry::{Entry, Group};
