//! Questions about machine code that are answered without decoding a whole function.

use iced_x86::{FlowControl, InstructionInfoFactory, Mnemonic, OpAccess};

use super::Register;
use super::code::{Code, Text, decode, successors, writes};

pub(crate) struct Branch {
    pub to: u64,
    /// Present for a call.
    pub return_address: Option<u64>,
}

/// Every direct branch with a 32-bit distance that the bytes at `start` could encode. Nothing is
/// decoded, so some are not instructions at all.
pub(crate) fn branches_in(bytes: &[u8], start: u64) -> impl Iterator<Item = Branch> {
    memchr::memchr3_iter(0xe8, 0xe9, 0x0f, bytes).filter_map(move |at| {
        let operand = match bytes[at..] {
            [0x0f, 0x80..=0x8f, ..] => at + 2,
            [0x0f, ..] => return None,
            _ => at + 1,
        };
        let distance = i32::from_le_bytes(*bytes.get(operand..)?.first_chunk()?);
        let next = start.wrapping_add(operand as u64 + 4);
        Some(Branch {
            to: next.wrapping_add_signed(distance.into()),
            return_address: (bytes[at] == 0xe8).then_some(next),
        })
    })
}

/// An instruction that names an address relative to its own.
pub(crate) struct Reference {
    /// Where its opcode is.
    pub from: u64,
    pub end: u64,
    pub to: u64,
    pub kind: ReferenceKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReferenceKind {
    Call,
    Jump,
    /// To the address that is stored there.
    CallThrough,
    JumpThrough,
    /// It takes the address.
    Address,
    /// It loads what is stored there.
    Load,
}

/// As `branches_in`, with the loads and indirect branches that name an address.
pub(crate) fn references_in(bytes: &[u8], start: u64) -> impl Iterator<Item = Reference> {
    use ReferenceKind::*;
    let branches = memchr::memchr3_iter(0xe8, 0xe9, 0x0f, bytes);
    branches.chain(memchr::memchr3_iter(0xff, 0x8d, 0x8b, bytes)).filter_map(move |at| {
        let is_relative = |modrm: u8| modrm & 0xc7 == 0x05;
        let (kind, operand) = match bytes[at..] {
            [0xe8, ..] => (Call, at + 1),
            [0xe9, ..] => (Jump, at + 1),
            [0x0f, 0x80..=0x8f, ..] => (Jump, at + 2),
            [0xff, 0x15, ..] => (CallThrough, at + 2),
            [0xff, 0x25, ..] => (JumpThrough, at + 2),
            [0x8d, modrm, ..] if is_relative(modrm) => (Address, at + 2),
            [0x8b, modrm, ..] if is_relative(modrm) => (Load, at + 2),
            _ => return None,
        };
        let distance = i32::from_le_bytes(*bytes.get(operand..)?.first_chunk()?);
        let (from, end) = (start.wrapping_add(at as u64), start.wrapping_add(operand as u64 + 4));
        Some(Reference { from, end, to: end.wrapping_add_signed(distance.into()), kind })
    })
}

pub(crate) const SHORT_JUMP_SIZE: u64 = 2;

/// Every address whose bytes could encode a jump to `target` with an 8-bit distance.
pub(crate) fn short_jumps_to(text: &dyn Text, target: u64) -> impl Iterator<Item = u64> {
    (target.saturating_sub(129)..target.saturating_add(127)).filter(move |from| {
        matches!(text.bytes_from(*from), [0x70..=0x7f | 0xeb, distance, ..]
            if from.wrapping_add(SHORT_JUMP_SIZE).wrapping_add_signed((*distance as i8).into()) == target)
    })
}

/// Whether the code from `address` on reads `register` before changing it.
pub(crate) fn is_read_first(text: &dyn Text, address: u64, register: Register) -> bool {
    let mut factory = InstructionInfoFactory::new();
    let mut pending = vec![address];
    for _ in 0..64 {
        let Some(address) = pending.pop() else { break };
        let Some(instruction) = decode(text.bytes_from(address), address) else {
            continue;
        };
        let uses = factory.info(&instruction).used_registers().iter();
        let accesses: Vec<OpAccess> = uses
            .filter(|u| Register::of(u.register()) == Some(register))
            .map(|u| u.access())
            .collect();
        // A `push` may be there only to align the stack.
        if instruction.mnemonic() != Mnemonic::Push
            && accesses.iter().any(|a| matches!(a, OpAccess::Read | OpAccess::ReadWrite))
        {
            return true;
        }
        let is_call =
            matches!(instruction.flow_control(), FlowControl::Call | FlowControl::IndirectCall);
        if !is_call && !accesses.into_iter().any(writes) {
            pending.extend(successors(&instruction));
        }
    }
    false
}

/// Whether the function takes Microsoft's first argument register, and not System V's.
pub(crate) fn may_be_win64(text: &dyn Text, entry: u64) -> bool {
    is_read_first(text, entry, Register::RCX) && !is_read_first(text, entry, Register::RDI)
}

/// Whether the symbol is one that GCC or LLVM branches to in place of an indirect branch.
pub(crate) fn is_retpoline_thunk(symbol: &str) -> bool {
    symbol.starts_with("__x86_indirect_thunk") || symbol.starts_with("__llvm_retpoline")
}

impl Code {
    /// Each instruction that addresses memory from the stack or frame pointer, with that register
    /// and the bytes counted from it.
    pub fn stack_operands(&self) -> impl Iterator<Item = (u64, Register, std::ops::Range<i64>)> {
        self.instructions.values().filter_map(|(own, _)| {
            let base = Register::of(own.memory_base())?;
            let start = own.memory_displacement64() as i64;
            let end = start.saturating_add(own.memory_size().size().max(1) as i64);
            let is_stack = [Register::STACK_POINTER, Register::FRAME_POINTER].contains(&base);
            is_stack.then_some((own.ip(), base, start..end))
        })
    }

