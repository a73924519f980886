//! Where each byte of a function's registers and frame was when the function was entered.
//!
//! The first instructions are run on symbols. They mostly move arguments about, so this tells how a
//! parameter was passed without any knowledge of the calling convention.

mod execute;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, Register as Named};

use super::Register;
use super::code::Code;
use crate::{Location, LocationExpr, Operator, Piece, Storage, Unavailable};

const MAX_STEPS: usize = 1000;
const WORD: usize = 8;
const VECTOR: usize = 16;
/// Those of every convention: the integer registers, and then `xmm0` to `xmm7`.
const ARGUMENT_REGISTERS: [u16; 14] = [1, 2, 4, 5, 8, 9, 17, 18, 19, 20, 21, 22, 23, 24];

/// What an address is counted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Base {
    Cfa,
    /// The stack pointer, as the instruction at this address aligned it.
    Aligned(u64),
    /// A pointer that was passed in a register.
    Register(Register),
    /// A pointer that was passed at this offset from the canonical frame address.
    Stack(i64),
}

type Address = (Base, i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Byte {
    Unknown,
    Zero,
    /// This byte of an argument register at entry.
    Register(Register, u8),
    /// What was at this address at entry.
    Memory(Address),
    /// This byte of an address that was worked out.
    Address(Address, u8),
}

impl Byte {
    pub fn is_passed(self) -> bool {
        matches!(self, Byte::Register(..) | Byte::Memory(_))
    }

    /// The lowest byte of the pointer that it was reached through, if it was.
    pub fn pointer(self) -> Option<Byte> {
        match self {
            Byte::Memory((Base::Register(register), _)) => Some(Byte::Register(register, 0)),
            Byte::Memory((Base::Stack(offset), _)) => Some(Byte::Memory((Base::Cfa, offset))),
            _ => None,
        }
    }

    fn plus(self, count: usize) -> Byte {
        match self {
            Byte::Register(register, at) => Byte::Register(register, at.wrapping_add(count as u8)),
            Byte::Memory((base, at)) => Byte::Memory((base, at.wrapping_add(count as i64))),
            Byte::Address(address, at) => Byte::Address(address, at.wrapping_add(count as u8)),
            other => other,
        }
    }

    fn and_following(self, count: usize) -> Vec<Byte> {
        (0..count).map(|index| self.plus(index)).collect()
    }
}

fn as_address(bytes: &[Byte]) -> Option<Address> {
    let first =
        *bytes.first().filter(|first| bytes.get(..WORD) == Some(&first.and_following(WORD)))?;
    match first {
        Byte::Address(address, 0) => Some(address),
        Byte::Register(register, 0) => Some((Base::Register(register), 0)),
        Byte::Memory((Base::Cfa, offset)) => Some((Base::Stack(offset), 0)),
        _ => None,
    }
}

/// The location, at entry, of an object that is made of these bytes.
pub(crate) fn location_of(bytes: &[Byte]) -> Location {
    let storage = |first: Byte| match first {
        Byte::Register(register, _) if !register.is_readable() => {
            (Storage::Unavailable(Unavailable::InRegister(register)), 0)
        }
        Byte::Register(register, at) => (Storage::Value(LocationExpr::Register(register)), at),
        Byte::Memory((base, offset)) => {
            let start = match base {
                Base::Register(register) => LocationExpr::Register(register),
                Base::Stack(slot) => LocationExpr::Cfa.offset(slot).load(8),
                Base::Cfa | Base::Aligned(_) => LocationExpr::Cfa,
            };
            (Storage::Memory(start.offset(offset)), 0)
        }
        _ => (Storage::Unavailable(Unavailable::OptimizedOut), 0),
    };
    let piece = |run: &[Byte]| {
        let (storage, skipped) = storage(run[0]);
        Piece { storage, bit_offset: u64::from(skipped) * 8, bits: run.len() as u64 * 8 }
    };
    let pieces: Vec<Piece> = bytes.chunk_by(|a, b| a.plus(1) == *b).map(piece).collect();
    match &pieces[..] {
        [only] if only.bit_offset == 0 => Location::Whole(only.storage.clone()),
        _ => Location::Pieces(pieces),
    }
}

#[derive(Clone)]
struct Registers(HashMap<Register, Vec<Byte>>);

/// A run of a function from its entry to its first branch.
pub(crate) struct Provenance<'a> {
    code: &'a Code,
    info: InstructionInfoFactory,
    /// The next instruction.
    pub address: u64,
    steps: usize,
    registers: Registers,
    /// The x87's stack, of which only `long double` copies are followed.
    floats: Vec<Vec<Byte>>,
    memory: HashMap<Address, Byte>,
    first_stored: HashMap<Address, Byte>,
    /// The registers once the frame was set up, and the instruction that was next then.
    settled: Option<(Registers, u64)>,
}

