//! Unwinding rules for a function that has none, from what its instructions do to the stack.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;

use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind, Register as Named,
};

use super::code::{Text, decode, successors, writes};

const WORD: i32 = 8;
const MAX_STEPS: usize = 1 << 20;

/// Where the canonical frame address is before an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameState {
    /// How far above the stack pointer, if that is fixed.
    pub above_stack: Option<i32>,
    /// How far above the frame pointer, once that is set up.
    pub above_frame: Option<i32>,
    pub callers_frame: CallersFrame,
}

/// Where the caller's frame pointer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CallersFrame {
    InRegister,
    /// This far below the canonical frame address.
    Saved(i32),
    Lost,
}

fn agreed(a: Option<i32>, b: Option<i32>) -> Option<i32> {
    a.filter(|_| a == b)
}

impl FrameState {
    const AT_ENTRY: FrameState = FrameState {
        above_stack: Some(WORD),
        above_frame: None,
        callers_frame: CallersFrame::InRegister,
    };

    /// What holds by either of two ways to an instruction.
    fn meet(self, other: FrameState) -> FrameState {
        let is_agreed = self.callers_frame == other.callers_frame;
        FrameState {
            above_stack: agreed(self.above_stack, other.above_stack),
            above_frame: agreed(self.above_frame, other.above_frame),
            callers_frame: if is_agreed { self.callers_frame } else { CallersFrame::Lost },
        }
    }

    fn depth_of(self, register: Named) -> Option<i32> {
        match register {
            Named::RSP => self.above_stack,
            Named::RBP => self.above_frame,
            _ => None,
        }
    }

    /// How far below the canonical frame address the instruction's memory operand is.
    fn depth_of_memory(self, instruction: &Instruction) -> Option<i32> {
        let base = self.depth_of(instruction.memory_base());
        let base = base.filter(|_| instruction.memory_index() == Named::None)?;
        base.checked_sub(instruction.memory_displacement64() as i32)
    }

    fn grow(&mut self, bytes: i32) {
        self.above_stack = self.above_stack.and_then(|depth| depth.checked_add(bytes));
    }

    fn save_frame_pointer(&mut self, depth: Option<i32>) {
        if let (CallersFrame::InRegister, Some(depth)) = (self.callers_frame, depth) {
            self.callers_frame = CallersFrame::Saved(depth);
        }
    }

    fn set_frame_pointer(&mut self, depth: Option<i32>) {
        self.above_frame = depth;
        if self.callers_frame == CallersFrame::InRegister {
            self.callers_frame = CallersFrame::Lost;
        }
    }

    fn load_frame_pointer(&mut self, from: Option<i32>) {
        self.set_frame_pointer(None);
        if from.map(CallersFrame::Saved) == Some(self.callers_frame) {
            self.callers_frame = CallersFrame::InRegister;
        }
    }

