//! What depends on the processor: its registers, its stack frames and its address space.

mod x86_64;

pub use x86_64::*;

/// A word of the context that a program is given: a register, or an argument of a kernel hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Word(pub u8);

impl Word {
    /// In bytes, from the start of the context.
    pub(crate) fn offset(self) -> i16 {
        i16::from(self.0) * WORD_SIZE
    }
}
