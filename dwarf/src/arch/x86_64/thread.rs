//! The thread control block.

use crate::LocationExpr;

/// The first word of glibc's vector of thread-local blocks, to which the block's second points.
pub(crate) fn glibc_tls_generation() -> LocationExpr {
    LocationExpr::ThreadPointer.offset(8).load(8).load(8)
}
