//! Which release of Go built a binary.

use std::ops::RangeInclusive;

use super::image::{Image, u64_at, varint};
use crate::Elf;

const KNOWN: RangeInclusive<u32> = 17..=27;
const MAGIC: &[u8] = b"\xff Go buildinf:";
const FLAGS_OFFSET: usize = 15;
const HAS_INLINE_STRINGS: u8 = 2;
const POINTER_OFFSET: usize = 16;
const STRINGS_OFFSET: usize = 32;

pub(crate) struct Release {
    /// As `go version` has it.
    name: String,
    /// The 22 of 1.22.10.
    pub minor: Option<u32>,
}

impl Release {
    /// Nothing unless Go built the binary.
    pub fn of(elf: &'static Elf) -> Option<Release> {
        elf.section_address(".go.buildinfo")?;
        let read = || {
            let info = elf.section(".go.buildinfo").ok().filter(|info| info.starts_with(MAGIC))?;
            if info.get(FLAGS_OFFSET)? & HAS_INLINE_STRINGS != 0 {
                let mut rest = info.get(STRINGS_OFFSET..)?;
                let length = varint(&mut rest)?;
                return rest.get(..length as usize);
            }
            let (image, header) = (Image::new(elf), u64_at(info, POINTER_OFFSET)?);
            let length = image.number(header.checked_add(8)?)?;
            image.bytes(image.pointer(header)?)?.get(..length as usize)
        };
        Some(Release::named(read().unwrap_or_default()))
    }

    pub(super) fn named(name: &[u8]) -> Release {
        let shown = name.iter().take(60).take_while(|byte| (b' '..=b'~').contains(byte));
        let name: String = shown.map(|byte| char::from(*byte)).collect();
        let digits = name
            .split_once("go1.")
            .and_then(|(_, rest)| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok());
        Release { minor: digits, name }
    }

    pub fn is_known(&self) -> bool {
        self.minor.is_some_and(|minor| KNOWN.contains(&minor))
    }

    /// Whether it passes arguments on the stack, and keeps the goroutine in no register.
    pub fn predates_registers(&self) -> bool {
        self.minor.is_some_and(|minor| minor < *KNOWN.start())
    }

    /// What a person should know, if the release is not known.
    pub fn notice(&self, file: &str) -> Option<String> {
        let name = if self.name.is_empty() { "an unnamed release of Go" } else { &self.name };
        let (first, last) = (KNOWN.start(), KNOWN.end());
        (!self.is_known()).then(|| {
            format!(
                "{file} was built with {name}, and nsdb knows Go 1.{first} to 1.{last}; \
                 what needs the runtime's own tables is unavailable"
            )
        })
    }
}
