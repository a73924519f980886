//! From the debug information's formulas to the plan's expressions, within one frame.

use nsdb_dwarf::arch::Register;
use nsdb_dwarf::{Binary, Location, Operator, Storage, Term, UnwindRow, Variable};
use nsdb_ebpf::arch::{Word, register_word};
use nsdb_ebpf::plan::{Expr, Op};

use super::Local;
use crate::value::{Operand, Piece, Place};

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

pub struct Terms<'a> {
    pub binary: &'static Binary,
    pub bias: Expr,
    pub registers: &'a Registers,
    /// In terms of the registers.
    pub cfa: Option<Term>,
    /// Finds an entry register or a removed parameter.
    pub entry_value: &'a dyn Fn(&Term) -> Expr,
}

fn op(operator: Operator) -> Op {
    match operator {
        Operator::Add => Op::Add,
        Operator::Subtract => Op::Subtract,
        Operator::Multiply => Op::Multiply,
        Operator::Divide { signed } => Op::Divide { signed },
        Operator::Remainder { signed } => Op::Remainder { signed },
        Operator::And => Op::And,
        Operator::Or => Op::Or,
        Operator::Xor => Op::Xor,
        Operator::ShiftLeft => Op::ShiftLeft,
        Operator::ShiftRight { signed } => Op::ShiftRight { signed },
        Operator::Equal => Op::Equal,
        Operator::Less { signed } => Op::Less { signed },
    }
}

impl<'a> Terms<'a> {
    /// For formulas that never refer to a function's entry.
    pub fn plain(
        binary: &'static Binary,
        bias: Expr,
        registers: &'a Registers,
        cfa: Option<Term>,
    ) -> Terms<'a> {
        Terms { binary, bias, registers, cfa, entry_value: &|_| Expr::fail("optimized out") }
    }

    pub fn expr(&self, term: &Term) -> Expr {
        match term {
            Term::Const(value) => Expr::Const(*value),
            Term::Address(address) if self.binary.elf().is_position_independent() => {
                self.bias.clone().plus(address.0)
            }
            Term::Address(address) => Expr::Const(address.0),
            Term::Register(register) => self.registers.get(*register),
            Term::EntryRegister(_) | Term::CallerParameter(_) => (self.entry_value)(term),
            Term::Cfa => match &self.cfa {
                Some(cfa) if !cfa.any(&mut |part| *part == Term::Cfa) => self.expr(cfa),
                _ => Expr::fail("no unwind information"),
            },
            Term::ThreadPointer => nsdb_ebpf::plan::Builtin::ThreadPointer.into(),
            Term::ThreadLocal(offset) => {
                self.expr(&self.binary.thread_local_block()).plus(self.expr(offset))
            }
            Term::Load { address, size } => {
                Place::Memory(self.expr(address)).bits(0, u64::from(*size).clamp(1, 8) * 8)
            }
            Term::Binary(operator, left, right) => {
                self.expr(left).binary(op(*operator), self.expr(right))
            }
            Term::Extend { value, bits, signed } => self.expr(value).extend(*bits, *signed),
            Term::Select { condition, then, otherwise } => {
                self.expr(condition).select(self.expr(then), self.expr(otherwise))
            }
            Term::Unavailable(why) => Expr::fail(why.to_string()),
        }
    }

    fn storage(&self, storage: &Storage) -> Place {
        match storage {
            Storage::Memory(address) => Place::Memory(self.expr(address)),
            Storage::Value(value) => Place::Value(self.expr(value)),
            Storage::Bytes(bytes) => Place::Bytes(bytes[..].into()),
            Storage::ImplicitPointer { target, offset: offset @ 0.. } => {
                Place::PointerTo(self.place(target).at(*offset as u64).into())
            }
            Storage::ImplicitPointer { .. } => Place::unavailable("synthetic pointer"),
            Storage::Unavailable(why) => Place::unavailable(why.to_string()),
        }
    }

    pub fn place(&self, location: &Location) -> Place {
        match location {
            Location::Whole(storage) => self.storage(storage),
            Location::Pieces(pieces) => Place::Pieces(
                pieces
                    .iter()
                    .map(|piece| Piece {
                        place: self.storage(&piece.storage),
                        bit_offset: piece.bit_offset,
                        bits: piece.bits,
                    })
                    .collect(),
            ),
        }
    }

    pub fn operand(&self, variable: &Variable) -> Operand {
        let length = variable.length.as_ref().map(|length| self.expr(length));
        Operand { length, ..Operand::new(variable.ty.clone(), self.place(&variable.location)) }
    }

    pub fn local(&self, variable: &Variable) -> Local {
        Local {
            name: variable.name.as_str().into(),
            operand: self.operand(variable),
            role: variable.role,
        }
    }

    /// The registers of the frame's caller. `cfa` must be that of `row`.
    pub fn caller_registers(&self, row: &UnwindRow) -> Registers {
        Registers(
            row.registers.iter().map(|(register, term)| (*register, self.expr(term))).collect(),
        )
    }
}
