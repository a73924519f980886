//! A function's instructions as steps of its control flow, and what they do besides.

use std::collections::{HashMap, HashSet};

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind};

use super::Register;
use super::code::{Code, jump_target, successors, writes};

/// One instruction.
pub(crate) struct Step {
    pub address: u64,
    /// Where control is known to go next; a call is stepped over.
    pub successors: Vec<u64>,
    pub kind: StepKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StepKind {
    Padding,
    /// With its target, if it is direct.
    Call(Option<u64>),
    Jump(Option<u64>),
    Other,
}

/// Where a function's result can come from.
#[derive(Default)]
pub(crate) struct ResultSources {
    pub addresses: Vec<u64>,
    /// Places that it is loaded from.
    pub slots: Vec<u64>,
    /// Whether it can be anything else.
    pub is_open: bool,
}

fn step(instruction: &Instruction) -> Step {
    let kind = match instruction.flow_control() {
        _ if instruction.mnemonic() == Mnemonic::Nop => StepKind::Padding,
        _ if instruction.is_call_near() => StepKind::Call(Some(instruction.near_branch_target())),
        FlowControl::Call | FlowControl::IndirectCall => StepKind::Call(None),
        FlowControl::IndirectBranch => StepKind::Jump(None),
        _ => jump_target(instruction).map_or(StepKind::Other, |to| StepKind::Jump(Some(to))),
    };
    Step { address: instruction.ip(), successors: successors(instruction).collect(), kind }
}

impl Code {
    /// In the order of their addresses.
    pub fn steps(&self) -> impl Iterator<Item = Step> {
        self.instructions.values().map(|(instruction, _)| step(instruction))
    }

    /// The instruction that ends at `end`.
    pub fn step_before(&self, end: u64) -> Option<Step> {
        let (_, (instruction, _)) = self.instructions.range(..end).next_back()?;
        (instruction.next_ip() == end).then(|| step(instruction))
    }

    /// Whether a jump or an exception is known to lead to `address`.
    pub fn is_join(&self, address: u64) -> bool {
        self.targets.contains(&address)
    }

    pub fn is_only_a_jump(&self) -> bool {
        let instructions = self.instructions.values().map(|(instruction, _)| instruction);
        let mut real = instructions.filter(|own| own.mnemonic() != Mnemonic::Endbr64);
        real.next().is_some_and(Instruction::is_jmp_short_or_near) && real.next().is_none()
    }

    /// Whether the two differ in nothing but where they are.
    pub fn has_same_operations(&self, other: &Code) -> bool {
        let same = |(a, a_bytes): &(Instruction, &[u8]), (b, b_bytes): &(Instruction, &[u8])| {
            let named = |own: &Instruction| match step(own).kind {
                StepKind::Call(Some(to)) | StepKind::Jump(Some(to)) => Some(to),
                _ => own.is_ip_rel_memory_operand().then(|| own.ip_rel_memory_address()),
            };
            a_bytes == b_bytes
                || (a.code() == b.code() && named(a).is_some() && named(a) == named(b))
        };
        self.instructions.len() == other.instructions.len()
            && self.instructions.values().zip(other.instructions.values()).all(|(a, b)| same(a, b))
    }

    /// Whether any instruction writes memory other than through the stack or frame pointer.
    pub fn writes_outside_frame(&self) -> bool {
        let mut factory = InstructionInfoFactory::new();
        self.instructions.values().any(|(instruction, _)| {
            factory.info(instruction).used_memory().iter().any(|memory| {
                let base = Register::of(memory.base());
                writes(memory.access())
                    && base != Some(Register::STACK_POINTER)
                    && !(base == Some(Register::FRAME_POINTER) && self.has_plain_prologue())
            })
        })
    }

