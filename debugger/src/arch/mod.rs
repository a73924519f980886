//! What depends on the processor. Each one has a file that defines the same names.

mod x86_64;

pub use x86_64::*;
