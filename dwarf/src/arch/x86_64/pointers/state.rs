//! What is known of the registers and the frame before one instruction, and what it makes of that.

use std::collections::BTreeMap;
use std::sync::Arc;

use iced_x86::{
    ConditionCode, Instruction, InstructionInfoFactory, Mnemonic, OpKind, Register as Named,
};

use crate::arch::x86_64::Register;
use crate::arch::x86_64::code::writes;

const WORD: i64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Zero,
    /// The load bias.
    File,
    /// What a register held when the function was entered.
    Entry(Register),
    /// What the instruction at this address last gave.
    Made(u64),
    /// Some entry of the jump table at this address.
    Table(u64),
}

/// A number that is not known, but for its distance from an origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Pointer {
    pub(super) origin: Origin,
    pub(super) offset: i64,
}

impl Pointer {
    pub(super) fn new(origin: Origin, offset: u64) -> Pointer {
        Pointer { origin, offset: offset as i64 }
    }

    pub(super) fn at_entry(register: Register) -> Pointer {
        Pointer::new(Origin::Entry(register), 0)
    }

    pub fn plus(self, bytes: i64) -> Pointer {
        Pointer { offset: self.offset.wrapping_add(bytes), ..self }
    }

    /// How far past `other` this is, if they have one origin.
    pub fn minus(self, other: Pointer) -> Option<i64> {
        (self.origin == other.origin).then(|| self.offset.wrapping_sub(other.offset))
    }

    pub fn number(self) -> Option<u64> {
        (self.origin == Origin::Zero).then_some(self.offset as u64)
    }

    fn sum(self, other: Pointer) -> Option<Pointer> {
        match (self.origin, other.origin) {
            (_, Origin::Zero) | (Origin::Table(_), Origin::File) => Some(self.plus(other.offset)),
            (Origin::Zero, _) | (Origin::File, Origin::Table(_)) => Some(other.plus(self.offset)),
            _ => None,
        }
    }
}

fn low_bytes(value: u64, size: usize) -> u64 {
    if size >= 8 { value } else { value & ((1 << (8 * size)) - 1) }
}

fn sign_extended(value: u64, size: usize) -> i64 {
    let spare = 64 - 8 * size.clamp(1, 8);
    (value << spare) as i64 >> spare
}

fn operand_size(instruction: &Instruction, operand: u32) -> usize {
    match instruction.op_kind(operand) {
        OpKind::Register => instruction.op_register(operand).size(),
        _ => instruction.memory_size().size(),
    }
}

#[derive(Clone, PartialEq)]
pub(super) struct State {
    pub registers: [Option<Pointer>; 16],
    /// What is stored in the frame, by address, and its size.
    pub slots: Arc<BTreeMap<Pointer, (Pointer, usize)>>,
    /// The two numbers that the flags compare, and their size.
    compared: Option<(u64, u64, usize)>,
    /// In a trial, the byte that the next load gives. Only a trial keeps numbers in the frame.
    supposed: Option<Option<u8>>,
}

impl State {
    pub fn at_entry() -> State {
        State {
            registers: std::array::from_fn(|n| Some(Pointer::at_entry(Register(n as u16)))),
            slots: Arc::default(),
            compared: None,
            supposed: None,
        }
    }

    pub fn supposing(&self, byte: u8) -> State {
        State { supposed: Some(Some(byte)), ..self.clone() }
    }

    /// Keeps what `other` also has, and says whether that lost anything.
    pub fn meet(&mut self, other: &State) -> bool {
        let before = self.clone();
        for (own, theirs) in self.registers.iter_mut().zip(other.registers) {
            *own = own.filter(|own| Some(*own) == theirs);
        }
        self.compared = self.compared.filter(|own| Some(*own) == other.compared);
        if self.slots != other.slots {
            Arc::make_mut(&mut self.slots).retain(|at, own| other.slots.get(at) == Some(own));
        }
        *self != before
    }

    pub fn stack_pointer(&self) -> Option<Pointer> {
        self.registers[Register::STACK_POINTER.0 as usize]
    }

