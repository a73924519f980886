//! Turns a probe plan into BPF, loads it, attaches it and reads back what it finds.
//!
//! A [`plan::Plan`] is inert data in a small untyped language. [`LoadedPlan`] compiles and attaches one;
//! [`Interpreter`] runs the same language in user space, over the bytes that a hit captured.
//! This crate knows nothing of DWARF, command syntax or display.

mod aggregate;
pub mod arch;
mod asm;
mod attachment;
mod compile;
mod deprecated;
mod error;
mod features;
mod hook;
mod intercept;
mod interpret;
mod ir;
mod kernel;
mod layout;
mod loaded;
mod maps;
pub mod plan;
mod probe_maps;
mod record;
mod ring;
mod sys;
mod trap_cost;
mod unwind_table;

pub use aggregate::{AggregateRow, KeyValue, StackEnd, bucket_bounds};
pub use attachment::{Attachment, Progress};
#[allow(deprecated)]
pub use deprecated::{Armed, Tally};
pub use error::{Error, Result};
pub use features::{Feature, check};
pub use intercept::{HeldCall, Interceptor, MappingCall};
pub use interpret::{Fault, Interpreter, Machine, Outcome};
pub use kernel::{Kernel, MappingLayout, TaskLayout};
pub use layout::MAX_MODULES;
pub use loaded::LoadedPlan;
pub use probe_maps::{Activity, Counter, Counts, ProbeMaps};
pub use record::{Captured, Record, read_from_ranges};
pub use ring::{Batch, Ring};
pub use trap_cost::TrapCosts;
pub use unwind_table::{UnwindRule, UnwindTable};
