//! Encodings are those of the Intel manual; what is emulated is as in the kernel's `uprobes.c`.

use super::*;
use crate::testing::{Bytes, function};

const START: u64 = Bytes::START;

const SUB_RSP: &str = "48 83 ec 08";
const MOV_EAX_EDI: &str = "89 f8";
const PUSH_RBX: &str = "53";
const NOP: &str = "90";
const RET: &str = "c3";
const CALL: &str = "e8 00 10 00 00";
const CALL_RAX: &str = "ff d0";
const JMP_RAX: &str = "ff e0";
const VZEROUPPER: &str = "c5 f8 77";

const FAST: SiteQuery = SiteQuery {
    for_speed: true,
    shadow_stack: ShadowStack::Possible,
    has_frame_pointer: false,
    is_entered: &|_| false,
    frames_differ: &|_, _| false,
};

/// The offsets of the sites that stand for `offset`, best first; none if it is refused.
fn sites(code: &Code, offset: u64, query: &SiteQuery) -> Vec<u64> {
    let found = code.placements(START + offset, query).unwrap_or_default();
    found.iter().map(|site| site.address.0 - START).collect()
}

#[test]
fn pushes_jumps_calls_and_the_short_nop_are_emulated() {
    for (instruction, emulated) in [
        (PUSH_RBX, true),
        ("41 57", true),
        (NOP, true),
        ("eb 10", true),
        ("0f 84 00 01 00 00", true),
        (CALL, true),
        (RET, false),
        (CALL_RAX, false),
        ("6a 01", false),
        (SUB_RSP, false),
    ] {
        let found = function(&[instruction]).placements(START, &FAST).unwrap();
        assert_eq!(found[0].emulated, emulated, "{instruction}");
    }
}

#[test]
fn instructions_that_the_kernel_mishandles_are_refused() {
    for instruction in
        [VZEROUPPER, "41 90", "0f 1f 44 00 00", "0f 05", "9c", "f3 a4", "f0 ff 07", "cc", "0f 0b"]
    {
        let found = function(&[instruction]).placements(START, &FAST);
        assert!(matches!(found, Err(Refusal::Unsafe { .. })), "{instruction}");
    }
}

#[test]
fn only_an_instruction_boundary_is_a_site() {
    let code = function(&[SUB_RSP, RET, NOP]);
    let refusal = |offset| code.placements(START + offset, &FAST).unwrap_err();
    assert_eq!(refusal(1), Refusal::NotBoundary(Some(("sub $8,%rsp".into(), START))));
    assert_eq!(refusal(5), Refusal::NotBoundary(None));
}

#[test]
fn a_probe_moves_to_an_emulated_instruction_only_for_speed() {
    let code = function(&[MOV_EAX_EDI, PUSH_RBX, RET]);
    assert_eq!(sites(&code, 0, &FAST), [2, 0]);
    assert_eq!(sites(&code, 0, &SiteQuery { for_speed: false, ..FAST }), [0]);
}

#[test]
fn a_probe_does_not_cross_what_can_fault_or_change_memory() {
    for instruction in ["8b 07", "89 07", "f7 f7"] {
        assert_eq!(sites(&function(&[instruction, NOP, RET]), 0, &FAST), [0], "{instruction}");
    }
}

#[test]
fn the_original_registers_are_recovered_after_a_move() {
    // mov %rdi,%rbx; xor %edi,%edi; xor %esi,%esi
    let code = function(&[SUB_RSP, "48 89 fb", "31 ff", "31 f6", NOP, RET]);
    let recovery = &code.placements(START, &FAST).unwrap()[0].recovery;
    for (register, source) in [
        (Register::STACK_POINTER, Some((Register::STACK_POINTER, 8))),
        (Register::INSTRUCTION_POINTER, Some((Register::INSTRUCTION_POINTER, -11))),
        (Register::RDI, Some((Register::RBX, 0))),
        (Register::RSI, None),
        (Register::FLAGS, None),
    ] {
        assert_eq!(recovery.source_of(register), source, "{register}");
    }
}