    fn register(&self, name: Named) -> Option<Pointer> {
        let is_high = matches!(name, Named::AH | Named::BH | Named::CH | Named::DH);
        let whole = self.registers[Register::of(name).filter(|_| !is_high)?.0 as usize]?;
        match name.size() {
            8 => Some(whole),
            size => Some(Pointer::new(Origin::Zero, low_bytes(whole.number()?, size))),
        }
    }

    /// The address of the memory operand, without its index.
    fn base(&self, instruction: &Instruction) -> Option<Pointer> {
        let displacement = instruction.memory_displacement64();
        match instruction.memory_base() {
            _ if matches!(instruction.memory_segment(), Named::FS | Named::GS) => None,
            Named::RIP => Some(Pointer::new(Origin::File, displacement)),
            Named::None => Some(Pointer::new(Origin::Zero, displacement)),
            base => Some(self.register(base)?.plus(displacement as i64)),
        }
    }

    pub fn address(&self, instruction: &Instruction) -> Option<Pointer> {
        let index = match instruction.memory_index() {
            Named::None => 0,
            index => self.register(index)?.number()?,
        };
        let scale = u64::from(instruction.memory_index_scale());
        Some(self.base(instruction)?.plus(index.wrapping_mul(scale) as i64))
    }

    /// The address of the table that the instruction indexes, if it is in the file.
    pub fn table(&self, instruction: &Instruction) -> Option<u64> {
        let base = self.base(instruction).filter(|_| instruction.memory_index() != Named::None)?;
        matches!(base.origin, Origin::File | Origin::Zero).then_some(base.offset as u64)
    }

    pub fn operand(&self, instruction: &Instruction, operand: u32) -> Option<Pointer> {
        match instruction.op_kind(operand) {
            OpKind::Register => self.register(instruction.op_register(operand)),
            OpKind::Memory if let Some(Some(byte)) = self.supposed => {
                Some(Pointer::new(Origin::Zero, byte.into()))
            }
            OpKind::Memory => {
                let (value, size) = *self.slots.get(&self.address(instruction)?)?;
                match instruction.memory_size().size() {
                    wanted if wanted == size => Some(value),
                    wanted if wanted < size => {
                        Some(Pointer::new(Origin::Zero, low_bytes(value.number()?, wanted)))
                    }
                    _ => None,
                }
            }
            _ => {
                let value = instruction.try_immediate(operand).ok()?;
                Some(Pointer::new(Origin::Zero, low_bytes(value, operand_size(instruction, 0))))
            }
        }
    }

    /// What the instruction puts in its first operand.
    fn result(&self, instruction: &Instruction) -> Option<Pointer> {
        let operand = |number| self.operand(instruction, number);
        let number = |value| Pointer::new(Origin::Zero, value);
        let is_twice = || {
            instruction.op1_kind() == OpKind::Register
                && instruction.op0_register() == instruction.op1_register()
        };
        let value = match instruction.mnemonic() {
            Mnemonic::Mov | Mnemonic::Movzx => operand(1)?,
            Mnemonic::Lea => self.address(instruction)?,
            Mnemonic::Movsxd => Pointer::new(Origin::Table(self.table(instruction)?), 0),
            Mnemonic::Xor if is_twice() => number(0),
            Mnemonic::Add => operand(0)?.sum(operand(1)?)?,
            Mnemonic::Sub => operand(0)?.plus((operand(1)?.number()? as i64).wrapping_neg()),
            Mnemonic::And => number(operand(0)?.number()? & operand(1)?.number()?),
            Mnemonic::Inc => operand(0)?.plus(1),
            Mnemonic::Dec => operand(0)?.plus(-1),
            _ => return None,
        };
        match operand_size(instruction, 0) {
            8 => Some(value),
            size => Some(number(low_bytes(value.number()?, size))),
        }
    }

