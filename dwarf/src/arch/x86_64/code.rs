//! A function's machine code: its proven instruction boundaries, control flow and exits.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use iced_x86::{
    ConditionCode, Decoder, DecoderOptions, FlowControl, Formatter, GasFormatter, Instruction,
    Mnemonic, OpAccess, OpKind,
};

use super::Register;
use crate::{FileAddress, LocationExpr, Operator};

/// A binary's bytes, by address.
pub(crate) trait Text {
    /// Empty where nothing is mapped.
    fn bytes_from(&self, address: u64) -> &'static [u8];
}

pub(crate) struct Code {
    pub entry: u64,
    pub parts: Vec<Range<u64>>,
    pub(super) instructions: BTreeMap<u64, (Instruction, &'static [u8])>,
    /// Where direct jumps in this function land.
    pub(super) targets: HashSet<u64>,
    pub(super) has_indirect_jump: bool,
}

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

pub(super) fn decode(bytes: &[u8], address: u64) -> Option<Instruction> {
    Some(Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).decode())
        .filter(|i| !i.is_invalid())
}

pub(super) fn format_instruction(instruction: &Instruction) -> String {
    let mut formatter = GasFormatter::new();
    formatter.options_mut().set_uppercase_hex(false);
    formatter.options_mut().set_branch_leading_zeros(false);
    let mut text = String::new();
    formatter.format(instruction, &mut text);
    text
}

/// The length and AT&T spelling of the instruction at the start of `bytes`.
pub fn disassemble(bytes: &[u8], address: u64) -> Option<(usize, String)> {
    decode(bytes, address).map(|instruction| (instruction.len(), format_instruction(&instruction)))
}

fn jump_target(instruction: &Instruction) -> Option<u64> {
    (instruction.op0_kind() == OpKind::NearBranch64 && !instruction.is_call_near())
        .then(|| instruction.near_branch_target())
}

fn falls_through(instruction: &Instruction) -> bool {
    use FlowControl::*;
    !matches!(instruction.flow_control(), UnconditionalBranch | IndirectBranch | Return | Exception)
        && !matches!(instruction.mnemonic(), Mnemonic::Hlt | Mnemonic::Int3)
}

pub(super) fn writes(access: OpAccess) -> bool {
    matches!(
        access,
        OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite
    )
}

impl Code {
    /// Follows the control flow from the start of each part and from `seeds`, which the compiler
    /// vouches for. Bytes that it never reaches may be data, and are not decoded unless a jump
    /// table or, given `has_landing_pads`, an exception can lead there.
    pub fn decode(
        text: &dyn Text,
        parts: Vec<Range<u64>>,
        seeds: &[u64],
        has_landing_pads: bool,
    ) -> Code {
        let entry = parts.first().map_or(0, |part| part.start);
        let mut code = Code {
            entry,
            parts,
            instructions: BTreeMap::new(),
            targets: HashSet::new(),
            has_indirect_jump: false,
        };
        let starts = code.parts.iter().map(|part| part.start);
        code.follow(text, seeds.iter().copied().chain(starts).collect());
        if code.has_indirect_jump || has_landing_pads {
            let gaps: Vec<u64> = code.gaps().into_iter().flat_map(|gap| sweep(text, gap)).collect();
            code.follow(text, gaps);
        }
        code
    }

    pub fn contains(&self, address: u64) -> bool {
        self.parts.iter().any(|part| part.contains(&address))
    }

    fn follow(&mut self, text: &dyn Text, mut pending: Vec<u64>) {
        while let Some(address) = pending.pop() {
            if !self.contains(address) || self.instructions.contains_key(&address) {
                continue;
            }
            let bytes = text.bytes_from(address);
            let Some(instruction) = decode(bytes, address) else { continue };
            self.has_indirect_jump |= instruction.flow_control() == FlowControl::IndirectBranch;
            self.targets.extend(jump_target(&instruction));
            pending.extend(successors(&instruction));
            self.instructions.insert(address, (instruction, &bytes[..instruction.len()]));
        }
    }

