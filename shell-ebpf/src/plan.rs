//! The probe plan: sites, and for each a condition, what to capture and where it goes.

#[allow(deprecated)]
pub use crate::deprecated::Body;
pub use crate::ir::*;
