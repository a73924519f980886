//! From a command's syntax to a probe plan.
//!
//! A location resolves to places in the target. Each is given a layout: the points to attach to,
//! and what is in scope at each. The command's expressions are then lowered there, giving the
//! handlers that run in the kernel and the description of how to read their records.

mod async_layouts;
mod audits;
mod call_exits;
mod captures;
mod coroutines;
mod globals;
mod ifuncs;
pub mod kernel;
mod keys;
mod layout;
mod location;
mod location_expr;
mod lower;
mod meanings;
mod pattern;
mod planned;
mod planner;
mod registers;
mod resolve;
mod scope;
mod site_choice;
mod stack;
mod unloading;
mod user_layouts;

pub use globals::ProgramGlobals;
pub use keys::{KeyStyle, key_of, measure_of};
pub use layout::Origin;
pub use location::{ResolvedLocation, Watched};
pub use location_expr::LocationLowerer;
pub use lower::{Lowerer, StringSource, member_names};
pub use pattern::{NameMatcher, is_pattern, name_matcher};
pub use planned::{Item, Phase, PlannedProbe, RecordLayout, RowLabel, SiteInfo};
pub use planner::{MOST_CUTS, Planner, Rescope};
pub use registers::Registers;
pub use resolve::{Resolution, resolve};
pub use scope::{Globals, Local, Scope};
pub use stack::StackSource;
pub use user_layouts::scope_at;
