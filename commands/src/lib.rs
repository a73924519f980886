//! nsdb's command language: text in, syntax trees with spans out.
//!
//! This crate does no I/O and knows nothing about binaries.

mod abbreviation;
pub mod bcc;
mod command;
mod diagnostic;
mod entry;
mod parse;
mod syntax;
pub mod table;

pub use command::{parse_command, parse_statement};
pub use diagnostic::{Diagnostic, Span, closest, did_you_mean};
pub use parse::{MAX_LINE_LENGTH, parse_expression};
pub use syntax::*;