impl Registers {
    fn read(&self, register: Register) -> Vec<Byte> {
        self.0.get(&register).cloned().unwrap_or(vec![Byte::Unknown; VECTOR])
    }
}

impl<'a> Provenance<'a> {
    pub fn new(code: &'a Code) -> Self {
        let passed = |own| (Register(own), Byte::Register(Register(own), 0).and_following(VECTOR));
        let mut registers: HashMap<_, _> = ARGUMENT_REGISTERS.into_iter().map(passed).collect();
        let stack = Byte::Address((Base::Cfa, -(WORD as i64)), 0);
        registers.insert(Register::STACK_POINTER, stack.and_following(VECTOR));
        Provenance {
            code,
            info: InstructionInfoFactory::new(),
            address: code.entry,
            steps: 0,
            registers: Registers(registers),
            floats: Vec::new(),
            memory: HashMap::new(),
            first_stored: HashMap::new(),
            settled: None,
        }
    }

    /// Runs one instruction, unless the run is over.
    pub fn step(&mut self) -> bool {
        let Some((instruction, _)) = self.code.instructions.get(&self.address) else {
            return false;
        };
        match instruction.flow_control() {
            _ if self.steps == MAX_STEPS => return false,
            FlowControl::Next => self.execute(instruction),
            FlowControl::Call | FlowControl::IndirectCall => {
                self.settle();
                self.floats.clear();
                self.registers
                    .0
                    .retain(|own, _| own.is_callee_saved() || *own == Register::STACK_POINTER);
            }
            _ => return false,
        }
        (self.address, self.steps) = (instruction.next_ip(), self.steps + 1);
        true
    }

    /// Takes the frame to be set up, unless it was earlier.
    pub fn settle(&mut self) {
        self.settled.get_or_insert_with(|| (self.registers.clone(), self.address));
    }

    /// What was at an address, given what has been stored.
    fn load(stored: &HashMap<Address, Byte>, (base, start): Address, size: usize) -> Vec<Byte> {
        let byte = |address @ (base, offset): Address| match (stored.get(&address), base) {
            (Some(byte), _) => *byte,
            (None, Base::Aligned(_)) => Byte::Unknown,
            (None, Base::Cfa) if offset < 0 => Byte::Unknown,
            (None, _) => Byte::Memory(address),
        };
        (0..size as i64).map(|index| byte((base, start.wrapping_add(index)))).collect()
    }

