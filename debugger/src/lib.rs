//! nsdb as a library: it looks inside running Linux processes without stopping them.
//!
//! A [`Debugger`] takes requests, and gives data and typed [`Event`]s. It never prints, prompts or
//! handles a signal, and it has no selected frame: a question about a hit names its [`Frame`].
//! Probes and expressions are written in nsdb's command language, which `nsdb-commands` parses.
//!
//! ```no_run
#![doc = include_str!("../examples/first_hit.rs")]
//! ```
//!
//! | To | Use |
//! |---|---|
//! | choose a target | [`Debugger::attach`], [`Debugger::load_program`], [`Debugger::open_recording`] |
//! | set and manage probes | [`Debugger::add_probe`], [`Debugger::probes`], [`Debugger::delete`] |
//! | get hits | [`Debugger::wait_event`], or [`Debugger::next_event`] in a loop of your own |
//! | look at a hit | [`Hit::report`], [`Debugger::inspect`], [`Debugger::evaluate`] |
//! | read an aggregate | [`Debugger::aggregate`] |
//! | ask about the program | [`Debugger::symbols`] |

#![warn(missing_docs)]

mod arch;
mod debugger;
pub mod doctor;
mod engine;
mod language;
pub mod model;
mod monitor;
mod operand;
mod plan;
pub mod privileges;
mod recording;
mod symbols;
mod target;
#[cfg(test)]
mod testing;
pub mod text;
mod value;

pub use debugger::{Debugger, Event, Fetched, Launch, Names, Request};
pub use engine::{Frame, Hit, Inspection};
pub use model::{Error, Result};
pub use monitor::{Monitor, Task};
pub use recording::RECORDING_MAGIC;
pub use symbols::Symbols;
pub use target::Streams;
