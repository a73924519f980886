//! Programs as text, for `explain`.

use std::fmt;

use super::{Insn, Program, Reg, Source};

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Source::Reg(reg) => write!(f, "r{}", reg.0),
            Source::Imm(value) => write!(f, "{value}"),
        }
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lower = |name: &dyn fmt::Debug| format!("{name:?}").to_lowercase();
        let place =
            |size: u8, base: Reg, offset: i16| format!("u{}[r{}{offset:+}]", size * 8, base.0);
        self.0.iter().try_for_each(|insn| match *insn {
            Insn::Label(label) => writeln!(f, "L{}:", label.0),
            Insn::Alu(op, to, source) => writeln!(f, "    {} r{}, {source}", lower(&op), to.0),
            Insn::Wide(to, value) => writeln!(f, "    mov r{}, {value:#x}", to.0),
            Insn::Map(to, map) => writeln!(f, "    mov r{}, map {map:?}", to.0),
            Insn::MapValue(to, map) => writeln!(f, "    mov r{}, value of map {map:?}", to.0),
            Insn::Callback(to, label) => writeln!(f, "    mov r{}, function L{}", to.0, label.0),
            Insn::Load { size, to, base, offset } => {
                writeln!(f, "    load r{}, {}", to.0, place(size, base, offset))
            }
            Insn::Store { size, base, offset, value } => {
                writeln!(f, "    store {}, {value}", place(size, base, offset))
            }
            Insn::Atomic { op, base, offset, value } => {
                writeln!(f, "    atomic {} {}, r{}", lower(&op), place(8, base, offset), value.0)
            }
            Insn::Branch(test, left, right, label) => {
                writeln!(f, "    j{} r{}, {right}, L{}", lower(&test), left.0, label.0)
            }
            Insn::Jump(label) => writeln!(f, "    jump L{}", label.0),
            Insn::Call(helper) => writeln!(f, "    call {helper:?}"),
            Insn::CallGlobal(label) => writeln!(f, "    call function L{}", label.0),
            Insn::Exit => writeln!(f, "    exit"),
        })
    }
}