    /// Whether the function was built without AVX, and hands back the address of its result.
    pub fn returns_vector_in_memory(&self) -> bool {
        let mut instructions = self.instructions.values();
        instructions.all(|(own, _)| own.encoding() == iced_x86::EncodingKind::Legacy)
            && self.returns_in(Register::RAX)
    }

    /// Where the last call before each `ret` goes, if nothing after it touches `register`.
    pub fn calls_returned_through(&self, register: Register) -> Vec<u64> {
        let mut factory = InstructionInfoFactory::new();
        let (mut callee, mut found) = (None, Vec::new());
        for (instruction, _) in self.instructions.values() {
            let mut uses = factory.info(instruction).used_registers().iter();
            let is_touched = uses.any(|used| Register::of(used.register()) == Some(register));
            match instruction.flow_control() {
                FlowControl::Call => callee = Some(instruction.near_branch_target()),
                FlowControl::Return => found.extend(callee.take()),
                FlowControl::Next if !is_touched => {}
                _ => callee = None,
            }
        }
        found
    }

    /// Whether a register is loaded on the way to a `ret` for no use but to be returned.
    pub fn returns_in(&self, register: Register) -> bool {
        let mut factory = InstructionInfoFactory::new();
        let mut is_loaded = false;
        self.instructions.values().any(|(instruction, _)| {
            let uses = factory.info(instruction).used_registers().iter();
            if uses.map(|used| used.register()).any(|used| Register::of(used) == Some(register)) {
                is_loaded = matches!(
                    instruction.mnemonic(),
                    Mnemonic::Mov | Mnemonic::Movzx | Mnemonic::Lea
                ) && Register::of(instruction.op0_register()) == Some(register);
            }
            let is_returned = is_loaded && instruction.flow_control() == FlowControl::Return;
            is_loaded &= instruction.flow_control() == FlowControl::Next;
            is_returned
        })
    }
}
