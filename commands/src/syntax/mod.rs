//! The syntax trees.

mod command;
mod expr;
mod location;
mod spelling;

pub use command::*;
pub use expr::*;
pub use location::*;
