//! From the debug information's location expressions to the plan's expressions, within one frame.

use nsdb_dwarf::types::{Kind, LazyType, Type};
use nsdb_dwarf::{
    Binary, Location, LocationExpr, Operator, Storage, Unavailable, UnwindRow, Variable,
};

use nsdb_ebpf::plan::{Expr, Op};

use super::{Local, Registers};
use crate::operand::{Operand, Piece, Place};

pub struct LocationLowerer<'a> {
    pub binary: &'static Binary,
    pub bias: Expr,
    pub registers: &'a Registers,
    /// In terms of the registers.
    pub cfa: Option<LocationExpr>,
    /// Finds an entry register or a removed parameter.
    pub entry_value: &'a dyn Fn(&LocationExpr) -> Expr,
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

impl<'a> LocationLowerer<'a> {
    /// For expressions that never refer to a function's entry.
    pub fn plain(
        binary: &'static Binary,
        bias: Expr,
        registers: &'a Registers,
        cfa: Option<LocationExpr>,
    ) -> LocationLowerer<'a> {
        LocationLowerer {
            binary,
            bias,
            registers,
            cfa,
            entry_value: &|_| Expr::fail("optimized out"),
        }
    }

    pub fn expr(&self, expr: &LocationExpr) -> Expr {
        match expr {
            LocationExpr::Const(value) => Expr::Const(*value),
            LocationExpr::Address(address) if self.binary.elf().is_position_independent() => {
                self.bias.clone().plus(address.0)
            }
            LocationExpr::Address(address) => Expr::Const(address.0),
            LocationExpr::Register(register) => self.registers.get(*register),
            LocationExpr::EntryRegister(_) | LocationExpr::CallerParameter(_) => {
                (self.entry_value)(expr)
            }
            LocationExpr::Cfa => match &self.cfa {
                Some(cfa) if !cfa.any(&mut |part| *part == LocationExpr::Cfa) => self.expr(cfa),
                _ => Expr::fail("no unwind information"),
            },
            LocationExpr::ThreadPointer => nsdb_ebpf::plan::Builtin::ThreadPointer.into(),
            LocationExpr::ThreadLocal(offset) => {
                self.expr(&self.binary.thread_local_block()).plus(self.expr(offset))
            }
            LocationExpr::Load { address, size } => {
                Place::Memory(self.expr(address)).bits(0, u64::from(*size).clamp(1, 8) * 8)
            }
            LocationExpr::Binary(operator, left, right) => {
                self.expr(left).binary(op(*operator), self.expr(right))
            }
            LocationExpr::Extend { value, bits, signed } => self.expr(value).extend(*bits, *signed),
            LocationExpr::Select { condition, then, otherwise } => {
                self.expr(condition).select(self.expr(then), self.expr(otherwise))
            }
            LocationExpr::Unavailable(why) => Expr::fail(why.to_string()),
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
        let mut operand = Operand::new(variable.ty.clone(), self.place(&variable.location));
        // What a pointer leads to is not loaded only to find that it has no variable length.
        let inner = |ty: &Type| match &ty.resolved().kind {
            Kind::Array { element: inner, .. }
            | Kind::Pointer { target: LazyType::Ready(inner), .. } => Some(inner.clone()),
            _ => None,
        };
        let layers = std::iter::successors(inner(&variable.ty), inner);
        operand.inner_lengths =
            layers.filter_map(|ty| Some(self.expr(ty.variable_length()?))).collect();
        Operand { length, ..operand }
    }

    pub fn local(&self, variable: &Variable) -> Local {
        let operand = self.operand(variable);
        let is_unset = variable.location.unavailable_reason() == Some(Unavailable::NotInitialized);
        Local {
            name: variable.name.as_str().into(),
            is_initialized: !is_unset || operand.place.failure().is_none(),
            operand,
            role: variable.role,
        }
    }

    /// The registers of the frame's caller. `cfa` must be that of `row`.
    pub fn caller_registers(&self, row: &UnwindRow) -> Registers {
        Registers(
            row.registers.iter().map(|(register, expr)| (*register, self.expr(expr))).collect(),
        )
    }
}
