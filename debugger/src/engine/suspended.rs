//! A goroutine that is not running, opened for browsing as a hit is.

use nsdb_dwarf::arch::{GOROUTINE_REGISTER, Register};
use nsdb_ebpf::plan::{Builtin, Expr};
use nsdb_ebpf::{Fault, Machine, Outcome};

use super::inspection::scope_in;
use super::unwind::unwind;
use super::{Inspection, LiveMachine, StackFrame};
use crate::model::{Detail, HitReport};
use crate::plan::{ProgramGlobals, Registers};

/// A goroutine at one instant.
#[derive(PartialEq)]
pub struct Suspended {
    pub id: u64,
    /// The address of the runtime's record of it.
    pub address: u64,
    /// Where it resumes, and with what stack pointer.
    pub instruction: u64,
    pub stack_pointer: u64,
    pub stack_top: u64,
    /// From the stack pointer up.
    pub stack: Vec<u8>,
}

/// Reads the stack from its copy, and the rest from the process.
struct Copied {
    goroutine: Suspended,
    live: LiveMachine,
}

impl Machine for Copied {
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        let Suspended { stack_pointer, stack_top, stack, .. } = &self.goroutine;
        if !(stack_pointer..stack_top).contains(&&address) {
            return self.live.read_some(address, buffer);
        }
        let rest = stack.get((address - stack_pointer) as usize..).filter(|rest| !rest.is_empty());
        let rest = rest.ok_or_else(|| Fault::Other("beyond the copy of the stack".into()))?;
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn module_bias(&self, module: u32) -> Outcome<u64> {
        self.live.module_bias(module)
    }

    fn builtin(&self, builtin: Builtin) -> Outcome<u64> {
        self.live.builtin(builtin)
    }
}

impl Inspection {
    pub(crate) fn of_goroutine(
        goroutine: Suspended,
        live: LiveMachine,
        globals: &ProgramGlobals,
    ) -> Option<Inspection> {
        let registers = Registers(vec![
            (Register::INSTRUCTION_POINTER, Expr::Const(goroutine.instruction)),
            (Register::STACK_POINTER, Expr::Const(goroutine.stack_pointer)),
            (GOROUTINE_REGISTER, Expr::Const(goroutine.address)),
        ]);
        let (id, space) = (goroutine.id, live.space.clone());
        let machine = Copied { goroutine, live };
        let (stack, cut) = unwind(&registers, None, true, &machine, &space);
        let mut frames = Vec::new();
        for (depth, activation) in stack.iter().enumerate() {
            for (inline_depth, label) in activation.labels(&space).into_iter().enumerate() {
                let registers = &activation.registers;
                let scope =
                    scope_in(&stack[depth..], inline_depth, registers, globals, true).into();
                frames.push(StackFrame { label, scope, entry_scope: None, rescope: None });
            }
        }
        let innermost = frames.first()?.label.clone();
        let report = HitReport {
            probe: 0,
            seq: 0,
            time_ns: 0,
            pid: space.pid,
            tid: 0,
            cpu: 0,
            thread_name: Vec::new(),
            goroutine: Some(id),
            function: innermost.function,
            source: innermost.source,
            is_inlined: innermost.is_inlined,
            values: Vec::new(),
            detail: Detail::Values,
            call: None,
        };
        let (machine, suspended_in) = (Box::new(machine), Some(space));
        Some(Inspection { report, frames, cut, has_stack: true, machine, hit: None, suspended_in })
    }

    /// The goroutine that it is of, if it is not of a hit. Its report then has no numbers or time.
    pub fn suspended_goroutine(&self) -> Option<u64> {
        self.report.goroutine.filter(|_| self.suspended_in.is_some())
    }

    /// What to call it: `hit #3` or `goroutine 7`.
    pub fn title(&self) -> String {
        match self.suspended_goroutine() {
            Some(id) => format!("goroutine {id}"),
            None => format!("hit #{}", self.report.seq),
        }
    }
}
