//! The answers to questions about expressions and memory.

use super::{Unavailable, Value};

/// Where an answer was read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// Nowhere: the expression reads no memory.
    Constant,
    /// The running process, just now.
    Live,
    /// What the hit captured.
    Hit,
}

/// The value of an expression.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Evaluation {
    /// The value.
    pub value: Value,
    /// Where it was read from.
    pub source: Source,
}

/// Memory, unit by unit.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Memory {
    /// The address of the first unit.
    pub address: u64,
    /// The units that could be read.
    pub units: Vec<Unit>,
    /// Why there are fewer than were asked for.
    pub fault: Option<Unavailable>,
    /// Where they were read from.
    pub source: Source,
}

/// One unit of memory.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Unit {
    /// Where it starts.
    pub address: u64,
    /// In bytes.
    pub size: u64,
    /// What it holds.
    pub contents: Contents,
}

/// What a unit of memory holds.
#[derive(Clone, Debug, PartialEq)]
pub enum Contents {
    /// A number, a pointer or a string.
    Value(Value),
    /// An instruction, in the assembler's syntax.
    Instruction(String),
}