    fn comparison(&self, instruction: &Instruction) -> Option<(u64, u64, usize)> {
        let operand = |number| self.operand(instruction, number)?.number();
        let (left, right) = match instruction.mnemonic() {
            Mnemonic::Cmp | Mnemonic::Sub => (operand(0)?, operand(1)?),
            Mnemonic::Test | Mnemonic::And => (operand(0)? & operand(1)?, 0),
            _ => return None,
        };
        Some((left, right, operand_size(instruction, 0)))
    }

    /// Whether a conditional jump is taken, if the flags are known.
    pub fn decides(&self, condition: ConditionCode) -> Option<bool> {
        use ConditionCode as C;
        let (left, right, size) = self.compared?;
        let signed = sign_extended(left, size).cmp(&sign_extended(right, size));
        Some(match condition {
            C::e => left == right,
            C::ne => left != right,
            C::b => left < right,
            C::ae => left >= right,
            C::be => left <= right,
            C::a => left > right,
            C::l => signed.is_lt(),
            C::ge => signed.is_ge(),
            C::le => signed.is_le(),
            C::g => signed.is_gt(),
            _ => return None,
        })
    }

    fn store(&mut self, at: Pointer, size: usize, value: Option<Pointer>) {
        let covered = at.plus(1 - WORD)..at.plus(size as i64);
        let overlaps =
            |slot: &Pointer, length: usize| covered.contains(slot) && slot.plus(length as i64) > at;
        if self.slots.iter().any(|(slot, (_, length))| overlaps(slot, *length)) {
            Arc::make_mut(&mut self.slots).retain(|slot, (_, length)| !overlaps(slot, *length));
        }
        let is_kept = |value: &Pointer| match value.origin {
            Origin::Entry(register) => !register.is_callee_saved(),
            Origin::Zero => self.supposed.is_some(),
            _ => false,
        };
        let is_in_frame = self.stack_pointer().is_some_and(|top| top.origin == at.origin);
        if let Some(value) = value.filter(|own| is_in_frame && is_kept(own)) {
            Arc::make_mut(&mut self.slots).insert(at, (value, size));
        }
    }

    pub fn execute(&mut self, instruction: &Instruction, factory: &mut InstructionInfoFactory) {
        if instruction.mnemonic() == Mnemonic::Call {
            let is_kept = |own: Register| own.is_callee_saved() || own == Register::STACK_POINTER;
            for (number, held) in (0..).zip(&mut self.registers) {
                *held = held.filter(|_| is_kept(Register(number)));
            }
            return self.compared = None;
        }
        let (result, top) = (self.result(instruction), self.stack_pointer());
        if instruction.rflags_modified() != 0 {
            self.compared = self.comparison(instruction);
        }
        let info = factory.info(instruction);
        let writes_first = instruction.op_count() > 0 && writes(info.op0_access());
        let names_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
        if let Some(at) = self.address(instruction).filter(|_| names_memory) {
            if instruction.mnemonic() == Mnemonic::Lea {
                // Whoever is given a slot's address may change it.
                self.store(at, 1, None);
            } else if info.used_memory().iter().any(|memory| writes(memory.access())) {
                self.store(at, instruction.memory_size().size(), result);
            }
        }
        for used in info.used_registers().iter().filter(|used| writes(used.access())) {
            if let Some(register) = Register::of(used.register()) {
                self.registers[register.0 as usize] = None;
            }
        }
        let target = instruction.op0_register();
        if let Some(register) = Register::of(target).filter(|_| writes_first) {
            let made = Pointer::new(Origin::Made(instruction.ip()), 0);
            self.registers[register.0 as usize] = match target.size() {
                8 => result.or(Some(made)),
                4 => result,
                // The rest of the register stays, which a trial does not go on to read.
                _ => result.filter(|_| self.supposed.is_some()),
            };
        }
        if matches!(instruction.mnemonic(), Mnemonic::Push | Mnemonic::Pop) {
            let moved = top.map(|top| top.plus(instruction.stack_pointer_increment().into()));
            self.registers[Register::STACK_POINTER.0 as usize] = moved;
            top.min(moved).into_iter().for_each(|at| self.store(at, WORD as usize, None));
        }
        self.supposed = self.supposed.map(|_| None);
    }
}
