//! The registers of one frame.

use nsdb_dwarf::arch::Register;
use nsdb_ebpf::arch::{Word, register_word};
use nsdb_ebpf::plan::Expr;

/// A frame's registers, as far as they are known.
#[derive(Clone, Default)]
pub struct Registers(pub Vec<(Register, Expr)>);

impl Registers {
    /// Each register as `read` finds it in a `struct pt_regs`.
    pub fn from_words(read: impl Fn(Word) -> Expr) -> Registers {
        Registers(
            Register::readable()
                .filter_map(|register| Some((register, read(register_word(register.0)?))))
                .collect(),
        )
    }

    pub fn probed() -> Registers {
        Registers::from_words(Expr::Word)
    }

    pub fn get(&self, register: Register) -> Expr {
        let known = self.0.iter().find(|(own, _)| *own == register);
        known.map_or_else(|| Expr::fail("optimized out"), |(_, value)| value.clone())
    }
}
