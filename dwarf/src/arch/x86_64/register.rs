//! The registers, numbered as in the System V ABI's DWARF mapping.

use std::fmt;

use crate::register::Register;

const NAMES: [&str; 17] = [
    "rax", "rdx", "rcx", "rbx", "rsi", "rdi", "rbp", "rsp", "r8", "r9", "r10", "r11", "r12", "r13",
    "r14", "r15", "rip",
];
const LOW_HALVES: [[&str; 3]; 8] = [
    ["eax", "ax", "al"],
    ["edx", "dx", "dl"],
    ["ecx", "cx", "cl"],
    ["ebx", "bx", "bl"],
    ["esi", "si", "sil"],
    ["edi", "di", "dil"],
    ["ebp", "bp", "bpl"],
    ["esp", "sp", "spl"],
];

impl Register {
    pub const RAX: Register = Register(0);
    pub const RDX: Register = Register(1);
    pub const RCX: Register = Register(2);
    pub const RBX: Register = Register(3);
    pub const RSI: Register = Register(4);
    pub const RDI: Register = Register(5);
    pub const FRAME_POINTER: Register = Register(6);
    pub const STACK_POINTER: Register = Register(7);
    pub const INSTRUCTION_POINTER: Register = Register(16);
    pub const FLAGS: Register = Register(49);
    pub(crate) const FIRST_ARGUMENT: Register = Register::RDI;
    /// Where an integer result is, and the second half of a pair.
    pub(crate) const RESULTS: [Register; 2] = [Register::RAX, Register::RDX];
    pub(super) const XMM0: Register = Register(17);
    pub(super) const ST0: Register = Register(33);

    /// The integer registers and the instruction pointer.
    pub fn general() -> impl Iterator<Item = Register> {
        (0..NAMES.len() as u16).map(Register)
    }

    /// Every register that a probe can read.
    pub fn readable() -> impl Iterator<Item = Register> {
        Self::general().chain([Self::FLAGS])
    }

    pub fn is_readable(self) -> bool {
        self <= Self::INSTRUCTION_POINTER || self == Self::FLAGS
    }

    pub fn is_callee_saved(self) -> bool {
        matches!(self.0, 3 | 6 | 12..=15)
    }

    /// Whether it holds nothing at a function's entry, in any convention but Go's.
    pub(crate) fn is_scratch(self) -> bool {
        matches!(self.0, 0 | 11)
    }

    /// The register that holds the one called `name`, with that one's lowest bit and width.
    pub fn named(name: &str) -> Option<(Register, u8, u8)> {
        if let Some(number) = ["ah", "dh", "ch", "bh"].iter().position(|high| *high == name) {
            return Some((Register(number as u16), 8, 8));
        }
        if let Some(number) = name.strip_prefix("xmm").and_then(|n| n.parse::<u16>().ok()) {
            return (number < 16).then(|| (Register(Self::XMM0.0 + number), 0, 64));
        }
        if matches!(name, "eflags" | "rflags") {
            return Some((Self::FLAGS, 0, 64));
        }
        Self::general().find_map(|register| {
            let index = register.0 as usize;
            let part = match LOW_HALVES.get(index) {
                Some(halves) => halves.iter().position(|half| *half == name),
                None => {
                    ["d", "w", "b"].iter().position(|s| name.strip_prefix(NAMES[index]) == Some(s))
                }
            };
            let bits = if name == NAMES[index] { 64 } else { 32 >> part? };
            Some((register, 0, bits))
        })
    }

    pub(super) fn of(register: iced_x86::Register) -> Option<Register> {
        // In the order of the instruction encoding.
        const DWARF_NUMBERS: [u16; 16] = [0, 2, 1, 3, 7, 6, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15];
        register.is_gpr().then(|| Register(DWARF_NUMBERS[register.full_register().number()]))
    }
}

impl fmt::Display for Register {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            number @ 0..=16 => f.write_str(NAMES[number as usize]),
            number @ 17..=32 => write!(f, "xmm{}", number - 17),
            number @ 33..=40 => write!(f, "st{}", number - 33),
            49 => f.write_str("eflags"),
            number @ 67..=82 => write!(f, "xmm{}", number - 51),
            number => write!(f, "register {number}"),
        }
    }
}
