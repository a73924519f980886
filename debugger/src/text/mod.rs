//! Values and a target's strings as text, for clients that show them. Nothing here writes anywhere.

mod escape;
mod printf;
#[cfg(test)]
mod tests;
mod value;

pub use escape::{printable, push_json, push_lines};
pub use printf::format_message;
pub use value::{ValueFormat, float_text, push_decimal, push_value};
