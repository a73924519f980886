//! What tells whether a library is loaded in a process, and whether a thread knows of it.

use crate::arch::glibc_tls_generation;
use crate::{Binary, FileAddress, LocationExpr};

/// A note's description follows its three words and the name "GNU".
const BUILD_ID_IN_NOTE: u64 = 16;
/// The offset of the section headers is near the end of the file, so it differs between files.
const SECTION_OFFSET_IN_HEADER: u64 = 0x28;

impl Binary {
    /// A word of the loaded image that another binary is unlikely to have, and where it is.
    pub fn fingerprint(&self) -> Option<(FileAddress, u64)> {
        let note = self.elf().section_address(".note.gnu.build-id");
        let address = FileAddress(match note {
            Some(note) => note.checked_add(BUILD_ID_IN_NOTE)?,
            None => self.elf().extent().start.checked_add(SECTION_OFFSET_IN_HEADER)?,
        });
        Some((address, u64::from_le_bytes(*self.elf().constant_bytes_at(address)?.first_chunk()?)))
    }

    /// Where [`Binary::thread_local_block`] goes through glibc's vector of blocks: this library's
    /// index there, and the generation of the set of libraries that the thread's vector is for.
    pub fn thread_local_index(&self) -> Option<(LocationExpr, LocationExpr)> {
        let relocations = self.relocations();
        let is_dynamic =
            !self.elf().dynamic().is_executable && relocations.tls_distance_slot.is_none();
        let slot = relocations.tls_module_slot.filter(|_| is_dynamic)?;
        Some((LocationExpr::Address(slot).load(8), glibc_tls_generation()))
    }
}
