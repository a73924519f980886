//! Recordings: hits, stacks and aggregates, with their types, in a file that needs nothing else.
//!
//! A file is a header and then records. Each record is a length, a checksum and one [`Entry`] in
//! CBOR, so a file that was cut short opens up to its last whole record.

mod format;
mod queries;
mod reader;
mod types;
mod writer;

pub use format::Entry;
pub use reader::Recording;
pub use writer::Recorder;
