//! What depends on x86-64: the layout of `struct pt_regs`, and the split of the address space.

/// A word of the context that a program is given: a register, or an argument of a kernel hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Word(pub u8);

/// How many words of the context are kept.
pub const CONTEXT_WORDS: usize = 20;

pub const INSTRUCTION_POINTER: Word = Word(16);
/// The number of the system call, in the registers saved on entering the kernel.
pub const SYSCALL_NUMBER: Word = Word(15);
/// The code segment, which tells a 32-bit system call from a 64-bit one.
pub const CODE_SEGMENT: Word = Word(17);
pub const USER_CODE_SEGMENT: u64 = 0x33;
pub const SYSCALL_ARGUMENTS: [Word; 6] = [Word(14), Word(13), Word(12), Word(7), Word(9), Word(8)];

/// The word that holds the register with this DWARF number.
pub fn register_word(dwarf_number: u16) -> Option<Word> {
    const WORDS: [u8; 17] = [10, 12, 11, 5, 13, 14, 4, 19, 9, 8, 7, 6, 3, 2, 1, 0, 16];
    const FLAGS: u16 = 49;
    if dwarf_number == FLAGS {
        Some(Word(18))
    } else {
        WORDS.get(dwarf_number as usize).copied().map(Word)
    }
}

/// Where a signal frame's `ucontext_t` keeps the interrupted registers.
pub(crate) const SIGNAL_FRAME_POINTER: i64 = 120;
pub(crate) const SIGNAL_STACK_POINTER: i64 = 160;
pub(crate) const SIGNAL_INSTRUCTION_POINTER: i64 = 168;

pub const PAGE_SIZE: u64 = 4096;
