//! Which of a function's instructions use a slot of its frame.

use std::collections::BTreeSet;
use std::ops::Range;

use iced_x86::{Instruction, Mnemonic, OpKind, Register as Named};

use super::Register;
use super::code::Code;

impl Code {
    /// The instructions that may write the bytes at `offsets` from `base`, or take their address.
    /// One that only prepares an argument of the call at `pending_call` has not written them yet.
    pub fn uses_of_slot(
        &self,
        base: Register,
        offsets: Range<i64>,
        pending_call: u64,
    ) -> BTreeSet<u64> {
        let is_use = |own: &Instruction| {
            let start = own.memory_displacement64() as i64;
            let size = own.memory_size().size().max(1) as i64;
            let is_indexed = own.memory_index() != Named::None;
            let in_memory = own.op_kinds().any(|kind| kind == OpKind::Memory)
                && Register::of(own.memory_base()) == Some(base)
                && (is_indexed
                    || (start < offsets.end && offsets.start < start.saturating_add(size)));
            let is_copied = own.mnemonic() == Mnemonic::Mov
                && Register::of(own.op1_register()) == Some(base)
                && offsets.contains(&0);
            in_memory || is_copied
        };
        let mut before = self.instructions.range(..=pending_call).rev().map(|(_, (own, _))| own);
        let is_call = |own: &Instruction| own.mnemonic() == Mnemonic::Call;
        let call = before.next().filter(|own| is_call(own) && own.ip() < pending_call);
        let arguments: BTreeSet<u64> = before
            .take_while(|own| call.is_some() && !is_call(own))
            .filter(|own| own.mnemonic() == Mnemonic::Lea)
            .map(Instruction::ip)
            .collect();
        let uses = self.instructions.iter().filter(|(_, (own, _))| is_use(own));
        uses.map(|(address, _)| *address).filter(|address| !arguments.contains(address)).collect()
    }

    /// The start of the instruction that holds `address`.
    pub fn instruction_start(&self, address: u64) -> u64 {
        self.instruction_around(address).map_or(address, Instruction::ip)
    }
}
