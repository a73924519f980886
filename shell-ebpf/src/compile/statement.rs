//! Statements.

use super::emitter::Emitter;
use crate::Result;
use crate::asm::*;
use crate::ir::Stmt;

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
            Stmt::Loop { times, limit, index, body } => self.repeat(times, *limit, *index, body)?,
            Stmt::Break => self.jump(self.on_break),
            Stmt::Capture { address, length, limit } => self.capture(address, length, *limit)?,
            Stmt::ReadText { text, limit, start, length } => {
                self.read_text(text, *limit, *start, *length)?
            }
            Stmt::CaptureKernelStack => self.capture_kernel_stack(),
        }
        Ok(())
    }
}
