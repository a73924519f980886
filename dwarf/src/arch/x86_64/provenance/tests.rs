use super::*;
use crate::arch::Text;
use crate::testing::{hex, places};

struct Bytes(&'static [u8]);

impl Text for Bytes {
    fn bytes_from(&self, address: u64) -> &'static [u8] {
        self.0.get(address as usize..).unwrap_or_default()
    }
}

/// Where the `size` bytes at `offset` from the stack pointer came from.
fn origin(code: &str, offset: i64, size: usize) -> String {
    let bytes = hex(code);
    let whole = 0..bytes.len() as u64;
    let code = Code::decode(&Bytes(bytes), vec![whole], &[], false);
    let mut run = Provenance::new(&code);
    while run.step() {}
    run.settle();
    let slot = LocationExpr::Register(Register::STACK_POINTER).offset(offset);
    let bytes = run.first_bytes(&Location::Whole(Storage::Memory(slot)), size);
    bytes.map_or("none".into(), |bytes| places(&[location_of(&bytes)]))
}

#[test]
fn a_slot_comes_from_the_registers_that_were_stored_in_it() {
    // sub $24, %rsp; mov %rsi, %rax; mov %rax, (%rsp); movq %xmm1, 8(%rsp)
    assert_eq!(origin("48 83 ec 18 48 89 f0 48 89 04 24 66 0f d6 4c 24 08", 0, 16), "rsi:xmm1");
}

#[test]
fn a_copy_comes_from_the_callers_memory() {
    // sub $24, %rsp; movups (%rdx), %xmm0; movaps %xmm0, (%rsp)
    assert_eq!(origin("48 83 ec 18 0f 10 02 0f 29 04 24", 0, 16), "[rdx]");
    // push %rax; then the slot is above the return address
    assert_eq!(origin("50", 24, 8), "[cfa+8]");
}

#[test]
fn what_is_computed_or_clobbered_comes_from_nowhere() {
    // push %rax; inc %rdi; mov %rdi, (%rsp); mov %rsi, (%rsp)
    assert_eq!(origin("50 48 ff c7 48 89 3c 24 48 89 34 24", 0, 8), "?");
    // push %rax; call; mov %rdi, (%rsp)
    assert_eq!(origin("50 e8 00 10 00 00 48 89 3c 24", 0, 8), "?");
}

#[test]
fn a_frame_that_is_set_up_after_a_branch_is_not_read() {
    // test %edi, %edi; je the ret; sub $24, %rsp; ret
    assert_eq!(origin("85 ff 74 04 48 83 ec 18 c3", 8, 8), "none");
}
