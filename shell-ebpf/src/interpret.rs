//! Runs the plan's language in user space, with the meaning that the compiler gives it in BPF.

#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::arch::Word;
use crate::ir::{Builtin, Expr, Stmt, Text, Var, expr::extend};

pub type Outcome<T> = Result<T, Fault>;

/// Why an expression has no value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    Unreadable(u64),
    /// The hit did not keep it, but a later one could.
    NotCaptured,
    Other(Arc<str>),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Fault::Unreadable(address) => write!(f, "unreadable {address:#x}"),
            Fault::NotCaptured => f.write_str("not captured"),
            Fault::Other(why) => f.write_str(why),
        }
    }
}

/// What expressions run against: a hit's record, or a live process.
pub trait Machine {
    /// Fills the start of `buffer` and says how far it got; fails if the first byte is not there.
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize>;

    fn word(&self, _word: Word) -> Outcome<u64> {
        Err(Fault::NotCaptured)
    }

    fn entry_word(&self, _word: Word) -> Outcome<u64> {
        Err(Fault::NotCaptured)
    }

    fn builtin(&self, _builtin: Builtin) -> Outcome<u64> {
        Err(Fault::NotCaptured)
    }

    fn module_bias(&self, _module: u32) -> Outcome<u64> {
        Err(Fault::NotCaptured)
    }

    fn thread_name(&self) -> Outcome<&[u8]> {
        Err(Fault::NotCaptured)
    }

    /// The machine as it was when the call began.
    fn at_entry(&self) -> Option<&dyn Machine> {
        None
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Outcome<()> {
        let mut done = 0;
        while done < buffer.len() {
            done += self.read_some(address.wrapping_add(done as u64), &mut buffer[done..])?;
        }
        Ok(())
    }
}

pub struct Interpreter<'m> {
    machine: &'m dyn Machine,
    variables: SmallVec<[u64; 8]>,
    texts: Vec<u8>,
}

/// Whether statements ran to their end or left their loop.
#[derive(PartialEq)]
enum Flow {
    Next,
    Break,
}

impl<'m> Interpreter<'m> {
    pub fn new(machine: &'m dyn Machine) -> Self {
        Interpreter { machine, variables: SmallVec::new(), texts: Vec::new() }
    }

    pub fn machine(&self) -> &'m dyn Machine {
        self.machine
    }

    pub fn set(&mut self, var: Var, value: u64) {
        let index = var.0 as usize;
        if index >= self.variables.len() {
            self.variables.resize(index + 1, 0);
        }
        self.variables[index] = value;
    }

    pub fn evaluate(&mut self, expr: &Expr) -> Outcome<u64> {
        let mut word = [0; 8];
        Ok(match expr {
            Expr::Const(value) => *value,
            Expr::Var(var) => self.variables.get(var.0 as usize).copied().unwrap_or(0),
            Expr::Word(word) => self.machine.word(*word)?,
            Expr::EntryWord(word) => self.machine.entry_word(*word)?,
            Expr::AtEntry { value, .. } => {
                Interpreter::new(self.machine.at_entry().ok_or(Fault::NotCaptured)?)
                    .evaluate(value)?
            }
            Expr::Builtin(builtin) => self.machine.builtin(*builtin)?,
            Expr::ModuleBias(module) => self.machine.module_bias(*module)?,
            Expr::Load { address, size } => {
                self.machine
                    .read(self.evaluate(address)?, &mut word[..usize::from(*size).min(8)])?;
                u64::from_le_bytes(word)
            }
            Expr::Buffered { offset, size } => {
                let offset = self.evaluate(offset)? as usize;
                let bytes = self.texts.iter().skip(offset).take((*size).into());
                word.iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = *byte);
                u64::from_le_bytes(word)
            }
            Expr::Binary(op, a, b) => op
                .apply(self.evaluate(a)?, self.evaluate(b)?)
                .ok_or_else(|| Fault::Other("division by zero".into()))?,
            Expr::Extend { value, bits, signed } => extend(self.evaluate(value)?, *bits, *signed),
            Expr::Select { condition, then, otherwise } => {
                let branch = if self.evaluate(condition)? != 0 { then } else { otherwise };
                self.evaluate(branch)?
            }
            Expr::Block(statements, value) => {
                self.run_all(statements)?;
                self.evaluate(value)?
            }
            Expr::Float(op, a, b) => op.apply(self.evaluate(a)?, self.evaluate(b)?),
            Expr::Fail(why) => return Err(Fault::Other(why.clone())),
            Expr::Intrinsic(_) => return Err(Fault::NotCaptured),
        })
    }

    /// Runs statements, and says whether they reached their end rather than a `Break`.
    pub fn run(&mut self, statements: &[Stmt]) -> Outcome<bool> {
        Ok(self.run_all(statements)? == Flow::Next)
    }

    fn run_all(&mut self, statements: &[Stmt]) -> Outcome<Flow> {
        for statement in statements {
            if self.run_one(statement)? == Flow::Break {
                return Ok(Flow::Break);
            }
        }
        Ok(Flow::Next)
    }

    fn run_one(&mut self, statement: &Stmt) -> Outcome<Flow> {
        match statement {
            Stmt::Let(var, value) => {
                let value = self.evaluate(value)?;
                self.set(*var, value);
            }
            Stmt::If(condition, then, otherwise) => {
                let branch = if self.evaluate(condition)? != 0 { then } else { otherwise };
                return self.run_all(branch);
            }
            Stmt::Try(body) => return self.run_all(body).or(Ok(Flow::Next)),
            Stmt::Loop { times, limit, index, body } => {
                for round in 0..self.evaluate(times)?.min((*limit).into()) {
                    self.set(*index, round);
                    if self.run_all(body)? == Flow::Break {
                        break;
                    }
                }
            }
            Stmt::Break => return Ok(Flow::Break),
            Stmt::ReadText { text, limit, start, length } => {
                let mut bytes = Vec::new();
                self.read_text(text, *limit as usize, &mut bytes)?;
                self.set(*start, self.texts.len() as u64);
                self.set(*length, bytes.len() as u64);
                self.texts.extend(bytes);
            }
            Stmt::Capture { .. } | Stmt::CaptureKernelStack => {}
        }
        Ok(Flow::Next)
    }

    /// Appends up to `limit` bytes of the text. On failure, `bytes` holds as much as was there.
    pub fn read_text(&mut self, text: &Text, limit: usize, bytes: &mut Vec<u8>) -> Outcome<()> {
        let (address, length, ends_at_zero) = match text {
            Text::Terminated { address, capacity } => (
                self.evaluate(address)?,
                capacity.as_ref().map_or(Ok(u64::MAX), |most| self.evaluate(most))?,
                true,
            ),
            Text::Counted { address, length } => {
                (self.evaluate(address)?, self.evaluate(length)?, false)
            }
            Text::ThreadName => {
                bytes.extend(self.machine.thread_name()?.iter().take(limit));
                return Ok(());
            }
        };
        let wanted = length.min(limit as u64) as usize;
        let mut chunk = [0; 256];
        while bytes.len() < wanted {
            let room = &mut chunk[..(wanted - bytes.len()).min(256)];
            let count = self.machine.read_some(address.wrapping_add(bytes.len() as u64), room)?;
            let end = room[..count].iter().position(|byte| ends_at_zero && *byte == 0);
            bytes.extend_from_slice(&room[..end.unwrap_or(count)]);
            if end.is_some() {
                break;
            }
        }
        Ok(())
    }
}
