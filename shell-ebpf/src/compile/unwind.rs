//! Unwinding a user stack in the kernel, from the plan's table of rules.

use super::emitter::Emitter;
use crate::asm::*;
use crate::ir::expr::Primitive;
use crate::ir::{Expr, Stmt, Var, Vars};
use crate::layout::MAX_USER_FRAMES;
use crate::unwind_table::{self as table, RuleKind};
use crate::{Result, StackEnd, arch};

const SEARCH_STEPS: u32 = 32;
const SLOT: u64 = arch::STACK_SLOT as u64;

fn probe_read(address: Expr) -> Expr {
    Primitive::ProbeRead { address: address.into(), size: arch::STACK_SLOT, in_kernel: false }
        .into()
}

fn table_word(index: Expr) -> Expr {
    Primitive::UnwindWord(index.into()).into()
}

struct Unwinder {
    key_offset: u32,
    modules: u64,
    instruction: Var,
    stack: Var,
    frame: Var,
    /// 1 when `instruction` is a return address, which can lie just past its function.
    after_call: Var,
    rule: Var,
    cfa: Var,
    vars: Vars,
}

impl Unwinder {
    /// The key is how the walk ended, then the frames.
    fn set_key(&mut self, index: Expr, value: Expr) -> Stmt {
        let (offset, words) = (self.key_offset, MAX_USER_FRAMES + 1);
        self.cfa.set(Primitive::SetKeyWord {
            offset,
            words,
            index: index.into(),
            value: value.into(),
        })
    }

    fn end(&mut self, how: StackEnd) -> Vec<Stmt> {
        vec![self.set_key(0.into(), (how as u64).into()), Stmt::Break]
    }

    /// Sets `rule` for `instruction`, from the module that holds it.
    fn find_rule(&mut self) -> Vec<Stmt> {
        let [module, bias, offset, low, high, middle, step] =
            std::array::from_fn(|_| self.vars.fresh());
        let field = |field: u64| table_word(module.get().times(table::MODULE_WORDS).plus(field));
        let halve = vec![
            Stmt::when(high.get().minus(low).below(2), vec![Stmt::Break]),
            middle.set(low.get().plus(high).shift_right(1)),
            Stmt::If(
                offset.get().below(table_word(middle.get()).shift_right(32)),
                vec![high.set(middle)],
                vec![low.set(middle)],
            ),
        ];
        let search = vec![
            low.set(field(table::FIRST_ROW)),
            high.set(field(table::END_ROW)),
            Stmt::Loop {
                times: u64::from(SEARCH_STEPS).into(),
                limit: SEARCH_STEPS,
                index: step,
                body: halve,
            },
            self.rule.set(table_word(low.get())),
            Stmt::Break,
        ];
        let try_module = vec![
            bias.set(Primitive::CopiedBias(field(table::MODULE_NUMBER).into())),
            offset.set(
                self.instruction
                    .get()
                    .minus(self.after_call)
                    .minus(bias.get().mask(!1))
                    .minus(field(table::START)),
            ),
            Stmt::when(bias.get().and(offset.get().below(field(table::LENGTH))), search),
        ];
        let missing = self.rule.set(RuleKind::Missing as u64);
        vec![
            missing,
            Stmt::Loop {
                times: self.modules.into(),
                limit: self.modules as u32,
                index: module,
                body: try_module,
            },
        ]
    }

