//! The instructions by which control leaves a function, and the conditions under which it does.

use std::ops::Range;

use iced_x86::{ConditionCode, FlowControl, Instruction, OpKind};

use super::Register;
use super::code::{Code, Thunk, jump_target};
use crate::{FileAddress, LocationExpr, Operator};

/// A way out of the function, or back to its first instruction.
pub(crate) struct Exit {
    pub address: u64,
    /// Non-zero when the instruction does leave; absent if it always does.
    pub guard: Option<LocationExpr>,
    pub kind: ExitKind,
}

pub(crate) enum ExitKind {
    Return,
    Jump(u64),
    IndirectJump,
}

impl Code {
    pub fn exits(&self) -> Vec<Exit> {
        let exit = |instruction: &Instruction| {
            let (thunk, condition) =
                (self.thunks.get(&instruction.ip()), instruction.condition_code());
            let (guard, kind) = match (instruction.flow_control(), jump_target(instruction)) {
                (FlowControl::Return, _) => (None, ExitKind::Return),
                _ if matches!(thunk, Some(Thunk::Return)) => {
                    (is_taken(condition), ExitKind::Return)
                }
                (flow, _) if flow == FlowControl::IndirectBranch || thunk.is_some() => {
                    let tests = is_taken(condition).into_iter().chain(self.leaves(instruction));
                    (tests.reduce(|a, b| a.binary(Operator::And, b)), ExitKind::IndirectJump)
                }
                (_, Some(target)) if !self.contains(target) || target == self.entry => {
                    (is_taken(condition), ExitKind::Jump(target))
                }
                _ => return None,
            };
            Some(Exit { address: instruction.ip(), guard, kind })
        };
        // `notrack` marks the jump of a `switch`.
        let is_switch = |i: &Instruction| {
            i.flow_control() == FlowControl::IndirectBranch
                && i.segment_prefix() == iced_x86::Register::DS
        };
        self.instructions
            .values()
            .map(|(instruction, _)| instruction)
            .filter(|i| !is_switch(i))
            .filter_map(exit)
            .collect()
    }

    /// Where the indirect jump at `address` goes.
    pub fn destination(&self, address: u64) -> Option<LocationExpr> {
        let (jump, _) = self.instructions.get(&address)?;
        let register = |register| {
            Register::of(register).map_or(LocationExpr::Const(0), LocationExpr::Register)
        };
        Some(match (self.thunks.get(&address), jump.op0_kind()) {
            (Some(Thunk::Jump(holder)), _) => register(*holder),
            (_, OpKind::Register) => register(jump.op0_register()),
            _ if jump.is_ip_rel_memory_operand() => {
                LocationExpr::Address(FileAddress(jump.ip_rel_memory_address())).load(8)
            }
            _ => {
                let scale = LocationExpr::Const(jump.memory_index_scale().into());
                let index = register(jump.memory_index()).binary(Operator::Multiply, scale);
                register(jump.memory_base())
                    .binary(Operator::Add, index)
                    .offset(jump.memory_displacement64() as i64)
                    .load(8)
            }
        })
    }

    /// Whether an indirect jump goes outside the function, and so is a tail call and not a `switch`.
    fn leaves(&self, jump: &Instruction) -> Option<LocationExpr> {
        let target = self.destination(jump.ip()).filter(|_| !jump.is_ip_rel_memory_operand())?;
        let outside = |part: &Range<u64>| {
            // A jump to the very start is a call of the function itself.
            let start = part.start + u64::from(part.start == self.entry);
            let distance = target
                .clone()
                .binary(Operator::Subtract, LocationExpr::Address(FileAddress(start)));
            LocationExpr::Const(part.end.saturating_sub(start + 1))
                .binary(Operator::Less { signed: false }, distance)
        };
        self.parts.iter().map(outside).reduce(|a, b| a.binary(Operator::And, b))
    }
}

/// Whether a conditional jump is taken, from the flags.
fn is_taken(condition: ConditionCode) -> Option<LocationExpr> {
    use ConditionCode as C;
    let flag = |bit| {
        LocationExpr::Register(Register::FLAGS)
            .binary(Operator::ShiftRight { signed: false }, LocationExpr::Const(bit))
            .extend(1, false)
    };
    let (carry, parity, zero, sign, overflow) = (flag(0), flag(2), flag(6), flag(7), flag(11));
    let less = sign.clone().binary(Operator::Xor, overflow.clone());
    let holds = match condition {
        C::None => return None,
        C::o | C::no => overflow,
        C::b | C::ae => carry,
        C::e | C::ne => zero,
        C::be | C::a => carry.binary(Operator::Or, zero),
        C::s | C::ns => sign,
        C::p | C::np => parity,
        C::l | C::ge => less,
        C::le | C::g => less.binary(Operator::Or, zero),
    };
    let is_negated =
        matches!(condition, C::no | C::ae | C::ne | C::a | C::ns | C::np | C::ge | C::g);
    Some(if is_negated { holds.binary(Operator::Xor, LocationExpr::Const(1)) } else { holds })
}
