//! End-to-end tests: the real binary, the real kernel, and fixtures from real compilers.

mod aggregates;
mod bcc;
mod calls;
mod command_line;
mod debug_info;
mod formats;
mod hazards;
mod hostile;
mod languages;
mod locations;
mod oracle;
mod programs;
mod properties;
mod recordings;
mod round_trip;
mod sites;
mod stacks;
mod syscalls;
mod terminal;
mod transcripts;
mod values;
