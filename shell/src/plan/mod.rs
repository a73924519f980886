//! From a command's syntax to a probe plan.
//!
//! A location resolves to spots. Each spot is laid out as a course: the places to attach and what
//! is in scope at each. The command's expressions are then lowered there, giving the bodies that
//! run in the kernel and the description of how to read their records.

mod blueprint;
mod bodies;
mod content;
mod course;
mod globals;
pub mod kernel_spots;
mod keys;
mod lower;
mod mounting;
mod resolve;
mod scope;
mod snapshot;
mod terms;
mod tracefs;
mod user_courses;

pub use blueprint::{Blueprint, Item, Label, Phase, Report, SiteInfo, StackSource};
pub use bodies::{Options, Planner, Rescope, is_pattern};
pub use course::{Origin, Spot, Watched};
pub use globals::ProgramGlobals;
pub use keys::{KeyStyle, key_of, measure_of};
pub use lower::{Lowerer, Stringy, member_names};
pub use resolve::{Resolved, name_matcher, resolve};
pub use scope::{Globals, Local, Scope};
pub use terms::{Registers, Terms};
pub use user_courses::scope_at;
