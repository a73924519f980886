//! The syntax trees.

mod command;
mod dialect;
mod expr;
mod location;
mod spelling;
mod statement;

pub use command::*;
pub use dialect::*;
pub use expr::*;
pub use location::*;
pub use statement::*;
