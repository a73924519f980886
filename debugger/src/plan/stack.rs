//! Capturing a stack: a copy for a snapshot, or a key to count by.

use std::rc::Rc;

use nsdb_dwarf::CompactRule;
use nsdb_dwarf::arch::{RED_ZONE, Register};
use nsdb_ebpf::arch::{CODE_SEGMENT, CONTEXT_WORDS, PAGE_SIZE, USER_CODE_SEGMENT, Word};
use nsdb_ebpf::plan::{Builtin, Expr, Key, Stmt, Vars};
use nsdb_ebpf::{UnwindRule, UnwindTable};

use super::Registers;
use crate::target::Module;

#[derive(Clone)]
pub enum StackSource {
    /// The registers are the probe's own. A goroutine's stack has a top of its own.
    User { top: Option<Expr> },
    /// The kernel's stack, and under it the user's, from the registers saved on the way in.
    Kernel,
}

fn saved_word(word: Word) -> Expr {
    Expr::from(Builtin::UserRegisters).plus(u64::from(word.0) * 8).load(8)
}

impl StackSource {
    /// The registers from which the user's stack is unwound.
    pub fn registers(&self) -> Registers {
        match self {
            StackSource::User { .. } => Registers::probed(),
            // A kernel thread has saved none.
            StackSource::Kernel => Registers::from_words(|word| {
                saved_word(CODE_SEGMENT).equals(USER_CODE_SEGMENT).and(saved_word(word))
            }),
        }
    }

    pub(super) fn user_key(&self) -> Key {
        let [instruction, stack, frame] =
            [Register::INSTRUCTION_POINTER, Register::STACK_POINTER, Register::FRAME_POINTER]
                .map(|own| self.registers().get(own));
        Key::UserStack { instruction, stack, frame }
    }

    /// Copies up to `size` bytes from the stack pointer, and no further than the stack goes.
    pub(super) fn capture(&self, size: u32, vars: &mut Vars) -> Vec<Stmt> {
        let [start, length, reach, is_done, round] = std::array::from_fn(|_| vars.fresh());
        let mut statements = Vec::new();
        // glibc puts a thread's control block just above its stack.
        let mut tops =
            vec![Builtin::ThreadPointer.into(), Expr::from(Builtin::MainStackTop).plus(8)];
        match self {
            StackSource::User { top } => tops.extend(top.clone()),
            StackSource::Kernel => {
                let size = CONTEXT_WORDS as u32 * 8;
                let registers = Stmt::Capture {
                    address: Builtin::UserRegisters.into(),
                    length: u64::from(size).into(),
                    limit: size,
                };
                statements.extend([Stmt::Try(vec![Stmt::CaptureKernelStack]), registers]);
            }
        }
        statements.extend([
            start.set(self.registers().get(Register::STACK_POINTER)),
            length.set(u64::from(size)),
            is_done.set(0),
        ]);
        // An epilogue's rules still point at the registers that it has popped, and a leaf function
        // keeps its locals there.
        let below = start.get().minus(u64::from(RED_ZONE));
        statements.push(Stmt::Try(vec![Stmt::Capture {
            address: below,
            length: u64::from(RED_ZONE).into(),
            limit: RED_ZONE,
        }]));
        for top in tops {
            statements.push(Stmt::Try(vec![
                reach.set(top.minus(start)),
                Stmt::when(reach.get().below(length), vec![length.set(reach)]),
            ]));
        }
        statements.push(Stmt::Try(vec![
            Stmt::Capture { address: start.get(), length: length.get(), limit: size },
            is_done.set(1),
        ]));
        // A fiber's stack ends at a place that nothing tells of, so it is copied page by page.
        let page = vec![
            Stmt::when(length.get().equals(0), vec![Stmt::Break]),
            reach
                .set(Expr::Const(PAGE_SIZE).minus(start.get().mask(PAGE_SIZE - 1)).at_most(length)),
            Stmt::Capture { address: start.get(), length: reach.get(), limit: PAGE_SIZE as u32 },
            start.set(start.get().plus(reach)),
            length.set(length.get().minus(reach)),
        ];
        let pages = size.div_ceil(PAGE_SIZE as u32) + 1;
        statements.push(Stmt::Loop {
            times: is_done.get().select(0, u64::from(pages)),
            limit: pages,
            index: round,
            body: page,
        });
        vec![Stmt::Try(statements)]
    }
}

pub(super) fn unwind_table(modules: &[Rc<Module>]) -> UnwindTable {
    use rayon::prelude::*;

    let rule = |rule| match rule {
        CompactRule::Missing => UnwindRule::Missing,
        CompactRule::Unsupported => UnwindRule::Unsupported,
        CompactRule::Outermost => UnwindRule::Outermost,
        CompactRule::Frame { from_frame_pointer, offset, saved_frame_pointer } => {
            UnwindRule::Frame { from_frame_pointer, offset, saved_frame_pointer }
        }
        CompactRule::Realigned { offset } => UnwindRule::Realigned { offset },
        CompactRule::Plt => UnwindRule::Plt,
        CompactRule::Signal => UnwindRule::Signal,
    };
    let binaries: Vec<_> = modules.iter().map(|module| module.binary()).collect();
    let rows: Vec<Vec<_>> = binaries
        .par_iter()
        .map(|binary| {
            let rows = binary.compact_unwind_rows_or_inferred();
            rows.iter().map(|row| (row.start.0, rule(row.rule))).collect()
        })
        .collect();
    let mut table = UnwindTable::default();
    modules.iter().zip(rows).for_each(|(module, rows)| table.add_module(module.number, &rows));
    table
}
