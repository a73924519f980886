//! Statements and loops.

use super::emitter::Emitter;
use crate::Result;
use crate::asm::*;
use crate::layout::scratch;
use crate::plan::{Stmt, Var};

/// Where a function keeps the record's address for its callbacks.
const RECORD_SLOT: i16 = -16;

impl Emitter<'_> {
    pub fn statements(&mut self, statements: &[Stmt]) -> Result<()> {
        statements.iter().try_for_each(|statement| self.statement(statement))
    }

    /// Runs `body`, and goes on after it whether or not it failed.
    pub fn attempt(&mut self, body: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let end = self.label();
        self.catching(end, body)?;
        self.place(end);
        Ok(())
    }

    fn statement(&mut self, statement: &Stmt) -> Result<()> {
        match statement {
            Stmt::Let(var, value) => {
                self.expr(value)?;
                self.put(8, self.variable(*var), R0);
            }
            Stmt::If(condition, then, otherwise) => {
                self.choose(condition, |e| e.statements(then), |e| e.statements(otherwise))?
            }
            Stmt::Try(body) => self.attempt(|e| e.statements(body))?,
            Stmt::Loop { times, limit, index, body } => {
                let callback = self.callback(*index, body)?;
                self.expr(times)?;
                self.clamp(R0, *limit);
                self.put(8, scratch::LOOP_FAILED, 0);
                self.store(8, STACK, RECORD_SLOT, RECORD);
                self.mov(R1, R0);
                self.push(Insn::Callback(R2, callback));
                self.address(R3, STACK, RECORD_SLOT);
                self.mov(R4, 0);
                self.call(Helper::Loop);
                self.get(8, R0, scratch::LOOP_FAILED);
                self.put(8, scratch::LOOP_FAILED, 0);
                self.branch(Test::Ne, R0, 0, self.on_failure);
            }
            Stmt::Break => self.jump(self.on_break),
            Stmt::Capture { address, length, limit } => self.capture(address, length, *limit)?,
            Stmt::ReadText { text, limit, start, length } => {
                self.read_text(text, *limit, *start, *length)?
            }
            Stmt::CaptureKernelStack => self.capture_kernel_stack(),
        }
        Ok(())
    }

    fn callback(&mut self, index: Var, body: &[Stmt]) -> Result<Label> {
        let (start, failed, stop) = (self.label(), self.label(), self.label());
        let outer_code = std::mem::take(&mut self.code);
        let outer_break = std::mem::replace(&mut self.on_break, stop);
        self.place(start);
        self.load(8, RECORD, R2, 0);
        self.alu(Alu::Lsh, R1, 32);
        self.alu(Alu::Rsh, R1, 32);
        self.put(8, self.variable(index), R1);
        self.catching(failed, |e| e.statements(body))?;
        self.mov(R0, 0);
        self.push(Insn::Exit);
        self.place(failed);
        self.put(8, scratch::LOOP_FAILED, 1);
        self.place(stop);
        self.mov(R0, 1);
        self.push(Insn::Exit);
        self.on_break = outer_break;
        let callback = std::mem::replace(&mut self.code, outer_code);
        self.callbacks.push(callback);
        Ok(start)
    }
}