#[test]
fn a_probe_does_not_move_into_a_loop() {
    assert_eq!(sites(&function(&[MOV_EAX_EDI, NOP, "eb fd"]), 0, &FAST), [0]);
}

#[test]
fn an_indirect_jump_can_reach_whatever_shares_its_frame() {
    let code = function(&[SUB_RSP, NOP, JMP_RAX]);
    assert_eq!(sites(&code, 0, &FAST), [0]);
    let after_endbr = function(&["f3 0f 1e fa", PUSH_RBX, JMP_RAX]);
    assert_eq!(sites(&after_endbr, 0, &FAST), [0]);
    let frames_differ = &|a, b| (a > START + 4) != (b > START + 4);
    assert_eq!(sites(&after_endbr, 0, &SiteQuery { frames_differ, ..FAST }), [4, 0]);
}

#[test]
fn only_a_relative_table_is_known_not_to_reach_a_conditional_jump() {
    let (compare, branch, add) = ("83 ff 05", "77 10", "48 01 d0");
    assert_eq!(sites(&function(&[compare, branch, add, JMP_RAX]), 0, &FAST), [3, 0]);
    assert_eq!(sites(&function(&[compare, branch, JMP_RAX]), 0, &FAST), [0]);
}

#[test]
fn a_jump_to_a_retpoline_thunk_is_an_indirect_jump() {
    let mut code = function(&[MOV_EAX_EDI, "eb 10"]);
    assert_eq!(sites(&code, 0, &FAST), [2, 0]);
    code.mark_thunks(&|target| target == START + 0x14);
    assert_eq!(sites(&code, 0, &FAST), [0]);
}

#[test]
fn a_probe_does_not_move_onto_a_label_whose_address_is_taken() {
    // lea 0(%rip),%rax
    assert_eq!(sites(&function(&["48 8d 05 00 00 00 00", NOP, RET]), 0, &FAST), [0]);
}

#[test]
fn a_probe_does_not_cross_a_landing_pad_or_another_entry() {
    let mut code = function(&[MOV_EAX_EDI, MOV_EAX_EDI, NOP, RET]);
    assert_eq!(sites(&code, 0, &SiteQuery { is_entered: &|at| at == START + 2, ..FAST }), [0]);
    code.add_targets([START + 2]);
    assert_eq!(sites(&code, 0, &FAST), [0]);
}

#[test]
fn a_probe_does_not_move_back_from_a_target() {
    let mut code = function(&[MOV_EAX_EDI, "0f 05", RET]);
    assert!(sites(&code, 2, &FAST).contains(&0));
    code.add_targets([START + 2]);
    assert!(!sites(&code, 2, &FAST).contains(&0));
}

#[test]
fn a_probe_is_moved_onto_a_call_only_where_there_can_be_no_shadow_stack() {
    let unguarded = SiteQuery { shadow_stack: ShadowStack::Impossible, ..FAST };
    assert_eq!(sites(&function(&[SUB_RSP, CALL, RET]), 0, &unguarded), [4, 0]);
    for call in [CALL, CALL_RAX] {
        assert_eq!(sites(&function(&[SUB_RSP, call, RET]), 0, &FAST), [0]);
        assert_eq!(sites(&function(&[VZEROUPPER, call, RET]), 0, &FAST), []);
    }
}

#[test]
fn with_a_shadow_stack_a_probe_leaves_a_call() {
    let guarded = SiteQuery { shadow_stack: ShadowStack::InUse, ..FAST };
    let code = function(&[MOV_EAX_EDI, CALL, CALL_RAX, RET]);
    assert_eq!(sites(&code, 2, &FAST), [2]);
    assert_eq!(sites(&code, 2, &guarded), [0]);
    assert_eq!(sites(&code, 7, &guarded), []);
}
