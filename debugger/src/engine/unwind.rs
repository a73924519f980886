//! Unwinding a copy of a stack in user space, keeping each frame's registers.

use std::rc::Rc;

use nsdb_dwarf::UnwindRow;
use nsdb_dwarf::arch::Register;
use nsdb_ebpf::plan::Expr;
use nsdb_ebpf::{Fault, Interpreter, Machine};

use crate::arch;
use crate::model::FrameLabel;
use crate::plan::{LocationLowerer, Registers};
use crate::target::{Frames, Module, Space, frame_label};

const MAX_FRAMES: usize = 4096;

/// One frame of the machine's stack; the functions inlined into it share it.
#[derive(Clone)]
pub(super) struct Activation {
    /// The next instruction, or the return address.
    pub address: u64,
    pub code: Option<(Rc<Module>, Rc<Frames>)>,
    /// Constants.
    pub registers: Registers,
}

impl Activation {
    pub fn row(&self) -> UnwindRow {
        self.code
            .as_ref()
            .and_then(|(_, frames)| frames.unwind.clone())
            .unwrap_or_else(arch::frame_pointer_rule)
    }

    /// The caller's registers, given this frame's.
    pub fn step(&self, registers: &Registers, any_module: &Module) -> Registers {
        let (row, module) =
            (self.row(), self.code.as_ref().map_or(any_module, |(module, _)| module));
        LocationLowerer::plain(
            module.binary(),
            Expr::ModuleBias(module.number),
            registers,
            Some(row.cfa.clone()),
        )
        .caller_registers(&row)
    }

    pub fn labels(&self, space: &Space) -> Vec<FrameLabel> {
        match &self.code {
            Some((module, frames)) => frames
                .positions
                .iter()
                .map(|(position, _)| frame_label(position, module, self.address))
                .collect(),
            None => space.labels(self.address),
        }
    }

    fn is_main(&self) -> bool {
        let outermost =
            self.code.as_ref().and_then(|(_, frames)| frames.positions.last()?.0.function.as_ref());
        outermost.is_some_and(|function| &*function.name == "main")
    }

    fn has_rule(&self) -> bool {
        self.code.as_ref().is_some_and(|(_, frames)| frames.unwind.is_some())
    }
}

fn evaluated(registers: &Registers, machine: &dyn Machine) -> Registers {
    let mut interpreter = Interpreter::new(machine);
    Registers(
        registers
            .0
            .iter()
            .filter_map(|(register, value)| {
                Some((*register, Expr::Const(interpreter.evaluate(value).ok()?)))
            })
            .collect(),
    )
}

/// The frames from `registers` outward, and why the walk ended early if it did. `first` is the
/// innermost frame's code where that is known; else `is_after` says whether its instruction has run.
pub(super) fn unwind(
    registers: &Registers,
    first: Option<(Rc<Module>, Rc<Frames>)>,
    mut is_after: bool,
    machine: &dyn Machine,
    space: &Space,
) -> (Vec<Activation>, Option<String>) {
    let (mut registers, mut known, mut stack) = (evaluated(registers, machine), first, Vec::new());
    let value = |registers: &Registers, register| registers.get(register).constant();
    while let Some(address) =
        value(&registers, Register::INSTRUCTION_POINTER).filter(|address| *address != 0)
    {
        let locate = || {
            let (module, at) = space.locate(address - u64::from(is_after))?;
            let mut frames = module.frames_at(at);
            // A write that was just made may have been a push, which has changed the rule.
            if stack.is_empty() && is_after {
                let unwind = module
                    .binary()
                    .unwind_row_or_inferred(nsdb_dwarf::FileAddress(at.0 + 1))
                    .or(frames.unwind.clone());
                frames = Rc::new(Frames { positions: frames.positions.clone(), unwind });
            }
            Some((module, frames))
        };
        let activation = Activation { address, code: known.take().or_else(locate), registers };
        stack.push(activation.clone());
        let Some((any_module, _)) =
            space.modules().into_iter().next().filter(|_| !activation.is_main())
        else {
            break;
        };
        let formulas = activation.step(&activation.registers, &any_module);
        let Some((_, return_address)) =
            formulas.0.iter().find(|(register, _)| *register == Register::INSTRUCTION_POINTER)
        else {
            break;
        };
        registers = evaluated(&formulas, machine);
        is_after = !activation.row().is_signal_frame;
        let moved_up = value(&registers, Register::STACK_POINTER)
            > value(&activation.registers, Register::STACK_POINTER);
        let why = match Interpreter::new(machine).evaluate(return_address) {
            _ if stack.len() == MAX_FRAMES => format!("deeper than {MAX_FRAMES} frames"),
            Ok(_) if moved_up || !is_after => continue,
            _ if !activation.has_rule() => "no unwind information".into(),
            Err(Fault::NotCaptured | Fault::Unreadable(_)) => {
                "the hit's copy of the stack ends here; see `set stack-size`".into()
            }
            _ => "the stack does not unwind further".into(),
        };
        return (stack, Some(why));
    }
    (stack, None)
}

/// The stack of a goroutine that is not running, from its saved instruction, stack and frame pointers.
pub fn unwind_suspended(saved: [u64; 3], machine: &dyn Machine, space: &Space) -> Vec<FrameLabel> {
    let registers =
        [Register::INSTRUCTION_POINTER, Register::STACK_POINTER, Register::FRAME_POINTER]
            .into_iter()
            .zip(saved.map(Expr::Const));
    unwind(&Registers(registers.collect()), None, true, machine, space)
        .0
        .iter()
        .flat_map(|activation| activation.labels(space))
        .collect()
}
