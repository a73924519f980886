//! What an instruction does with symbolic bytes. One that computes makes its results unknown.

use iced_x86::{Instruction, Mnemonic, OpKind, Register as Named};

use super::super::code::writes;
use super::{Address, Base, Byte, Provenance, Register, VECTOR, WORD, as_address};

const X87_BYTES: usize = 10;

/// The register that holds `named`, and the byte at which that starts in it.
fn part_of(named: Named) -> Option<(Register, usize)> {
    let is_high = matches!(named, Named::AH | Named::BH | Named::CH | Named::DH);
    match named.is_vector_register() {
        true => Some((Register(Register::XMM0.0 + named.number() as u16), 0)),
        false => Some((Register::of(named)?, usize::from(is_high))),
    }
}

fn address_bytes(address: Option<Address>) -> Vec<Byte> {
    address.map_or(Byte::Unknown, |address| Byte::Address(address, 0)).and_following(WORD)
}

fn resized(mut bytes: Vec<Byte>, size: usize, fill: Byte) -> Vec<Byte> {
    bytes.resize(size, fill);
    bytes
}

impl Provenance<'_> {
    fn pointer_in(&self, named: Named, added: i64) -> Option<Address> {
        let (register, _) = part_of(named).filter(|_| named.is_gpr64())?;
        let (base, offset) = as_address(&self.registers.read(register))?;
        Some((base, offset.wrapping_add(added)))
    }

    fn memory_operand(&self, instruction: &Instruction) -> Option<Address> {
        let is_plain =
            instruction.memory_index() == Named::None && !instruction.has_segment_prefix();
        let added = instruction.memory_displacement64() as i64;
        self.pointer_in(instruction.memory_base(), added).filter(|_| is_plain)
    }

    fn read_register(&self, named: Named) -> Vec<Byte> {
        let bytes = part_of(named).map(|(own, start)| self.registers.read(own).split_off(start));
        resized(bytes.unwrap_or_default(), named.size(), Byte::Unknown)
    }

    fn read(&self, instruction: &Instruction, operand: u32) -> Vec<Byte> {
        let size = instruction.memory_size().size();
        match instruction.op_kind(operand) {
            OpKind::Register => self.read_register(instruction.op_register(operand)),
            OpKind::Memory if let Some(address) = self.memory_operand(instruction) => {
                Self::load(&self.memory, address, size)
            }
            _ => vec![Byte::Unknown; size.max(1)],
        }
    }

    fn write_register(&mut self, named: Named, bytes: Vec<Byte>) {
        let Some((register, start)) = part_of(named) else { return };
        let mut bytes = resized(bytes, named.size().min(VECTOR), Byte::Unknown);
        if named.is_gpr32() {
            bytes.resize(WORD, Byte::Zero);
        }
        let mut all = self.registers.read(register);
        all[start..start + bytes.len()].copy_from_slice(&bytes);
        self.registers.0.insert(register, all);
    }

    fn store(&mut self, address: Option<Address>, bytes: &[Byte], is_push: bool) {
        let Some((base, start)) = address else { return };
        for (index, byte) in bytes.iter().enumerate() {
            let address = (base, start.wrapping_add(index as i64));
            self.memory.insert(address, *byte);
            // What the caller put in memory was there first. A push may only make room.
            let is_callers =
                !matches!(base, Base::Aligned(_) | Base::Cfa) || (base == Base::Cfa && start >= 0);
            if !is_push && (!is_callers || matches!(byte, Byte::Register(..)) && base == Base::Cfa)
            {
                self.first_stored.entry(address).or_insert(*byte);
            }
        }
    }

    /// Writes the first operand.
    fn write(&mut self, instruction: &Instruction, bytes: Vec<Byte>) {
        match instruction.op0_kind() {
            OpKind::Register => self.write_register(instruction.op0_register(), bytes),
            _ => {
                let bytes = resized(bytes, instruction.memory_size().size(), Byte::Unknown);
                self.store(self.memory_operand(instruction), &bytes, false);
            }
        }
    }

    fn move_stack(&mut self, bytes: i64) -> Option<Address> {
        let top = self.pointer_in(Named::RSP, bytes);
        self.write_register(Named::RSP, address_bytes(top));
        top
    }

    /// What the instruction writes to its first operand, if it only moves whole bytes.
    fn moved(&self, instruction: &Instruction) -> Option<Vec<Byte>> {
        use Mnemonic::*;
        let operand =
            |index| (index < instruction.op_count()).then(|| self.read(instruction, index));
        let (old, target) = (operand(0)?, instruction.op0_register());
        let low = |count: usize| Some(operand(1)?.get(..count)?.to_vec());
        let over_old =
            |bytes: Vec<Byte>| Some([&bytes, old.get(bytes.len()..).unwrap_or(&[])].concat());
        let constant = instruction.try_immediate(instruction.op_count().checked_sub(1)?).ok();
        let whole_bytes = constant.filter(|bits| bits % 8 == 0).map(|bits| bits as usize / 8);
        let lane = |size: usize| {
            let bytes = operand(1)?.chunks(size).nth(constant? as usize)?.to_vec();
            Some(resized(bytes, old.len(), Byte::Zero))
        };
        Some(match instruction.mnemonic() {
            Mov | Movaps | Movups | Movapd | Movupd | Movdqa | Movdqu | Movsx | Movsxd => {
                operand(1)?
            }
            Vmovaps | Vmovups | Vmovapd | Vmovupd | Vmovdqa | Vmovdqu => operand(1)?,
            Movzx => resized(operand(1)?, old.len(), Byte::Zero),
            Movd | Vmovd => low(4)?,
            Movq | Vmovq => low(8)?,
            Movss => over_old(low(4)?)?,
            Movsd | Movlps | Movlpd if !instruction.is_string_instruction() => over_old(low(8)?)?,
            Movhps | Movhpd if target == Named::None => operand(1)?.get(WORD..)?.to_vec(),
            Movhps | Movhpd | Movlhps | Punpcklqdq | Unpcklpd => {
                [old.get(..WORD)?, &low(8)?].concat()
            }
            Pextrb => lane(1)?,
            Pextrw => lane(2)?,
            Pextrd => lane(4)?,
            Pextrq => lane(8)?,
            Lea if target.is_gpr64() => address_bytes(self.memory_operand(instruction)),
            Add | Sub if let Some(added) = constant.filter(|_| target.is_gpr64()) => {
                let added =
                    if instruction.mnemonic() == Add { added } else { added.wrapping_neg() };
                address_bytes(self.pointer_in(target, added as i64))
            }
            And if target == Named::RSP => {
                address_bytes(Some((Base::Aligned(instruction.ip()), 0)))
            }
            // A `bool` is masked to its lowest bit.
            And => (old.iter().zip(constant?.to_le_bytes()))
                .map(|(byte, mask)| match mask {
                    0 => Byte::Zero,
                    0xff => *byte,
                    1 if constant == Some(1) => *byte,
                    _ => Byte::Unknown,
                })
                .collect(),
            Or if constant.is_none() => (old.iter().zip(operand(1)?))
                .map(|pair| match pair {
                    (Byte::Zero, only) | (&only, Byte::Zero) => only,
                    _ => Byte::Unknown,
                })
                .collect(),
            Xor if target != Named::None && target == instruction.op1_register() => {
                vec![Byte::Zero; old.len()]
            }
            Shl => [&vec![Byte::Zero; whole_bytes?.min(WORD)], &old[..]].concat(),
            Shr => resized(old.get(whole_bytes?..)?.to_vec(), old.len(), Byte::Zero),
            Sar => old.get(whole_bytes?..)?.to_vec(),
            _ => return None,
        })
    }

    pub(super) fn execute(&mut self, instruction: &Instruction) {
        let is_extended = instruction.op0_kind() == OpKind::Memory
            && instruction.memory_size().size() == X87_BYTES;
        match instruction.mnemonic() {
            Mnemonic::Push => {
                let bytes = resized(self.read(instruction, 0), WORD, Byte::Unknown);
                let top = self.move_stack(-(WORD as i64));
                self.store(top, &bytes, true);
            }
            Mnemonic::Pop => {
                self.move_stack(WORD as i64);
                self.write(instruction, Vec::new());
            }
            Mnemonic::Fld if is_extended => self.floats.push(self.read(instruction, 0)),
            Mnemonic::Fstp if is_extended => {
                let bytes = self.floats.pop().unwrap_or_default();
                self.write(instruction, bytes);
            }
            _ if let Some(bytes) = self.moved(instruction) => self.write(instruction, bytes),
            _ => self.forget_results(instruction),
        }
    }

    fn forget_results(&mut self, instruction: &Instruction) {
        let info = self.info.info(instruction);
        let stores = info.used_memory().iter().any(|used| writes(used.access()));
        let written = info.used_registers().iter().filter(|used| writes(used.access()));
        let written: Vec<Named> = written.map(|used| used.register()).collect();
        if stores {
            let unknown = vec![Byte::Unknown; instruction.memory_size().size()];
            self.store(self.memory_operand(instruction), &unknown, false);
        }
        let x87 = instruction.fpu_stack_increment_info();
        if x87.writes_top() || written.iter().any(|named| named.is_st()) {
            self.floats.clear();
        }
        written.into_iter().for_each(|named| self.write_register(named, Vec::new()));
    }
}
