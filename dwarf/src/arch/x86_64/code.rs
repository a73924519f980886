//! A function's machine code: its proven instruction boundaries and control flow.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use iced_x86::{
    Decoder, DecoderOptions, FlowControl, Formatter, GasFormatter, Instruction, Mnemonic, OpAccess,
    OpKind, Register,
};

/// A binary's bytes, by address.
pub(crate) trait Text {
    /// Empty where nothing is mapped.
    fn bytes_from(&self, address: u64) -> &'static [u8];
}

pub(crate) struct Code {
    pub entry: u64,
    pub parts: Vec<Range<u64>>,
    pub(super) instructions: BTreeMap<u64, (Instruction, &'static [u8])>,
    /// Where control is known to arrive out of line: direct jumps, labels whose address is taken,
    /// and landing pads.
    pub(super) targets: HashSet<u64>,
    /// The jumps whose destination is computed, as for a `switch` or a computed `goto`.
    pub(super) indirect_jumps: Vec<u64>,
    /// The instructions that jump to a retpoline thunk, or begin one.
    pub(super) thunks: BTreeMap<u64, Thunk>,
}

/// A retpoline thunk, by the instruction that it stands for.
#[derive(Clone, Copy)]
pub(super) enum Thunk {
    Jump(Register),
    Return,
}

/// A thunk calls code that replaces or drops the return address, and then returns.
fn thunk_at(text: &dyn Text, address: u64) -> Option<Thunk> {
    let at = |address| decode(text.bytes_from(address), address);
    let call = at(address).filter(Instruction::is_call_near)?;
    at(call.next_ip()).filter(|trap| trap.mnemonic() == Mnemonic::Pause)?;
    let change = at(call.near_branch_target()).filter(|own| own.memory_base() == Register::RSP)?;
    at(change.next_ip()).filter(|last| last.flow_control() == FlowControl::Return)?;
    match (change.mnemonic(), change.op0_kind(), change.memory_displacement64()) {
        (Mnemonic::Mov, OpKind::Memory, 0) => Some(Thunk::Jump(change.op1_register())),
        (Mnemonic::Lea, _, 8) if change.op0_register() == Register::RSP => Some(Thunk::Return),
        _ => None,
    }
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

pub(super) fn jump_target(instruction: &Instruction) -> Option<u64> {
    (instruction.op0_kind() == OpKind::NearBranch64 && !instruction.is_call_near())
        .then(|| instruction.near_branch_target())
}

pub(super) fn falls_through(instruction: &Instruction) -> bool {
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
            indirect_jumps: Vec::new(),
            thunks: BTreeMap::new(),
        };
        let starts = code.parts.iter().map(|part| part.start);
        code.follow(text, seeds.iter().copied().chain(starts).collect());
        if !code.indirect_jumps.is_empty() || has_landing_pads {
            let gaps: Vec<u64> = code.gaps().into_iter().flat_map(|gap| sweep(text, gap)).collect();
            code.follow(text, gaps);
        }
        let labels: Vec<u64> = code.loaded_addresses().filter(|at| code.contains(*at)).collect();
        code.targets.extend(labels);
        code
    }

    /// Notes places that something other than the function's own jumps leads to.
    pub fn add_targets(&mut self, addresses: impl IntoIterator<Item = u64>) {
        self.targets.extend(addresses);
    }

    /// Counts a branch to a retpoline thunk as the indirect jump that it stands for.
    pub fn mark_thunks(&mut self, is_thunk: &dyn Fn(u64) -> bool) {
        let jumps =
            self.instructions.iter().filter(|(_, (i, _))| jump_target(i).is_some_and(is_thunk));
        self.indirect_jumps.extend(jumps.map(|(address, _)| *address));
    }

    /// Whether the jump at `address` has just added a table's entry to the table's address, as a
    /// `switch` does in position-independent code. That also leaves nothing of use in the flags.
    pub fn is_relative_table_jump(&self, address: u64) -> bool {
        let mut before = self.instructions.range(..=address).rev().map(|(_, (found, _))| found);
        let Some((jump, sum)) = before.next().zip(before.next()) else { return false };
        sum.mnemonic() == Mnemonic::Add
            && sum.next_ip() == address
            && !self.targets.contains(&address)
            && jump.op0_kind() == OpKind::Register
            && sum.op0_register() == jump.op0_register()
    }

    /// Where the direct call that returns to `return_address` goes.
    pub fn callee_before(&self, return_address: u64) -> Option<u64> {
        let (_, (call, _)) = self.instructions.range(..return_address).next_back()?;
        (call.is_call_near() && call.next_ip() == return_address).then(|| call.near_branch_target())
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
            let outside = jump_target(&instruction).filter(|target| !self.contains(*target));
            let start = outside.or(instruction.is_call_near().then_some(address));
            let thunk = start.and_then(|start| thunk_at(text, start));
            self.thunks.extend(thunk.map(|thunk| (address, thunk)));
            if instruction.flow_control() == FlowControl::IndirectBranch
                || matches!(thunk, Some(Thunk::Jump(_)))
            {
                self.indirect_jumps.push(address);
            }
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

    /// Whether an instruction names `address` relative to its own.
    pub fn refers_to(&self, address: u64) -> bool {
        self.instructions.values().any(|(instruction, _)| {
            instruction.is_ip_rel_memory_operand() && instruction.ip_rel_memory_address() == address
        })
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
