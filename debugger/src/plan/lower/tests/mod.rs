//! Expressions are parsed, lowered and interpreted. The expected values follow from C's rules for
//! a 64-bit Linux target.

mod floats;
mod integers;
mod members;
mod names;
mod pointers;
mod returns;
mod strings;
