//! USDT probes: the `stapsdt` notes that `<sys/sdt.h>` leaves in a binary.

use crate::types::Type;
use crate::{Binary, FileAddress, Location, arch};

const NOTE_TYPE: u32 = 3;

/// One site of a probe. A probe has several if its code was inlined or duplicated.
#[derive(Clone, Debug)]
pub struct UsdtProbe {
    pub provider: String,
    pub name: String,
    pub address: FileAddress,
    /// A counter that the program tests before it prepares the arguments.
    pub semaphore: Option<FileAddress>,
    /// As written in the note, such as `-4@%eax 8@16(%rsp)`.
    pub operands: String,
}

#[derive(Clone, Debug)]
pub struct UsdtArgument {
    pub ty: Type,
    pub location: Location,
}

fn take<'a>(bytes: &mut &'a [u8], length: usize) -> Option<&'a [u8]> {
    let taken = bytes.get(..length)?;
    *bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some(taken)
}

fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_le_bytes(take(bytes, 4)?.try_into().ok()?))
}

fn take_u64(bytes: &mut &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(take(bytes, 8)?.try_into().ok()?))
}

impl Binary {
    pub fn usdt_probes(&self) -> Vec<UsdtProbe> {
        let mut notes = self.elf().section(".note.stapsdt").unwrap_or_default();
        let mut next_note = || {
            let sizes = (take_u32(&mut notes)? as usize, take_u32(&mut notes)? as usize);
            Some((take_u32(&mut notes)?, take(&mut notes, sizes.0)?, take(&mut notes, sizes.1)?))
        };
        std::iter::from_fn(&mut next_note)
            .filter(|(kind, owner, _)| *kind == NOTE_TYPE && *owner == b"stapsdt\0")
            .filter_map(|(_, _, description)| self.usdt_probe(description))
            .collect()
    }

    fn usdt_probe(&self, mut note: &[u8]) -> Option<UsdtProbe> {
        let (address, base, semaphore) =
            (take_u64(&mut note)?, take_u64(&mut note)?, take_u64(&mut note)?);
        // Prelinking moves the code but not the notes. A linker that discards the base section
        // leaves 0 in the note, and then nothing has moved.
        let actual_base = self.elf().section_address(".stapsdt.base").filter(|_| base != 0);
        let moved =
            |at: u64| FileAddress(at.wrapping_add(actual_base.unwrap_or(base)).wrapping_sub(base));
        let mut texts =
            note.split(|byte| *byte == 0).map(|text| String::from_utf8_lossy(text).into_owned());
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
        arch::usdt_operands(&probe.operands, &symbol)
    }
}
