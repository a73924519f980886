//! nsdb's command language: text in, syntax trees with spans out.
//!
//! This crate does no I/O and knows nothing about binaries.

pub mod bcc;
mod diagnostic;
mod parse;
mod syntax;
pub mod table;

pub use diagnostic::{Diagnostic, Span, closest, did_you_mean};
pub use parse::{MAX_LINE_LENGTH, parse_command, parse_expression};
pub use syntax::*;
