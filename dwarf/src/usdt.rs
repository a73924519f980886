//! USDT probes: the `stapsdt` notes that `<sys/sdt.h>` leaves in a binary.

use gimli::{Reader as _, constants as dw};

use crate::info::{Die, Evaluator, IndexKind, Unit};
use crate::types::Type;
use crate::{
    Binary, FileAddress, Location, LocationExpr, Reader, Storage, Unavailable, arch, names,
};

const NOTE_TYPE: u32 = 3;

/// One site of a probe. A probe has several if its code was inlined or duplicated.
#[derive(Clone, Debug)]
pub struct UsdtProbe {
    pub provider: String,
    pub name: String,
    pub address: FileAddress,
    /// A counter that the program tests before it prepares the arguments.
    pub semaphore: Option<FileAddress>,
    /// As written in the note: `SIZE@OPERAND` for each, in the assembler's syntax.
    pub operands: String,
}

#[derive(Clone, Debug)]
pub struct UsdtArgument {
    pub ty: Type,
    pub location: Location,
}

impl Binary {
    pub fn usdt_probes(&self) -> Vec<UsdtProbe> {
        let notes = self.elf().notes(".note.stapsdt", b"stapsdt", NOTE_TYPE);
        notes.into_iter().filter_map(|note| self.usdt_probe(note)).collect()
    }

    fn usdt_probe(&self, note: &'static [u8]) -> Option<UsdtProbe> {
        let mut note = Reader::new(note, gimli::LittleEndian);
        let mut word = || note.read_u64().ok();
        let (address, base, semaphore) = (word()?, word()?, word()?);
        // Prelinking moves the code but not the notes. A linker that discards the base section
        // leaves 0 in the note, and then nothing has moved.
        let actual_base = self.elf().section_address(".stapsdt.base").filter(|_| base != 0);
        let moved =
            |at: u64| FileAddress(at.wrapping_add(actual_base.unwrap_or(base)).wrapping_sub(base));
        let mut texts = note
            .slice()
            .split(|byte| *byte == 0)
            .map(|text| String::from_utf8_lossy(text).into_owned());
        let probe = UsdtProbe {
            provider: texts.next()?,
            name: texts.next()?,
            address: moved(address),
            semaphore: (semaphore != 0).then(|| moved(semaphore)),
            operands: texts.next().unwrap_or_default(),
        };
        // Notes outlive the code that the linker drops.
        (address > 1 && self.elf().is_code(probe.address)).then_some(probe)
    }

    pub fn usdt_arguments(&'static self, probe: &UsdtProbe) -> Vec<UsdtArgument> {
        let symbol = |name: &str| self.operand_symbol(name, probe.address);
        let operands = arch::usdt_operands(&probe.operands, &symbol);
        operands.into_iter().map(|(ty, location)| UsdtArgument { ty, location }).collect()
    }

    /// What `name` meant to the assembler of the file that holds `site`: its own `static` comes first.
    fn operand_symbol(&'static self, name: &str, site: FileAddress) -> Option<FileAddress> {
        let mut named: Vec<FileAddress> = self
            .symbols()
            .iter()
            .filter(|symbol| symbol.name == name)
            .map(|symbol| symbol.address)
            .collect();
        named.dedup();
        let only = Some(&named).filter(|named| named.len() == 1).map(|named| named[0]);
        if only.is_some() && self.has_static_symbols() {
            return only;
        }
        let declared =
            self.subprogram_at(site).and_then(|function| variable_in(function.unit, name));
        if let Some(variable) = &declared
            && let Location::Whole(Storage::Memory(LocationExpr::Address(address))) =
                Evaluator::new(variable.unit, 0, Err(Unavailable::OptimizedOut)).variable(variable)
        {
            return Some(address);
        }
        // One file cannot use both a `static` and a global of one name.
        let code = self.code_at(site).ok();
        let is_used =
            |address: &FileAddress| code.as_ref().is_some_and(|code| code.refers_to(address.0));
        let is_extern = declared.is_some_and(|variable| variable.flag(dw::DW_AT_external));
        only.filter(|address| is_extern || is_used(address))
    }
}

/// The variable outside any function that the unit knows by this symbol.
fn variable_in(unit: &'static Unit, symbol: &str) -> Option<Die> {
    let variables = unit.lazy.nodes().iter().filter(|node| node.kind == IndexKind::Variable);
    let is_named = |die: &Die| {
        let own = die.string(dw::DW_AT_linkage_name).or_else(|| die.qualified_name());
        own.is_some_and(|own| own == symbol || own == names::demangle(symbol))
    };
    variables
        .filter_map(|node| unit.lazy.die(node))
        .filter(is_named)
        .max_by_key(|die| die.own(dw::DW_AT_location).is_some())
}
