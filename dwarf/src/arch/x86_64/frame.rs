//! What a `call` leaves on the stack.

use super::Register;
use crate::LocationExpr;

/// How many bytes below the stack pointer are the function's own, which no signal overwrites.
pub const RED_ZONE: u32 = 128;

/// Where the return address is, from the canonical frame address.
pub(crate) const RETURN_ADDRESS_OFFSET: i64 = -8;

/// The canonical frame address while the stack holds nothing of a call but its return address.
pub(crate) fn cfa_at_entry() -> LocationExpr {
    LocationExpr::Register(Register::STACK_POINTER).offset(-RETURN_ADDRESS_OFFSET)
}
