//! The names that version 0.1 exported, kept so that its users still compile.

use crate::types::Type;
use crate::{CallPointKind, FileAddress, Function, Location, LocationExpr, Position, Unavailable};

/// Deprecated: use [`LocationExpr`].
// Variants cannot be imported through a type alias, so `use Term::*` needs a re-export.
pub use crate::LocationExpr as Term;

#[allow(non_upper_case_globals)]
impl CallPointKind {
    #[deprecated(note = "renamed to `TailCallOut`")]
    pub const Handover: CallPointKind = CallPointKind::TailCallOut;
    #[deprecated(note = "renamed to `TailCallIn`")]
    pub const Takeover: CallPointKind = CallPointKind::TailCallIn;
}

impl Location {
    #[deprecated(note = "renamed to `unavailable_reason`")]
    pub fn obstacle(&self) -> Option<Unavailable> {
        self.unavailable_reason()
    }
}

impl Position {
    #[deprecated(note = "renamed to `call_site_value`")]
    pub fn passed_value(
        &self,
        return_address: FileAddress,
        callee: &Function,
        wanted: &LocationExpr,
    ) -> Option<LocationExpr> {
        self.call_site_value(return_address, callee, wanted)
    }
}

impl Type {
    #[deprecated(note = "renamed to `is_character`")]
    pub fn is_letter(&self) -> bool {
        self.is_character()
    }
}
