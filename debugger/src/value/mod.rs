//! From a type and a place to a value.
//!
//! An operand says where an object is. A [`ReadPlan`] built from it says how to read it, once, for
//! two uses: it yields the statements that capture the object in the kernel, and it decodes the
//! object from a hit's bytes or from the live process. The two cannot disagree.

mod capture;
mod decode;
mod planner;
mod read_plan;
mod scalar;
#[cfg(test)]
mod tests;

pub use decode::{Decoder, SymbolNames, wide_value};
pub use planner::{Fitted, Limits, plan_read};
pub use read_plan::ReadPlan;
pub use scalar::Scalar;
