//! The ELF machine, its relocations, and its layout of thread-local storage (variant II).

use object::elf;

use crate::{LocationExpr, Operator, Unavailable};

pub const MACHINE: elf::Machine = elf::EM_X86_64;

pub const ABSOLUTE: elf::RelocationType = elf::R_X86_64_64;
pub const RELATIVE: elf::RelocationType = elf::R_X86_64_RELATIVE;
pub const GLOB_DAT: elf::RelocationType = elf::R_X86_64_GLOB_DAT;
pub const JUMP_SLOT: elf::RelocationType = elf::R_X86_64_JUMP_SLOT;
pub const IRELATIVE: elf::RelocationType = elf::R_X86_64_IRELATIVE;
pub const TLS_TPOFF: elf::RelocationType = elf::R_X86_64_TPOFF64;
pub const TLS_DTPMOD: elf::RelocationType = elf::R_X86_64_DTPMOD64;

/// Where an executable's thread-local block starts, from the thread pointer, given its `PT_TLS`.
pub fn static_tls_offset(address: u64, size: u64, align: u64) -> Option<i64> {
    let align = align.max(1);
    let end = size.checked_add(address % align)?.checked_next_multiple_of(align)?;
    Some(((end - address % align) as i64).wrapping_neg())
}

/// The thread-local block of the library that glibc knows by the index `module`.
pub fn glibc_tls_block(module: LocationExpr) -> LocationExpr {
    // The vector has 16 bytes for each module, after its own length. A block that the thread has
    // not touched yet is 0 or -1.
    let unused =
        || LocationExpr::Unavailable(Unavailable::Other("this thread has not used it yet"));
    let vector = LocationExpr::ThreadPointer.offset(8).load(8);
    let length = vector.clone().offset(-16).load(8);
    let is_beyond = length.binary(Operator::Less { signed: false }, module.clone());
    let slot = module.binary(Operator::Multiply, LocationExpr::Const(16));
    let block = vector.binary(Operator::Add, slot).load(8);
    let is_allocated =
        LocationExpr::Const(0).binary(Operator::Less { signed: true }, block.clone());
    is_beyond.select(unused(), is_allocated.select(block, unused()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_static_block_ends_at_the_thread_pointer_and_keeps_its_alignment() {
        for (address, size, align, offset) in
            [(0x1000, 4, 4, -4), (0x1000, 20, 16, -32), (0x1008, 4, 16, -8), (0x1000, 3, 0, -3)]
        {
            assert_eq!(static_tls_offset(address, size, align), Some(offset));
        }
    }
}