    fn after(mut self, instruction: &Instruction, info: &mut InstructionInfoFactory) -> Self {
        let (first, second) = (instruction.op0_register(), instruction.op1_register());
        let amount = instruction.try_immediate(1).ok().map(|bits| bits as i32);
        let memory = self.depth_of_memory(instruction);
        match (instruction.mnemonic(), first, amount) {
            (Mnemonic::Call | Mnemonic::Ret, ..) => {}
            (Mnemonic::Push | Mnemonic::Pushfq, ..) => {
                self.grow(WORD);
                self.save_frame_pointer(self.above_stack.filter(|_| first == Named::RBP));
            }
            (Mnemonic::Leave, ..) | (Mnemonic::Pop, Named::RBP, _) => {
                if first != Named::RBP {
                    self.above_stack = self.above_frame;
                }
                self.load_frame_pointer(self.above_stack);
                self.grow(-WORD);
            }
            (Mnemonic::Pop | Mnemonic::Popfq, ..) if first != Named::RSP => self.grow(-WORD),
            (Mnemonic::Sub, Named::RSP, Some(bytes)) => self.grow(bytes),
            (Mnemonic::Add, Named::RSP, Some(bytes)) => self.grow(bytes.wrapping_neg()),
            (Mnemonic::Lea, Named::RSP, _) => self.above_stack = memory,
            (Mnemonic::Lea, Named::RBP, _) => self.set_frame_pointer(memory),
            (Mnemonic::Mov, Named::RSP, _) => self.above_stack = self.depth_of(second),
            (Mnemonic::Mov, Named::RBP, _) if instruction.op1_kind() == OpKind::Memory => {
                self.load_frame_pointer(memory)
            }
            (Mnemonic::Mov, Named::RBP, _) => self.set_frame_pointer(self.depth_of(second)),
            (Mnemonic::Mov, Named::None, _) if second == Named::RBP => {
                self.save_frame_pointer(memory)
            }
            _ => {
                let used = info.info(instruction).used_registers().iter();
                for written in used.filter(|used| writes(used.access())) {
                    match written.register().full_register() {
                        Named::RSP => self.above_stack = None,
                        Named::RBP => self.set_frame_pointer(None),
                        _ => {}
                    }
                }
            }
        }
        self
    }
}

type States = BTreeMap<u64, (Instruction, FrameState)>;

fn follow(text: &dyn Text, extent: &Range<u64>, states: &mut States, start: (u64, FrameState)) {
    let (mut pending, mut info) = (vec![start], InstructionInfoFactory::new());
    for _ in 0..MAX_STEPS {
        let Some((address, state)) = pending.pop() else { return };
        let known = states.get(&address).map(|(_, known)| *known);
        let state = known.map_or(state, |known| known.meet(state));
        if extent.contains(&address)
            && known != Some(state)
            && let Some(instruction) = decode(text.bytes_from(address), address)
        {
            states.insert(address, (instruction, state));
            let after = state.after(&instruction, &mut info);
            pending.extend(successors(&instruction).map(|next| (next, after)));
        }
    }
    states.clear();
}

/// The state before each instruction of the function at `extent`, with the addresses that it holds
/// for. There are none for code that does not treat its stack as a called function does.
pub(crate) fn frame_states(text: &dyn Text, extent: Range<u64>) -> Vec<(Range<u64>, FrameState)> {
    let mut states = States::new();
    follow(text, &extent, &mut states, (extent.start, FrameState::AT_ENTRY));
    // What no direct jump reaches is a case of a `switch`, unless it is padding.
    let jumps =
        states.values().filter(|(own, _)| own.flow_control() == FlowControl::IndirectBranch);
    let in_switch = jumps
        .map(|(_, state)| *state)
        .max_by_key(|state| (state.above_frame.is_some(), state.above_stack));
    let mut address = extent.start;
    while let Some(state) = in_switch.filter(|_| extent.contains(&address))
        && let Some(instruction) = decode(text.bytes_from(address), address)
    {
        let is_padding = matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3);
        if !is_padding && !states.contains_key(&address) {
            follow(text, &extent, &mut states, (address, state));
        }
        address = instruction.next_ip();
    }
    let is_return = |own: &Instruction| own.flow_control() == FlowControl::Return;
    let is_unbalanced = |(own, state): &(Instruction, FrameState)| {
        state.above_stack.is_some_and(|depth| depth < WORD || (is_return(own) && depth != WORD))
    };
    // A signal's trampoline and a thread's first function neither return nor jump out.
    let is_called = |(own, state): &(Instruction, FrameState)| {
        let leaves = own.is_jmp_short_or_near() && !extent.contains(&own.near_branch_target());
        is_return(own) || leaves || state.above_stack.is_some_and(|depth| depth > WORD)
    };
    if states.values().any(is_unbalanced) || !states.values().any(is_called) {
        return Vec::new();
    }
    let at = |(own, state): (Instruction, FrameState)| {
        (own.ip()..own.next_ip(), if is_return(&own) { FrameState::AT_ENTRY } else { state })
    };
    states.into_values().map(at).collect()
}
