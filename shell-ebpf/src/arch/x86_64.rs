//! x86-64: `struct pt_regs`, the System V ABI's stack frames, and Linux's system calls.

use super::Word;
use crate::asm::Test;

pub(crate) const WORD_SIZE: i16 = 8;
/// How many words of the context are kept.
pub const CONTEXT_WORDS: usize = 20;

const R15: Word = Word(0);
const R14: Word = Word(1);
const R13: Word = Word(2);
const R12: Word = Word(3);
const RBP: Word = Word(4);
const RBX: Word = Word(5);
const R11: Word = Word(6);
const R10: Word = Word(7);
const R9: Word = Word(8);
const R8: Word = Word(9);
const RAX: Word = Word(10);
const RCX: Word = Word(11);
const RDX: Word = Word(12);
const RSI: Word = Word(13);
const RDI: Word = Word(14);
/// The number of the system call, in the registers saved on entering the kernel.
pub const SYSCALL_NUMBER: Word = Word(15);
pub const INSTRUCTION_POINTER: Word = Word(16);
/// The code segment, which tells a 32-bit system call from a 64-bit one.
pub const CODE_SEGMENT: Word = Word(17);
const RFLAGS: Word = Word(18);
const RSP: Word = Word(19);

pub const USER_CODE_SEGMENT: u64 = 0x33;
pub const SYSCALL_ARGUMENTS: [Word; 6] = [RDI, RSI, RDX, R10, R8, R9];
pub(crate) const FUNCTION_ARGUMENTS: [Word; 6] = [RDI, RSI, RDX, RCX, R8, R9];

/// The word that holds the register with this DWARF number.
pub fn register_word(dwarf_number: u16) -> Option<Word> {
    const GENERAL: [Word; 16] =
        [RAX, RDX, RCX, RBX, RSI, RDI, RBP, RSP, R8, R9, R10, R11, R12, R13, R14, R15];
    match dwarf_number {
        16 => Some(INSTRUCTION_POINTER),
        49 => Some(RFLAGS),
        _ => GENERAL.get(usize::from(dwarf_number)).copied(),
    }
}

/// What a push takes, and so the unit of every offset in a frame.
pub(crate) const STACK_SLOT: u8 = 8;
/// Where a call leaves its return address, from the canonical frame address.
pub(crate) const RETURN_ADDRESS_FROM_CFA: i64 = -8;
/// A frame pointer points at its caller's, which lies just below the return address.
pub(crate) const CFA_FROM_FRAME_POINTER: i64 = 16;

/// A PLT entry has only the return address on the stack, until it has pushed its number.
pub(crate) const PLT_ENTRY_SIZE: u64 = 16;
pub(crate) const PLT_LAST_BYTE_OF_PUSH: u64 = 10;

/// Where a signal frame's `ucontext_t` keeps the interrupted registers.
pub(crate) const SIGNAL_FRAME_POINTER: i64 = 120;
pub(crate) const SIGNAL_STACK_POINTER: i64 = 160;
pub(crate) const SIGNAL_INSTRUCTION_POINTER: i64 = 168;

pub const PAGE_SIZE: u64 = 4096;
/// The comparison that holds for a user address: the kernel has the upper half.
pub(crate) const IS_USER_ADDRESS: (Test, i32) = (Test::Sge, 0);

/// A function whose first instruction the kernel emulates when it is probed.
#[unsafe(naked)]
pub(crate) extern "C" fn emulated_function() {
    std::arch::naked_asm!("nop", "ret")
}

/// A function whose first instruction it single-steps.
#[unsafe(naked)]
pub(crate) extern "C" fn stepped_function() {
    std::arch::naked_asm!("xor eax, eax", "ret")
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use libc::user_regs_struct as Registers;

    use super::*;

    /// The offsets of fields of ptrace's registers, which begin as `pt_regs` does.
    macro_rules! offsets {
        ($($field:ident)*) => { [$(offset_of!(Registers, $field) as i16),*] };
    }

    #[test]
    fn dwarf_numbers_follow_the_abi() {
        let expected = offsets!(rax rdx rcx rbx rsi rdi rbp rsp r8 r9 r10 r11 r12 r13 r14 r15 rip);
        let found: Vec<i16> = (0..).map_while(register_word).map(Word::offset).collect();
        assert_eq!(found, expected);
        assert_eq!([register_word(49).unwrap().offset()], offsets!(eflags));
    }

    #[test]
    fn system_calls_use_the_registers_of_syscall_2() {
        assert_eq!(SYSCALL_ARGUMENTS.map(Word::offset), offsets!(rdi rsi rdx r10 r8 r9));
        assert_eq!([SYSCALL_NUMBER, CODE_SEGMENT].map(Word::offset), offsets!(orig_rax cs));
    }

    #[test]
    fn signal_frames_are_laid_out_as_ucontext() {
        let registers = offset_of!(libc::ucontext_t, uc_mcontext.gregs) as i64;
        assert_eq!(
            [SIGNAL_FRAME_POINTER, SIGNAL_STACK_POINTER, SIGNAL_INSTRUCTION_POINTER],
            [libc::REG_RBP, libc::REG_RSP, libc::REG_RIP].map(|at| registers + i64::from(at) * 8)
        );
    }
}
