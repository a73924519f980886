//! Read plans are built for objects laid out by hand, and then captured and decoded.

mod captures;
mod objects;
mod scalars;
mod sequences;
