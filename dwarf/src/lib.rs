//! What a binary says about itself: symbols, types, where variables live, how to unwind, and
//! where a probe is safe.
//!
//! This crate knows nothing of BPF, commands or live processes. An opened [`Binary`] stays mapped
//! until the program ends, so that hits can still be shown after their process and file are gone.

mod address;
pub mod arch;
mod binary;
pub mod btf;
mod call_audit;
mod call_sites;
mod cfi;
mod conventions;
mod coroutines;
mod deprecated;
mod discovery;
mod dynamic_type;
mod elf;
mod error;
mod flow_graph;
mod functions;
#[cfg(fuzzing)]
pub mod fuzzing;
mod globals;
mod go_code;
mod go_runtime;
mod go_variables;
mod ifuncs;
mod info;
mod initialization;
mod languages;
mod line_sites;
mod loading;
mod location;
mod lsda;
pub mod names;
mod parameters;
mod position;
mod references;
mod register;
mod returns;
mod scopes;
mod stack_arguments;
#[cfg(test)]
mod testing;
pub mod types;
mod usdt;
mod variable_length;
mod variables;

pub use address::{FileAddress, FileOffset};
pub use binary::Binary;
pub use call_audit::{CallAudit, Miscount};
pub use cfi::{CompactRow, CompactRule, UnwindRow};
pub use coroutines::{AsyncCall, AsyncPoint};
#[doc(hidden)]
pub use deprecated::Term;
pub use discovery::Files;
pub use dynamic_type::DynamicType;
pub use elf::{Dynamic, Elf, Symbol, SymbolKind};
pub use error::{Error, Result};
pub use functions::{Function, Sharing};
pub use globals::{Declaration, DeclarationKind};
pub use ifuncs::Choices;
pub use info::SourceLine;
pub use location::{Location, LocationExpr, Operator, Piece, Storage, Unavailable};
pub use position::{Moment, Position};
pub use references::{Callers, References, TailCallee};
pub use returns::{CallPoint, CallPointKind};
pub use usdt::{UsdtArgument, UsdtProbe};
pub use variables::{Role, Variable};

type Reader = gimli::EndianSlice<'static, gimli::LittleEndian>;

/// Gives `value` the lifetime of the binary that it describes.
fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}
