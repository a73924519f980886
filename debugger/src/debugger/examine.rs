//! Memory, unit by unit.

use nsdb_commands::{ExamineFormat, ExamineStyle, Phrase, Radix};
use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::Text;
use nsdb_ebpf::{Fault, Interpreter, Machine, Outcome};

use super::Debugger;
use super::evaluate::Reader;
use crate::arch::LONGEST_INSTRUCTION;
use crate::engine::Frame;
use crate::model::{
    Contents, Error, Extent, Memory, Pointee, Result, Source, Unavailable, Unit, Value,
};
use crate::value::Scalar;

const MAX_UNITS: u64 = 1 << 16;

struct Examiner<'a> {
    machine: &'a dyn Machine,
    reader: &'a Reader<'a>,
    format: ExamineFormat,
    string_size: usize,
}

impl Examiner<'_> {
    fn word(&self, address: u64, size: u64) -> Outcome<u128> {
        let mut bytes = [0; 16];
        self.machine.read(address, &mut bytes[..size.min(16) as usize])?;
        Ok(u128::from_le_bytes(bytes))
    }

    fn scalar(&self, address: u64, ty: Type) -> Outcome<(Value, u64)> {
        let scalar = Scalar::of(&ty).ok_or(Fault::NotCaptured)?;
        let size = scalar.size().into();
        Ok((scalar.decode(self.word(address, size)?), size))
    }

    fn text(&self, address: u64) -> Outcome<(Value, u64)> {
        let (text, mut bytes) =
            (Text::Terminated { address: address.into(), capacity: None }, Vec::new());
        Interpreter::new(self.machine).read_text(&text, self.string_size, &mut bytes)?;
        let (extent, size) = match bytes.len() == self.string_size {
            true => (Extent::Cut(None), bytes.len()),
            false => (Extent::Whole, bytes.len() + 1),
        };
        Ok((Value::Text { bytes, extent, address: None }, size as u64))
    }

    fn instruction(&self, address: u64) -> Outcome<Unit> {
        let mut bytes = [0; LONGEST_INSTRUCTION];
        let count = match self.machine.read(address, &mut bytes) {
            Ok(()) => bytes.len(),
            Err(_) => self.machine.read_some(address, &mut bytes)?,
        };
        let (size, text) =
            nsdb_dwarf::arch::disassemble(&bytes[..count], address).unwrap_or((1, "(bad)".into()));
        Ok(Unit { address, size: size as u64, contents: Contents::Instruction(text) })
    }

    fn unit(&self, address: u64) -> Outcome<Unit> {
        let (value, size) = match self.format.style {
            ExamineStyle::Instruction => return self.instruction(address),
            ExamineStyle::Radix(Radix::Text) => self.text(address)?,
            ExamineStyle::Radix(Radix::Address) => {
                let address = self.word(address, 8)? as u64;
                let target =
                    self.reader.symbol_name(address).map_or(Pointee::NotFollowed, Pointee::Symbol);
                (Value::Pointer { address, target }, 8)
            }
            ExamineStyle::Float if self.format.unit == Some(4) => {
                self.scalar(address, Type::float(4))?
            }
            ExamineStyle::Float => self.scalar(address, Type::float(8))?,
            ExamineStyle::Radix(Radix::Char) => self.scalar(address, Type::char())?,
            ExamineStyle::Radix(_) => {
                self.scalar(address, Type::integer(self.format.unit.unwrap_or(4), true))?
            }
        };
        Ok(Unit { address, size, contents: Contents::Value(value) })
    }

    fn read(&self, start: u64) -> Memory {
        let source = if let Reader::Hit(_) = self.reader { Source::Hit } else { Source::Live };
        let (mut memory, mut address) =
            (Memory { address: start, units: Vec::new(), fault: None, source }, start);
        while memory.fault.is_none() && (memory.units.len() as u64) < self.format.count {
            match self.unit(address) {
                Ok(unit) => {
                    address = address.wrapping_add(unit.size);
                    memory.units.push(unit);
                }
                Err(fault) => memory.fault = Some(Unavailable::of(fault)),
            }
        }
        memory
    }
}

impl Debugger {
    /// The memory at an address: from the frame's hit if that captured it, and otherwise live.
    pub fn examine(
        &self,
        format: ExamineFormat,
        phrase: &Phrase,
        frame: Option<Frame>,
    ) -> Result<Memory> {
        if format.count > MAX_UNITS {
            return Err(Error::other(format!("`x` shows {MAX_UNITS} units at most")));
        }
        let string_size = self.settings.string_size as usize;
        let (memory, reader) =
            self.with_operand(phrase, frame, |lowerer, operand, machine, reader| {
                let address = match operand.address().filter(|_| operand.ty.composite().is_some()) {
                    Some(address) => address,
                    None => lowerer.scalar_of(operand, phrase.expr.span)?.word(),
                };
                let examiner = Examiner { machine, reader, format, string_size };
                Ok(Interpreter::new(machine)
                    .evaluate(&address)
                    .map(|address| examiner.read(address)))
            })?;
        let memory = memory.map_err(|fault| match reader {
            Reader::Nothing => Error::NeedsProcess,
            _ => Error::other(format!("the address is unavailable: {fault}")),
        })?;
        let live = self
            .live()
            .filter(|_| memory.fault == Some(Unavailable::NotCaptured))
            .map(Reader::Live);
        Ok(match &live {
            Some(reader @ Reader::Live(machine)) => {
                Examiner { machine, reader, format, string_size }.read(memory.address)
            }
            _ => memory,
        })
    }

    /// `name` or `name+offset` for an address in the frame's process, or else in the live one.
    pub fn symbol_name(&self, address: u64, frame: Option<Frame>) -> Option<String> {
        frame.map(Reader::Hit).or_else(|| self.live().map(Reader::Live))?.symbol_name(address)
    }
}
