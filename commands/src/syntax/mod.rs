//! The syntax trees.

mod command;
mod expr;
mod location;

pub use command::*;
pub use expr::*;
pub use location::*;
