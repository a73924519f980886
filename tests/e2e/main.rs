//! End-to-end tests: the real binary, the real kernel, and fixtures from real compilers.

mod aggregates;
mod calls;
mod hazards;
mod languages;
mod stacks;
mod values;