    fn gaps(&self) -> Vec<Range<u64>> {
        let mut gaps = Vec::new();
        for part in self.parts.iter().filter(|part| !part.is_empty()) {
            let mut end = part.start;
            for (address, (instruction, _)) in self.instructions.range(part.clone()) {
                gaps.push(end..*address);
                end = end.max(instruction.next_ip());
            }
            gaps.push(end..part.end);
        }
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    /// The instruction that `address` lies strictly inside.
    pub(super) fn instruction_around(&self, address: u64) -> Option<&Instruction> {
        let before = self.instructions.range(address.saturating_sub(15)..address);
        before
            .map(|(_, (instruction, _))| instruction)
            .find(|instruction| instruction.next_ip() > address)
    }

    /// Whether control can get from `from` to `to` without passing an address that `stops` it.
    pub fn reaches(&self, from: u64, to: u64, stops: &dyn Fn(u64) -> bool) -> bool {
        let mut seen = HashSet::new();
        let mut pending = vec![from];
        while let Some(address) = pending.pop() {
            let Some((instruction, _)) = self.instructions.get(&address) else { continue };
            for next in successors(instruction) {
                if next == to {
                    return true;
                } else if !stops(next) && seen.insert(next) {
                    pending.push(next);
                }
            }
        }
        false
    }

    /// Whether a jump from beyond the code between the entry and `address` leads back there.
    pub fn is_loop_head(&self, address: u64) -> bool {
        let leads_back = |(from, (instruction, _)): (&u64, &(Instruction, &[u8]))| {
            jump_target(instruction) == Some(address) && !(self.entry..address).contains(from)
        };
        self.targets.contains(&address) && self.instructions.iter().any(leads_back)
    }

    /// Whether the function starts by setting up a frame pointer, as unoptimized code always does.
    pub fn has_plain_prologue(&self) -> bool {
        let mut start = self.instructions.range(self.entry..).map(|(_, (_, bytes))| *bytes);
        let first = start.find(|bytes| *bytes != [0xf3, 0x0f, 0x1e, 0xfa] && *bytes != [0x90]);
        first == Some(&[0x55]) && start.next() == Some(&[0x48, 0x89, 0xe5])
    }

    /// The first instruction after Go's stack check, which runs again whenever the stack has grown.
    pub fn after_stack_check(&self) -> u64 {
        let mut after = self.entry;
        for (instruction, _) in
            self.instructions.range(self.entry..).map(|(_, found)| found).take(6)
        {
            let is_scratch = instruction.op0_register() == iced_x86::Register::R12;
            match instruction.mnemonic() {
                Mnemonic::Jb | Mnemonic::Jbe
                    if self.restarts_from(instruction.near_branch_target()) =>
                {
                    after = instruction.next_ip()
                }
                Mnemonic::Cmp => {}
                Mnemonic::Lea | Mnemonic::Mov | Mnemonic::Sub if is_scratch => {}
                _ => break,
            }
        }
        after
    }

    fn restarts_from(&self, address: u64) -> bool {
        let mut run = self.instructions.range(address..).map(|(_, (instruction, _))| instruction);
        run.find(|instruction| !falls_through(instruction)).and_then(jump_target)
            == Some(self.entry)
    }

    /// The addresses that the function loads, among which an IFUNC resolver chooses.
    pub fn loaded_addresses(&self) -> impl Iterator<Item = u64> {
        let instructions = self.instructions.values().map(|(instruction, _)| instruction);
        instructions.filter_map(|instruction| {
            match (instruction.mnemonic(), instruction.op1_kind()) {
                (Mnemonic::Lea, _) if instruction.is_ip_rel_memory_operand() => {
                    Some(instruction.ip_rel_memory_address())
                }
                (Mnemonic::Mov, OpKind::Immediate32 | OpKind::Immediate32to64) => {
                    Some(instruction.immediate(1))
                }
                _ => None,
            }
        })
    }

    pub fn exits(&self) -> Vec<Exit> {
        let exit = |instruction: &Instruction| {
            let (guard, kind) = match (instruction.flow_control(), jump_target(instruction)) {
                (FlowControl::Return, _) => (None, ExitKind::Return),
                (FlowControl::IndirectBranch, _) => {
                    (self.leaves(instruction), ExitKind::IndirectJump)
                }
                (_, Some(target)) if !self.contains(target) || target == self.entry => {
                    (is_taken(instruction.condition_code()), ExitKind::Jump(target))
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

    /// Whether an indirect jump goes outside the function, and so is a tail call and not a `switch`.
    fn leaves(&self, jump: &Instruction) -> Option<LocationExpr> {
        let register = |register| {
            Register::of(register).map_or(LocationExpr::Const(0), LocationExpr::Register)
        };
        let target = match jump.op0_kind() {
            OpKind::Register => register(jump.op0_register()),
            _ if jump.is_ip_rel_memory_operand() => return None,
            _ => {
                let scale = LocationExpr::Const(jump.memory_index_scale().into());
                let index = register(jump.memory_index()).binary(Operator::Multiply, scale);
                register(jump.memory_base())
                    .binary(Operator::Add, index)
                    .offset(jump.memory_displacement64() as i64)
                    .load(8)
            }
        };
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

pub(super) fn successors(instruction: &Instruction) -> impl Iterator<Item = u64> + use<> {
    jump_target(instruction)
        .into_iter()
        .chain(falls_through(instruction).then(|| instruction.next_ip()))
}

/// The instructions in `gap`, if they fill it exactly.
fn sweep(text: &dyn Text, gap: Range<u64>) -> Vec<u64> {
    let mut starts = Vec::new();
    let mut address = gap.start;
    while address < gap.end {
        let Some(instruction) = decode(text.bytes_from(address), address) else {
            break;
        };
        starts.push(address);
        address = instruction.next_ip();
    }
    if address == gap.end { starts } else { Vec::new() }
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