    /// Moves the registers to the caller's frame.
    fn step(&mut self) -> Vec<Stmt> {
        let (instruction, stack, frame, cfa, rule) =
            (self.instruction, self.stack, self.frame, self.cfa, self.rule);
        let is = |kind: RuleKind| rule.get().mask(table::KIND_MASK).equals(kind as u64);
        let field =
            |(shift, bits): (u64, u8)| rule.get().shift_right(shift).extend(bits, true).times(SLOT);
        let (offset, saved_frame) = (field(table::CFA_OFFSET), field(table::SAVED_FRAME_POINTER));
        let restore_frame = Stmt::when(
            saved_frame.clone(),
            vec![frame.set(probe_read(cfa.get().plus(saved_frame)))],
        );
        // Without a rule, a frame pointer is trusted only if it points a little way up the stack.
        let is_plausible =
            frame.get().minus(stack).below(1 << 24).and(frame.get().mask(SLOT - 1).equals(0));
        let by_frame_pointer = Stmt::If(
            is_plausible,
            vec![
                cfa.set(frame.get().offset(arch::CFA_FROM_FRAME_POINTER)),
                frame.set(probe_read(frame.get())),
            ],
            self.end(StackEnd::NoRule),
        );
        let within_plt_entry = instruction.get().mask(arch::PLT_ENTRY_SIZE - 1);
        let pushed_in_plt =
            Expr::Const(arch::PLT_LAST_BYTE_OF_PUSH).below(within_plt_entry).times(SLOT);
        let cases = [
            (
                RuleKind::FromStackPointer,
                vec![cfa.set(stack.get().plus(offset.clone())), restore_frame.clone()],
            ),
            (
                RuleKind::FromFramePointer,
                vec![cfa.set(frame.get().plus(offset.clone())), restore_frame],
            ),
            (
                RuleKind::Realigned,
                vec![
                    cfa.set(probe_read(frame.get().plus(offset))),
                    frame.set(probe_read(frame.get())),
                ],
            ),
            (
                RuleKind::Plt,
                vec![
                    cfa.set(stack.get().offset(-arch::RETURN_ADDRESS_FROM_CFA).plus(pushed_in_plt)),
                ],
            ),
            (RuleKind::Missing, vec![by_frame_pointer]),
            (RuleKind::Outermost, self.end(StackEnd::Complete)),
        ];
        let mut call =
            cases.into_iter().rev().fold(self.end(StackEnd::NoRule), |rest, (kind, then)| {
                vec![Stmt::If(is(kind), then, rest)]
            });
        call.extend([
            instruction.set(probe_read(cfa.get().offset(arch::RETURN_ADDRESS_FROM_CFA))),
            stack.set(cfa),
            self.after_call.set(1),
        ]);
        let saved = |offset| probe_read(stack.get().offset(offset));
        let signal = vec![
            instruction.set(saved(arch::SIGNAL_INSTRUCTION_POINTER)),
            frame.set(saved(arch::SIGNAL_FRAME_POINTER)),
            stack.set(saved(arch::SIGNAL_STACK_POINTER)),
            self.after_call.set(0),
        ];
        vec![
            Stmt::If(is(RuleKind::Signal), signal, call),
            Stmt::when(instruction.get().equals(0), self.end(StackEnd::Complete)),
        ]
    }

    fn walk(mut self, [instruction, stack, frame]: [&Expr; 3]) -> Vec<Stmt> {
        let depth = self.vars.fresh();
        // Each frame is noted at an address inside its own instruction.
        let mut round =
            vec![self.set_key(depth.get().plus(1), self.instruction.get().minus(self.after_call))];
        round.extend(self.find_rule());
        round.extend(self.step());
        let is_last = depth.get().equals(u64::from(MAX_USER_FRAMES) - 1);
        round.push(Stmt::when(is_last, self.end(StackEnd::TooDeep)));
        vec![Stmt::Try(vec![
            self.set_key(0.into(), (StackEnd::Unreadable as u64).into()),
            self.instruction.set(instruction.clone()),
            self.stack.set(stack.clone()),
            self.frame.set(frame.clone()),
            self.after_call.set(0),
            Stmt::Loop {
                times: u64::from(MAX_USER_FRAMES).into(),
                limit: MAX_USER_FRAMES,
                index: depth,
                body: round,
            },
        ])]
    }
}

impl Emitter<'_> {
    pub fn user_stack_key(&mut self, registers: [&Expr; 3], key_offset: u32) -> Result<()> {
        let (modules, bias_words) = self
            .plan
            .unwind_table
            .as_ref()
            .map_or((0, 0), |table| (table.module_count(), table.bias_words()));
        self.clear(self.sizes.biases_offset, bias_words as i16 * 8);
        self.find_process()?;
        self.unless(Test::Eq, R0, 0, |e| {
            e.copy_words((RECORD, e.sizes.biases_offset), (R0, 0), bias_words as i16 * 8)
        });

        let mut vars = self.internal_variables();
        let [instruction, stack, frame, after_call, rule, cfa] =
            std::array::from_fn(|_| vars.fresh());
        let unwinder = Unwinder {
            key_offset,
            modules,
            instruction,
            stack,
            frame,
            after_call,
            rule,
            cfa,
            vars,
        };
        self.statements(&unwinder.walk(registers))
    }
}
