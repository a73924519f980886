//! Functions that suspend: Rust's async functions and blocks, and C++'s coroutines.
//!
//! rustc makes two functions of an `async fn`. The one that has its name only builds a future. The
//! body is in another, which is called for each poll and begins with a switch on the future's state.

mod calls;
mod cpp;
mod drops;
mod future;
mod lines;
mod machine;
mod names;
mod scopes;
mod starts;
mod variables;

pub use calls::{AsyncCall, AsyncPoint};