    fn evaluate(
        expr: &LocationExpr,
        registers: &Registers,
        stored: &HashMap<Address, Byte>,
    ) -> Option<Vec<Byte>> {
        let address = |inner| as_address(&Self::evaluate(inner, registers, stored)?);
        Some(match expr {
            LocationExpr::Register(register)
            | LocationExpr::Unavailable(Unavailable::InRegister(register)) => {
                registers.read(*register)
            }
            LocationExpr::EntryRegister(register) => {
                Byte::Register(*register, 0).and_following(WORD)
            }
            LocationExpr::Cfa => Byte::Address((Base::Cfa, 0), 0).and_following(WORD),
            LocationExpr::Load { address: from, size } => {
                Self::load(stored, address(from)?, (*size).into())
            }
            LocationExpr::Extend { value, bits, signed: false } if bits % 8 == 0 => {
                let low = Self::evaluate(value, registers, stored)?;
                low.get(..usize::from(bits / 8))?.to_vec()
            }
            LocationExpr::Binary(Operator::ShiftRight { .. }, value, distance)
                if let LocationExpr::Const(bits @ ..64) = **distance
                    && bits % 8 == 0 =>
            {
                let all = Self::evaluate(value, registers, stored)?;
                all.get(bits as usize / 8..all.len().min(WORD))?.to_vec()
            }
            LocationExpr::Binary(Operator::Add, from, added) => {
                let (LocationExpr::Const(added), (base, offset)) = (&**added, address(from)?)
                else {
                    return None;
                };
                Byte::Address((base, offset.wrapping_add(*added as i64)), 0).and_following(WORD)
            }
            _ => return None,
        })
    }

    fn bytes(
        location: &Location,
        size: usize,
        registers: &Registers,
        stored: &HashMap<Address, Byte>,
    ) -> Option<Vec<Byte>> {
        let read = |storage: &Storage, skipped: usize, count: usize| {
            let mut bytes = match storage {
                Storage::Value(expr) => Self::evaluate(expr, registers, stored)?,
                Storage::Memory(expr) => {
                    let address = as_address(&Self::evaluate(expr, registers, stored)?)?;
                    Self::load(stored, address, skipped + count)
                }
                Storage::Unavailable(Unavailable::InRegister(own)) => registers.read(*own),
                Storage::Unavailable(_) => Vec::new(),
                Storage::Bytes(_) | Storage::ImplicitPointer { .. } => return None,
            };
            if matches!(storage, Storage::Value(LocationExpr::Register(_))) {
                bytes.truncate(WORD);
            }
            bytes.resize(skipped + count, Byte::Unknown);
            Some(bytes.split_off(skipped))
        };
        let pieces = match location {
            Location::Whole(storage) => return read(storage, 0, size),
            Location::Pieces(pieces) => pieces,
        };
        let mut all = Vec::new();
        for piece in pieces {
            if piece.bits % 8 != 0 || piece.bit_offset % 8 != 0 || piece.bit_offset > 128 {
                return None;
            }
            let count = (piece.bits / 8).min((size - all.len()) as u64) as usize;
            all.extend(read(&piece.storage, piece.bit_offset as usize / 8, count)?);
        }
        all.resize(size, Byte::Unknown);
        Some(all)
    }

    /// The bytes that are at `location` now; `None` if it is computed.
    pub fn bytes_now(&self, location: &Location, size: usize) -> Option<Vec<Byte>> {
        Self::bytes(location, size, &self.registers, &self.memory)
    }

    /// The bytes that were first put in a slot of the frame, once the run is over.
    pub fn first_bytes(&self, slot: &Location, size: usize) -> Option<Vec<Byte>> {
        let (registers, next) = self.settled.as_ref()?;
        // A function may leave its frame until it knows that it needs one.
        let depth = as_address(&registers.read(Register::STACK_POINTER));
        let is_bare = depth == Some((Base::Cfa, -(WORD as i64)));
        let allocates = |(own, _): &(Instruction, _)| match own.mnemonic() {
            Mnemonic::Sub if own.op0_register() == Named::RSP => {
                is_bare || own.try_immediate(1).is_ok_and(|bytes| bytes > WORD as u64)
            }
            mnemonic => mnemonic == Mnemonic::Push && is_bare,
        };
        let mut rest = self.code.instructions.iter();
        let is_pending = slot
            .mentions(&mut |own| *own == LocationExpr::Register(Register::STACK_POINTER))
            && rest.any(|(at, own)| !(self.code.entry..*next).contains(at) && allocates(own));
        Self::bytes(slot, size, registers, &self.first_stored).filter(|_| !is_pending)
    }
}
