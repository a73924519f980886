//! Go's register-based calling convention (ABIInternal, Go 1.17 and later).

mod frame;
#[cfg(test)]
mod tests;

use iced_x86::Mnemonic;

pub(crate) use self::frame::{
    Landmark, Predecessors, StackStore, go_argument_registers, go_frame, survives_go_call,
};
use super::code::{Code, falls_through, jump_target};
use super::{CallLayout, Register};
use crate::types::{Kind, Type};
use crate::{Location, LocationExpr, Piece, Storage, Unavailable};

/// Holds the running goroutine throughout Go code.
pub const GOROUTINE_REGISTER: Register = Register(14);

const INTEGERS: [u16; 9] = [0, 3, 2, 5, 4, 8, 9, 10, 11];
const VECTORS: u16 = 15;

#[derive(Clone, Default)]
struct Assignment {
    integers: usize,
    vectors: u16,
    pieces: Vec<Piece>,
    bytes: u64,
}

impl Assignment {
    fn push(&mut self, offset: u64, size: u64, storage: Storage) -> Option<()> {
        let padding = offset.checked_sub(self.bytes).filter(|bytes| *bytes < 64 && size <= 8)?;
        if padding > 0 {
            self.pieces.push(Piece {
                storage: Storage::Bytes(vec![0; padding as usize]),
                bit_offset: 0,
                bits: padding * 8,
            });
        }
        self.pieces.push(Piece { storage, bit_offset: 0, bits: size * 8 });
        self.bytes = offset + size;
        Some(())
    }

    fn push_vector(&mut self, offset: u64, size: u64) -> Option<()> {
        let register =
            Register(Register::XMM0.0 + Some(self.vectors).filter(|used| *used < VECTORS)?);
        self.vectors += 1;
        self.push(offset, size, Storage::Unavailable(Unavailable::InRegister(register)))
    }

    /// Gives each scalar in `ty` a register; `None` if the value must go on the stack.
    fn assign(&mut self, ty: &Type, offset: u64) -> Option<()> {
        let size = ty.size?;
        match &ty.resolved().kind {
            _ if size == 0 => Some(()),
            Kind::Array { element, length: Some(1) } => self.assign(element, offset),
            Kind::Array { .. } => None,
            Kind::Composite(composite) => composite
                .members
                .iter()
                .try_for_each(|member| self.assign(&member.ty, offset + member.bit_offset / 8)),
            Kind::Float => self.push_vector(offset, size),
            Kind::Complex => self
                .push_vector(offset, size / 2)
                .and_then(|()| self.push_vector(offset + size / 2, size / 2)),
            _ => {
                let register = Register(*INTEGERS.get(self.integers)?);
                self.integers += 1;
                self.push(offset, size, Storage::Value(LocationExpr::Register(register)))
            }
        }
    }
}

fn place_all(types: &[Type], stack: &mut u64) -> Vec<Location> {
    let mut used = Assignment::default();
    let mut place = |ty: &Type| {
        let mut attempt = Assignment { pieces: Vec::new(), bytes: 0, ..used };
        if attempt.assign(ty, 0).is_some() {
            used = attempt;
            return Location::Pieces(std::mem::take(&mut used.pieces));
        }
        let start = stack.next_multiple_of(ty.alignment());
        *stack = start + ty.size.unwrap_or(0).min(1 << 32);
        Location::Whole(Storage::Memory(LocationExpr::Cfa.offset(start as i64)))
    };
    let locations = types.iter().map(&mut place).collect();
    *stack = stack.next_multiple_of(8);
    locations
}

pub(crate) fn go_layout(parameters: &[Type], results: &[Type]) -> CallLayout {
    let mut stack = 0;
    CallLayout {
        parameters: place_all(parameters, &mut stack),
        results: place_all(results, &mut stack),
    }
}

/// What is passed on the stack, and then room to spill each parameter that is passed in registers.
pub(crate) fn go_argument_bytes(parameters: &[Type], results: &[Type]) -> u64 {
    let mut bytes = 0;
    let locations = place_all(parameters, &mut bytes);
    place_all(results, &mut bytes);
    let spilled =
        parameters.iter().zip(locations).filter(|(_, at)| matches!(at, Location::Pieces(_)));
    let add = |bytes: u64, ty: &Type| {
        bytes.next_multiple_of(ty.alignment()) + ty.size.unwrap_or(0).min(1 << 32)
    };
    spilled.map(|(ty, _)| ty).fold(bytes, add).next_multiple_of(8)
}

impl Code {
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
}
