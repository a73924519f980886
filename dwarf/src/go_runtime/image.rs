//! A binary's data as it is once loaded at its own addresses.

use std::collections::HashMap;
use std::sync::OnceLock;

use crate::{Elf, FileAddress};

pub(crate) struct Image {
    elf: &'static Elf,
    relocated: OnceLock<HashMap<u64, u64>>,
}

pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

pub(super) fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// Takes a number of seven bits a byte from the front of `bytes`.
pub(super) fn varint(bytes: &mut &[u8]) -> Option<u32> {
    let length = bytes.iter().take(5).position(|byte| byte & 0x80 == 0)? + 1;
    let digits = bytes.split_off(..length)?.iter().rev();
    Some(digits.fold(0, |all, byte| (all << 7) | u32::from(byte & 0x7f)))
}

impl Image {
    pub(super) fn new(elf: &'static Elf) -> Image {
        Image { elf, relocated: OnceLock::new() }
    }

    pub fn bytes(&self, address: u64) -> Option<&'static [u8]> {
        self.elf.bytes_at(FileAddress(address))
    }

    pub fn number(&self, address: u64) -> Option<u64> {
        u64_at(self.bytes(address)?, 0)
    }

    /// Some linkers leave a word that is relocated at zero in the file.
    pub fn pointer(&self, address: u64) -> Option<u64> {
        let relocated = || self.relocated.get_or_init(|| self.elf.relative_slots().collect());
        match self.number(address)? {
            0 => relocated().get(&address).copied(),
            stored => Some(stored),
        }
    }
}
