//! Finding Go's functions, lines and arguments, with or without DWARF.

mod arguments;
mod generics;
mod lines;
mod runtime_variables;
mod undescribed;
