//! Expressions. Each leaves its value in `r0`, and may use `r1` to `r5`.

use super::emitter::Emitter;
use crate::Result;
use crate::asm::*;
use crate::ir::expr::Primitive;
use crate::ir::{Expr, Intrinsic, Op};
use crate::layout::{self, Region};

/// The jump tests for when a comparison holds and for when it does not.
fn tests(op: Op) -> Option<(Test, Test)> {
    Some(match op {
        Op::Equal => (Test::Eq, Test::Ne),
        Op::NotEqual => (Test::Ne, Test::Eq),
        Op::Less { signed: false } => (Test::Lt, Test::Ge),
        Op::Less { signed: true } => (Test::Slt, Test::Sge),
        Op::LessOrEqual { signed: false } => (Test::Le, Test::Gt),
        Op::LessOrEqual { signed: true } => (Test::Sle, Test::Sgt),
        _ => return None,
    })
}

impl Emitter<'_> {
    pub fn expr(&mut self, expr: &Expr) -> Result<()> {
        match expr {
            Expr::Const(_) | Expr::Var(_) | Expr::Word(_) => drop(self.simple(R0, expr)),
            Expr::EntryWord(word) => {
                self.get(4, R0, layout::REGIONS + layout::REGION_KIND);
                self.branch(Test::Ne, R0, Region::EntryWords as i32, self.on_failure);
                self.get(8, R0, layout::ENTRY_WORDS + word.offset());
            }
            Expr::AtEntry { slot, .. } => {
                let offset = Self::saved_slot(*slot as usize);
                self.get(8, R0, offset + 8);
                self.branch(Test::Eq, R0, 0, self.on_failure);
                self.get(8, R0, offset);
            }
            Expr::Builtin(builtin) => self.builtin(*builtin)?,
            Expr::ModuleBias(module) => self.module_bias(*module)?,
            Expr::Load { address, size } => {
                self.expr(address)?;
                self.load_memory(*size);
            }
            Expr::Buffered { offset, size } => {
                self.expr(offset)?;
                self.index(RECORD, self.sizes.record - 8);
                self.load(*size, R0, R1, 0);
            }
            Expr::Binary(op, left, right) => {
                let right = self.operands(left, right)?;
                self.operate(*op, right);
            }
            Expr::Extend { value, bits, signed } => {
                self.expr(value)?;
                let spare = 64 - i32::from(*bits).clamp(1, 64);
                self.alu(Alu::Lsh, R0, spare);
                self.alu(if *signed { Alu::Arsh } else { Alu::Rsh }, R0, spare);
            }
            Expr::Select { condition, then, otherwise } => {
                self.choose(condition, |e| e.expr(then), |e| e.expr(otherwise))?
            }
            Expr::Block(statements, value) => {
                self.statements(statements)?;
                self.expr(value)?;
            }
            Expr::Float(_, left, right) => {
                self.expr(left)?;
                self.expr(right)?;
            }
            Expr::Fail(_) => self.jump(self.on_failure),
            Expr::Intrinsic(Intrinsic(primitive)) => self.primitive(primitive)?,
        }
        Ok(())
    }

    /// Loads an expression that needs no other register, if this is one.
    fn simple(&mut self, to: Reg, expr: &Expr) -> bool {
        match expr {
            Expr::Const(value) => self.constant(to, *value),
            Expr::Var(var) => self.get(8, to, self.variable(*var)),
            Expr::Word(word) => self.get(8, to, layout::WORDS + word.offset()),
            _ => return false,
        }
        true
    }

    /// Leaves the left operand in `r0`; the right one is in `r1` or an immediate.
    pub fn operands(&mut self, left: &Expr, right: &Expr) -> Result<Source> {
        self.expr(left)?;
        if let Some(Ok(small)) = right.constant().map(|value| i32::try_from(value as i64)) {
            return Ok(Source::Imm(small));
        }
        if !self.simple(R1, right) {
            self.with_spilled(|e, spilled| {
                e.expr(right)?;
                e.mov(R1, R0);
                e.get(8, R0, spilled);
                Result::Ok(())
            })?;
        }
        Ok(Source::Reg(R1))
    }

    fn operate(&mut self, op: Op, mut right: Source) {
        let alu = match op {
            Op::Add => Alu::Add,
            Op::Subtract => Alu::Sub,
            Op::Multiply => Alu::Mul,
            Op::And => Alu::And,
            Op::Or => Alu::Or,
            Op::Xor => Alu::Xor,
            Op::ShiftLeft => Alu::Lsh,
            Op::ShiftRight { signed } => {
                if signed {
                    Alu::Arsh
                } else {
                    Alu::Rsh
                }
            }
            Op::Divide { signed } => return self.divide(Alu::Div, signed, right),
            Op::Remainder { signed } => return self.divide(Alu::Mod, signed, right),
            comparison => {
                self.mov(R2, R0);
                self.mov(R0, 0);
                let fails = tests(comparison).map_or(Test::Eq, |(_, fails)| fails);
                return self.unless(fails, R2, right, |e| e.mov(R0, 1));
            }
        };
        match (alu, &mut right) {
            (Alu::Lsh | Alu::Rsh | Alu::Arsh, Source::Imm(count)) => *count &= 63,
            (Alu::Lsh | Alu::Rsh | Alu::Arsh, Source::Reg(count)) => self.alu(Alu::And, *count, 63),
            _ => {}
        }
        self.alu(alu, R0, right);
    }

    /// Linux 6.1 has no signed division, so magnitudes are divided and the sign is put back.
    fn divide(&mut self, op: Alu, signed: bool, right: Source) {
        let negate_if = |e: &mut Self, value, sign| {
            e.alu(Alu::Xor, value, sign);
            e.alu(Alu::Sub, value, sign);
        };
        self.mov(R1, right);
        self.branch(Test::Eq, R1, 0, self.on_failure);
        if !signed {
            return self.alu(op, R0, R1);
        }
        for (value, sign) in [(R0, R2), (R1, R3)] {
            self.mov(sign, value);
            self.alu(Alu::Arsh, sign, 63);
            negate_if(self, value, sign);
        }
        self.alu(op, R0, R1);
        if op == Alu::Div {
            self.alu(Alu::Xor, R2, R3);
        }
        negate_if(self, R0, R2);
    }

    /// Jumps to `target` if the condition is zero.
    pub fn branch_unless(&mut self, condition: &Expr, target: Label) -> Result<()> {
        match condition {
            Expr::Binary(op, left, right) if let Some((_, fails)) = tests(*op) => {
                let right = self.operands(left, right)?;
                self.branch(fails, R0, right, target);
            }
            Expr::Select { condition, then, otherwise } if **otherwise == Expr::Const(0) => {
                self.branch_unless(condition, target)?;
                self.branch_unless(then, target)?;
            }
            _ => {
                self.expr(condition)?;
                self.branch(Test::Eq, R0, 0, target);
            }
        }
        Ok(())
    }

    pub fn choose(
        &mut self,
        condition: &Expr,
        then: impl FnOnce(&mut Self) -> Result<()>,
        otherwise: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let (second, end) = (self.label(), self.label());
        self.branch_unless(condition, second)?;
        then(self)?;
        self.jump(end);
        self.place(second);
        otherwise(self)?;
        self.place(end);
        Ok(())
    }

    /// Points `r1` at `base` plus `r0`, failing if `r0` is over `limit`.
    pub fn index(&mut self, base: Reg, limit: u32) {
        self.branch(Test::Gt, R0, limit as i32, self.on_failure);
        self.mov(R1, base);
        self.alu(Alu::Add, R1, R0);
    }

    fn index_words(&mut self, base: Reg, words: u32) {
        self.alu(Alu::Lsh, R0, 3);
        self.index(base, words.saturating_sub(1) * 8);
    }

    fn primitive(&mut self, primitive: &Primitive) -> Result<()> {
        match primitive {
            Primitive::Helper(helper) => self.call(*helper),
            Primitive::LoseCall => self.count_and_leave(crate::Counter::LostCalls),
            Primitive::ProbeRead { address, size, in_kernel } => {
                self.expr(address)?;
                self.probe_read(*size, *in_kernel);
            }
            Primitive::UnwindWord(index) => {
                self.expr(index)?;
                self.push(Insn::MapValue(R2, MapRole::Unwind));
                self.index_words(
                    R2,
                    self.plan.unwind_table.as_ref().map_or(0, |table| table.word_count()),
                );
                self.load(8, R0, R1, 0);
            }
            Primitive::CopiedBias(index) => {
                self.expr(index)?;
                self.index_words(
                    RECORD,
                    self.plan.unwind_table.as_ref().map_or(0, |table| table.bias_words()),
                );
                self.load(8, R0, R1, self.sizes.biases_offset);
            }
            Primitive::SetKeyWord { offset, words, index, value } => {
                let value = self.operands(index, value)?;
                self.mov(R2, value);
                self.index_words(RECORD, *words);
                self.store(8, R1, self.sizes.key_offset + *offset as i16, R2);
            }
        }
        Ok(())
    }
}
