//! USDT probes: the `stapsdt` notes that `<sys/sdt.h>` leaves in a binary.

use gimli::Reader as _;

use crate::types::Type;
use crate::{Binary, FileAddress, Location, Reader, arch};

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
        let symbol = |name: &str| {
            let mut named = self.symbols().iter().filter(|symbol| symbol.name == name);
            let first = named.next()?;
            named.all(|other| other.address == first.address).then_some(first.address)
        };
        let operands = arch::usdt_operands(&probe.operands, &symbol);
        operands.into_iter().map(|(ty, location)| UsdtArgument { ty, location }).collect()
    }
}
