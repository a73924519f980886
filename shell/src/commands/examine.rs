//! `x`.

use anyhow::{Result, bail};
use nsdb_commands::{ExamineFormat, ExamineStyle, Phrase, Radix};
use nsdb_debugger::model::{Contents, Source, Unit};

use crate::output::{Style, printable, value_text};
use crate::session::Session;

fn unit_text(unit: &Unit, style: ExamineStyle, symbol: &dyn Fn(u64) -> String) -> String {
    let value = match &unit.contents {
        Contents::Instruction(text) => return text.clone(),
        Contents::Value(value) => value,
    };
    let (bits, size) = (value.integer().map_or(0, |number| number.unsigned()), unit.size as usize);
    match style {
        ExamineStyle::Radix(Radix::Address) => format!("{bits:#x}{}", symbol(bits as u64)),
        ExamineStyle::Radix(Radix::Hex) => format!("{bits:#0width$x}", width = 2 + 2 * size),
        ExamineStyle::Radix(Radix::Binary) => format!("{bits:0width$b}", width = 8 * size),
        ExamineStyle::Radix(Radix::Text | Radix::Char)
        | ExamineStyle::Float
        | ExamineStyle::Instruction => value.to_string(),
        ExamineStyle::Radix(radix) => value_text(value, Some(radix), &Style::CANONICAL),
    }
}

pub fn examine(session: &mut Session, format: ExamineFormat, phrase: &Phrase) -> Result<()> {
    let hit = session.hit_for(phrase)?;
    let frame = session.selection.frame_of(&hit);
    let memory = session.debugger.examine(format, phrase, frame)?;
    let frame = frame.filter(|_| memory.source == Source::Hit);
    let symbol = |address| {
        let name = session.debugger.symbol_name(address, frame);
        name.map(|name| format!(" <{}>", printable(&name))).unwrap_or_default()
    };
    let stands_alone =
        matches!(format.style, ExamineStyle::Instruction | ExamineStyle::Radix(Radix::Text));
    let mut text = String::new();
    for (index, unit) in (0..).zip(&memory.units) {
        if stands_alone || index % (16 / unit.size).min(8) == 0 {
            append!(
                text,
                "{}{:#x}{}:",
                if index == 0 { "" } else { "\n" },
                unit.address,
                symbol(unit.address)
            );
        }
        text.extend(["\t", &unit_text(unit, format.style, &symbol)]);
    }
    let origin = frame.map_or("live".into(), |frame| frame.inspection().title());
    match memory.fault {
        Some(fault) if text.is_empty() => {
            bail!("the memory at {:#x} is unavailable: {fault}", memory.address)
        }
        Some(fault) => session.output.text(format!("{text}\n<{fault}>    ({origin})")),
        None => session.output.text(format!("{text}    ({origin})")),
    }
    Ok(())
}
