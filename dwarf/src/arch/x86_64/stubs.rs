//! PLT entries, which stand between a branch and where it really goes.

use iced_x86::{Instruction, Mnemonic};

use super::code::{Text, decode};

/// How many bytes of a PLT entry can come before the opcode of its jump: `endbr64` and `bnd`.
const LONGEST_STUB_PREFIX: u64 = 5;

fn decode_at(text: &dyn Text, address: u64) -> Option<Instruction> {
    decode(text.bytes_from(address), address)
}

/// The slot that the code at `address` does nothing but jump through, as a PLT entry does.
pub(crate) fn stub_slot(text: &dyn Text, address: u64) -> Option<u64> {
    let jump = match decode_at(text, address)? {
        first if first.mnemonic() == Mnemonic::Endbr64 => decode_at(text, first.next_ip())?,
        first => first,
    };
    (jump.is_jmp_near_indirect() && jump.is_ip_rel_memory_operand())
        .then(|| jump.ip_rel_memory_address())
}

/// Where a stub may begin whose jump has its opcode at `jump`.
pub(crate) fn stub_starts(text: &dyn Text, jump: u64) -> impl Iterator<Item = u64> {
    let slot = stub_slot(text, jump);
    (jump.saturating_sub(LONGEST_STUB_PREFIX)..=jump)
        .filter(move |start| slot.is_some() && stub_slot(text, *start) == slot)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Bytes, hex};

    #[test]
    fn a_stub_may_begin_with_endbr64_and_bnd() {
        let text = Bytes(hex("f3 0f 1e fa f2 ff 25 00 01 00 00"));
        assert_eq!(stub_slot(&text, Bytes::START), Some(Bytes::START + 0x10b));
        assert!(stub_starts(&text, Bytes::START + 5).any(|start| start == Bytes::START));
        assert_eq!(stub_slot(&Bytes(hex("ff e0")), Bytes::START), None);
    }
}
