//! `x`: memory, unit by unit.

use anyhow::{Result, bail};
use nsdb_commands::{ExamineFormat, ExamineStyle, Phrase, Radix};
use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::Text;
use nsdb_ebpf::{Fault, Interpreter, Machine, Outcome};

use super::Session;
use super::print::Source;
use crate::output::{Style, plain_text, printable, value_text};
use crate::value::{Extent, Scalar, Value};

const MAX_UNITS: u64 = 1 << 16;
const LONGEST_INSTRUCTION: usize = 15;

/// One unit's text, and its size in bytes.
fn unit(
    machine: &dyn Machine,
    address: u64,
    format: ExamineFormat,
    string_size: usize,
    source: &Source,
) -> Outcome<(String, u64)> {
    let word = |size: u64| {
        let mut bytes = [0; 16];
        machine.read(address, &mut bytes[..size as usize]).map(|()| u128::from_le_bytes(bytes))
    };
    let scalar = |ty: Type| {
        Ok(Scalar::of(&ty).ok_or(Fault::NotCaptured)?.decode(word(ty.size.unwrap_or(1))?))
    };
    let size = format.unit.unwrap_or(4);
    Ok(match format.style {
        ExamineStyle::Radix(Radix::Text) => {
            let mut bytes = Vec::new();
            Interpreter::new(machine).read_text(
                &Text::Terminated { address: address.into(), capacity: None },
                string_size,
                &mut bytes,
            )?;
            let (extent, length) = if bytes.len() == string_size {
                (Extent::Cut(None), bytes.len())
            } else {
                (Extent::Whole, bytes.len() + 1)
            };
            (plain_text(&Value::Text { bytes, extent, address: None }), length as u64)
        }
        ExamineStyle::Instruction => {
            let mut bytes = [0; LONGEST_INSTRUCTION];
            let count = machine
                .read(address, &mut bytes)
                .map(|()| bytes.len())
                .or_else(|_| machine.read_some(address, &mut bytes))?;
            nsdb_dwarf::arch::disassemble(&bytes[..count], address)
                .map_or(("(bad)".into(), 1), |(length, text)| (text, length as u64))
        }
        ExamineStyle::Float => {
            let size = if format.unit == Some(4) { 4 } else { 8 };
            (plain_text(&scalar(Type::float(size))?), size)
        }
        ExamineStyle::Radix(Radix::Address) => {
            let target = word(8)? as u64;
            (format!("{target:#x}{}", symbol_suffix(source, target)), 8)
        }
        ExamineStyle::Radix(Radix::Char) => (plain_text(&scalar(Type::char())?), 1),
        ExamineStyle::Radix(Radix::Hex) => {
            (format!("{:#0width$x}", word(size)?, width = 2 + 2 * size as usize), size)
        }
        ExamineStyle::Radix(Radix::Binary) => {
            (format!("{:0width$b}", word(size)?, width = 8 * size as usize), size)
        }
        ExamineStyle::Radix(radix) => {
            (value_text(&scalar(Type::integer(size, true))?, Some(radix), &Style::CANONICAL), size)
        }
    })
}

fn symbol_suffix(source: &Source, address: u64) -> String {
    source.symbol_name(address).map(|name| format!(" <{}>", printable(&name))).unwrap_or_default()
}

/// The listing as far as it could be read, and what stopped it.
fn listing(
    machine: &dyn Machine,
    mut address: u64,
    format: ExamineFormat,
    string_size: usize,
    source: &Source,
) -> (String, Option<Fault>) {
    let mut text = String::new();
    for index in 0..format.count {
        let (shown, size) = match unit(machine, address, format, string_size, source) {
            Ok(unit) => unit,
            Err(fault) => return (text, Some(fault)),
        };
        let stands_alone =
            matches!(format.style, ExamineStyle::Instruction | ExamineStyle::Radix(Radix::Text));
        if stands_alone || index % (16 / size).min(8) == 0 {
            append!(
                text,
                "{}{address:#x}{}:",
                if index == 0 { "" } else { "\n" },
                symbol_suffix(source, address)
            );
        }
        text.extend(["\t", &shown]);
        address = address.wrapping_add(size);
    }
    (text, None)
}

impl Session {
    pub(super) fn examine(&mut self, format: ExamineFormat, phrase: &Phrase) -> Result<()> {
        if format.count > MAX_UNITS {
            bail!("`x` shows {MAX_UNITS} units at most");
        }
        let string_size = self.settings.string_size as usize;
        let ((address, mut shown), mut source) =
            self.evaluate(phrase, |lowerer, operand, machine, source| {
                let address = match operand.address().filter(|_| operand.ty.composite().is_some()) {
                    Some(address) => address,
                    None => lowerer.scalar_of(operand, phrase.expr.span)?.word(),
                };
                let address = Interpreter::new(machine).evaluate(&address);
                Ok((
                    address.clone(),
                    address
                        .map(|address| listing(machine, address, format, string_size, source))
                        .unwrap_or_default(),
                ))
            })?;
        let address = match (address, &source) {
            (Ok(address), _) => address,
            (Err(_), Source::Nothing) => bail!("this needs a process, and none is running"),
            (Err(fault), _) => bail!("the address is unavailable: {fault}"),
        };
        if let Some(live) = self.live().filter(|_| shown.1 == Some(Fault::NotCaptured)) {
            shown = listing(&live, address, format, string_size, &source);
            source = Source::Live(live);
        }
        let origin = if let Source::Hit(hit) = &source {
            format!("hit #{}", hit.report.seq)
        } else {
            "live".into()
        };
        match shown {
            (text, Some(fault)) if text.is_empty() => {
                bail!("the memory at {address:#x} is unavailable: {fault}")
            }
            (text, Some(fault)) => self.output.text(format!("{text}\n<{fault}>    ({origin})")),
            (text, None) => self.output.text(format!("{text}    ({origin})")),
        }
        Ok(())
    }
}