    /// Follows the result backward from each way out, through moves and the frame's variables.
    pub fn result_sources(&self) -> ResultSources {
        let mut before: HashMap<u64, Vec<&Instruction>> = HashMap::new();
        let (mut sources, mut pending) = (ResultSources::default(), Vec::new());
        for (instruction, _) in self.instructions.values() {
            successors(instruction)
                .for_each(|next| before.entry(next).or_default().push(instruction));
            match step(instruction).kind {
                StepKind::Jump(to) => sources.is_open |= !to.is_some_and(|to| self.contains(to)),
                _ if instruction.flow_control() == FlowControl::Return => {
                    pending.push((instruction.ip(), Holder::Register(iced_x86::Register::RAX)))
                }
                _ => {}
            }
        }
        let (mut factory, mut seen) = (InstructionInfoFactory::new(), HashSet::new());
        while let Some((address, holder)) = pending.pop() {
            if !seen.insert((address, holder)) {
                continue;
            }
            sources.is_open |= address == self.entry;
            for instruction in before.get(&address).into_iter().flatten() {
                let earlier = sources.step_back(instruction, holder, &mut factory);
                pending.extend(earlier.into_iter().map(|holder| (instruction.ip(), holder)));
            }
        }
        sources
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Holder {
    Register(iced_x86::Register),
    /// By its distance from the frame pointer.
    Variable(u64),
}

impl Holder {
    fn of(instruction: &Instruction, operand: u32) -> Option<Holder> {
        let is_variable = instruction.memory_base() == iced_x86::Register::RBP
            && instruction.memory_index() == iced_x86::Register::None;
        match instruction.op_kind(operand) {
            OpKind::Register => {
                Some(Holder::Register(instruction.op_register(operand).full_register()))
            }
            OpKind::Memory if is_variable => {
                Some(Holder::Variable(instruction.memory_displacement64()))
            }
            _ => None,
        }
    }
}

impl ResultSources {
    /// Where the value that `holder` has after the instruction was before it.
    fn step_back(
        &mut self,
        instruction: &Instruction,
        holder: Holder,
        factory: &mut InstructionInfoFactory,
    ) -> Vec<Holder> {
        let (info, is_call) =
            (factory.info(instruction), matches!(step(instruction).kind, StepKind::Call(_)));
        let is_destination = instruction.op_count() > 0
            && Holder::of(instruction, 0) == Some(holder)
            && writes(info.op0_access());
        let is_changed = match holder {
            Holder::Register(own) => {
                (is_call && !Register::of(own).is_some_and(Register::is_callee_saved))
                    || info
                        .used_registers()
                        .iter()
                        .any(|used| used.register().full_register() == own && writes(used.access()))
            }
            Holder::Variable(_) => is_destination,
        };
        let is_conditional = instruction.condition_code() != iced_x86::ConditionCode::None
            && instruction.op_count() == 2;
        let mut earlier: Vec<Holder> =
            (!is_changed || is_conditional).then_some(holder).into_iter().collect();
        let fixed =
            instruction.is_ip_rel_memory_operand().then(|| instruction.ip_rel_memory_address());
        let is_move = is_destination && (is_conditional || instruction.mnemonic() == Mnemonic::Mov);
        match (fixed, Holder::of(instruction, 1), instruction.try_immediate(1)) {
            _ if !is_changed => {}
            (Some(address), ..) if instruction.mnemonic() == Mnemonic::Lea => {
                self.addresses.push(address)
            }
            // A resolver gives null for a processor that it has nothing for.
            (_, Some(same), _) if instruction.mnemonic() == Mnemonic::Xor && same == holder => {}
            (Some(slot), ..) if is_move => self.slots.push(slot),
            (_, Some(source), _) if is_move => earlier.push(source),
            (.., Ok(address)) if is_move => self.addresses.push(address),
            _ => self.is_open = true,
        }
        earlier
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{Bytes, function};

    const RET: &str = "c3";
    const LEA_RAX: &str = "48 8d 05 00 01 00 00";

    #[test]
    fn a_resolvers_result_is_followed_through_a_conditional_move() {
        let (lea_rdx, cmove_rax_rdx) = ("48 8d 15 00 02 00 00", "48 0f 44 c2");
        let mut sources = function(&[LEA_RAX, lea_rdx, cmove_rax_rdx, RET]).result_sources();
        sources.addresses.sort_unstable();
        assert_eq!(sources.addresses, [Bytes::START + 0x107, Bytes::START + 0x20e]);
        assert!(!sources.is_open);
    }

    #[test]
    fn a_result_from_a_call_an_argument_or_a_table_is_open() {
        for last in ["e8 00 10 00 00", "48 89 f8", "48 8b 04 f8"] {
            assert!(function(&[LEA_RAX, last, RET]).result_sources().is_open, "{last}");
        }
    }

    #[test]
    fn only_a_store_through_another_pointer_leaves_the_frame() {
        assert!(!function(&["89 04 24", "8b 07", RET]).writes_outside_frame());
        assert!(function(&["89 07", RET]).writes_outside_frame());
    }
}
