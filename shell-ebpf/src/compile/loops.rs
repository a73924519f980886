//! Loops, as `bpf_loop` callbacks that the verifier can never prove unreachable.
//!
//! The verifier deletes the code that it does not reach. If it deletes a callback but keeps the
//! instruction that loads its address, `jit_subprogs` warns, which can panic the machine. What it
//! can prove grows with each release, so the compiler does not predict it, and relies only on its
//! not knowing what a writable map holds:
//!
//! - Each loop's count is read back from the scratch area, so it may always be above zero.
//! - Each function starts with a branch to each of its loops, on a word of the scratch area that
//!   is always zero. No hit takes one, but the verifier must follow them all.
//!
//! So every loop of a reachable function is reachable, and with it its callback.

use super::emitter::Emitter;
use crate::asm::*;
use crate::ir::{Expr, Stmt, Var};
use crate::layout::scratch;
use crate::{Error, Result};

/// The verifier allows eight frames (`MAX_CALL_FRAMES`), and the main function takes one.
const MAX_LOOP_DEPTH: usize = 7;
/// Where a function keeps the registers that its callbacks need.
const RECORD_SLOT: i16 = -24;
const CONTEXT_SLOT: i16 = -16;

impl Emitter<'_> {
    pub fn repeat(&mut self, times: &Expr, limit: u32, index: Var, body: &[Stmt]) -> Result<()> {
        let callback = self.callback(index, body)?;
        self.expr(times)?;
        self.clamp(R0, limit);
        self.put(8, scratch::LOOP_COUNT, R0);

        // From here on, only the registers that a function sets up at its start may be read.
        let call = self.label();
        self.loop_calls.insert(call);
        self.place(call);
        self.put(8, scratch::LOOP_FAILED, 0);
        self.store(8, STACK, RECORD_SLOT, RECORD);
        self.store(8, STACK, CONTEXT_SLOT, CONTEXT);
        self.get(4, R1, scratch::LOOP_COUNT);
        self.push(Insn::Callback(R2, callback));
        self.address(R3, STACK, RECORD_SLOT);
        // The flags are in `r4`. Inside a loop the verifier compares even dead registers, so the
        // others are cleared to let it merge the paths that arrive here.
        [R0, R4, R5, HELD].into_iter().for_each(|reg| self.mov(reg, 0));
        self.call(Helper::Loop);
        self.get(8, R0, scratch::LOOP_FAILED);
        self.put(8, scratch::LOOP_FAILED, 0);
        self.branch(Test::Ne, R0, 0, self.on_failure);
        Ok(())
    }

    fn callback(&mut self, index: Var, body: &[Stmt]) -> Result<Label> {
        if self.loop_depth == MAX_LOOP_DEPTH {
            return Err(Error::TooLarge("its loops nest too deeply; lower `depth`"));
        }
        let (start, failed, stop) = (self.label(), self.label(), self.label());
        let outer_code = std::mem::take(&mut self.code);
        let outer_break = std::mem::replace(&mut self.on_break, stop);
        self.loop_depth += 1;
        self.place(start);
        self.load(8, RECORD, R2, 0);
        self.load(8, CONTEXT, R2, CONTEXT_SLOT - RECORD_SLOT);
        self.alu(Alu::Lsh, R1, 32);
        self.alu(Alu::Rsh, R1, 32);
        self.put(8, self.variable(index), R1);
        self.end_prologue();
        self.catching(failed, |e| e.statements(body))?;
        self.mov(R0, 0);
        self.push(Insn::Exit);
        self.place(failed);
        self.put(8, scratch::LOOP_FAILED, 1);
        self.place(stop);
        self.mov(R0, 1);
        self.push(Insn::Exit);
        self.loop_depth -= 1;
        self.on_break = outer_break;
        let callback = std::mem::replace(&mut self.code, outer_code);
        self.callbacks.push(callback);
        Ok(start)
    }

    /// Marks where a function has set up its registers. The branches to its loops go here.
    pub fn end_prologue(&mut self) {
        let end = self.label();
        self.prologue_ends.insert(end);
        self.place(end);
    }

    /// Joins the functions into a program, with the branches that keep their loops reachable.
    pub fn link(mut self) -> Program {
        self.code.extend(self.callbacks.into_iter().flatten());
        // A loop that no jump leads to is dropped whole, so it needs no branch.
        let mut code = without_unreachable(self.code);
        let mut calls = Vec::new();
        for at in (0..code.len()).rev() {
            match code[at] {
                Insn::Label(label) if self.loop_calls.contains(&label) => calls.push(label),
                Insn::Label(end) if self.prologue_ends.contains(&end) && !calls.is_empty() => {
                    code.splice(at..at, branches_to(std::mem::take(&mut calls), end));
                }
                _ => {}
            }
        }
        Program::new(code)
    }
}

fn branches_to(calls: Vec<Label>, prologue_end: Label) -> impl Iterator<Item = Insn> {
    let load = Insn::Load { size: 8, to: R1, base: RECORD, offset: scratch::ALWAYS_ZERO };
    let targets = [prologue_end].into_iter().chain(calls);
    let branches =
        (0..).zip(targets).map(|(value, to)| Insn::Branch(Test::Eq, R1, value.into(), to));
    [load].into_iter().chain(branches)
}
