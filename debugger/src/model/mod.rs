//! The plain data that passes between the debugger and its clients.

mod aggregate;
mod error;
mod executor;
mod gap;
mod hit;
mod memory;
mod probe;
mod process;
mod settings;
mod symbols;
mod value;

pub use aggregate::*;
pub use error::*;
pub use executor::*;
pub use gap::*;
pub use hit::*;
pub use memory::*;
pub use probe::*;
pub use process::*;
pub use settings::*;
pub use symbols::*;
pub use value::*;
