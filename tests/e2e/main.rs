//! End-to-end tests: the real binary, the real kernel, and fixtures from real compilers.

mod aggregates;
mod bcc;
mod calls;
mod command_line;
mod copied_code;
mod debug_info;
mod formats;
mod hazards;
mod hostile;
mod languages;
mod library;
mod locations;
mod losses;
mod oracle;
mod overhead;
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
