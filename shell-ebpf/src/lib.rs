//! Turns a probe plan into BPF, loads it, attaches it and reads back what it finds.
//!
//! A [`plan::Plan`] is inert data in a small untyped language. [`Armed`] compiles and attaches one;
//! [`Interpreter`] runs the same language in user space, over the bytes that a hit captured.
//! This crate knows nothing of DWARF, command syntax or display.

mod aggregate;
pub mod arch;
mod armed;
mod asm;
mod compile;
mod error;
mod features;
mod hook;
mod interpret;
mod kernel;
mod layout;
mod maps;
pub mod plan;
mod record;
mod ring;
mod sys;
mod tally;
mod unwind_table;

pub use aggregate::{AggregateRow, KeyValue, StackEnd, bucket_bounds};
pub use armed::{Armed, Attachment, Progress};
pub use error::{Error, Result};
pub use features::{Feature, check};
pub use interpret::{Fault, Interpreter, Machine, Outcome};
pub use kernel::{Kernel, MAX_MODULES, TaskLayout};
pub use record::{Captured, Record, read_from_ranges};
pub use ring::{Batch, Ring};
pub use tally::{Counter, Counts, Tally};
pub use unwind_table::{UnwindRule, UnwindTable};
