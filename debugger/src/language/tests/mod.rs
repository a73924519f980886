//! Containers, laid out by hand as their standard libraries lay them out.

mod cpp;
mod go;
mod rust;
