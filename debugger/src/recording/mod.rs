//! Recordings: hits, stacks and aggregates, with their types, in a file that needs nothing else.
//!
//! A file is a header and then records. Each record is a length, a checksum and one entry in
//! CBOR, so a file that was cut short opens up to its last whole record. Only types of this
//! folder are serialized, so no change elsewhere can change the format.

mod doubts;
mod format;
mod queries;
mod reader;
mod stored_reports;
mod stored_values;
mod types;
mod writer;

pub use format::MAGIC as RECORDING_MAGIC;
pub use reader::Recording;
pub use writer::Recorder;
