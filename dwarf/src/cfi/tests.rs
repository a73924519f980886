//! Expected rules are from section 6.4 of DWARF 5.

use super::*;
use crate::testing::{CFA, evaluate, hex, memory, register};

const START: u64 = 0x1000;
const FP: Register = Register::FRAME_POINTER;
const SP: Register = Register::STACK_POINTER;
const IP: Register = Register::INSTRUCTION_POINTER;

/// After one byte, the frame pointer is pushed; after three more, it is the base of the CFA.
const PROLOGUE: &str = "41 0e 10 86 02 43 0d 06";

/// A `.debug_frame` with the usual CIE, and one FDE of 32 bytes with these instructions.
fn frames(instructions: &str) -> CallFrames {
    let entry = |body: Vec<u8>| [&(body.len() as u32).to_le_bytes()[..], &body].concat();
    let cie = entry(hex("ff ff ff ff 01 00 01 78 10 0c 07 08 90 01").to_vec());
    let fde = entry(
        [&[0; 4][..], &START.to_le_bytes(), &32u64.to_le_bytes(), hex(instructions)].concat(),
    );
    let section: &[u8] = [cie, fde].concat().leak();
    CallFrames {
        eh_frame: EhFrame::new(&[], LittleEndian),
        header: None,
        bases: BaseAddresses::default(),
        others: OnceLock::new(),
        debug_frame: Box::new(move || section),
    }
}

fn caller(instructions: &str, offset: u64, wanted: Register) -> Option<u64> {
    let row = frames(instructions).row(FileAddress(START + offset)).unwrap();
    row.registers.iter().find(|(own, _)| *own == wanted).map(|(_, expr)| evaluate(expr))
}

fn rules(instructions: &str) -> Vec<(u64, CompactRule)> {
    frames(instructions).compact_rows().iter().map(|row| (row.start.0 - START, row.rule)).collect()
}

#[test]
fn the_cfa_follows_the_prologue() {
    for (offset, base, distance) in
        [(0, SP, 8), (1, SP, 16), (3, SP, 16), (4, FP, 16), (31, FP, 16)]
    {
        let row = frames(PROLOGUE).row(FileAddress(START + offset)).unwrap();
        assert_eq!(evaluate(&row.cfa), register(base.0.into()) + distance, "{offset}");
    }
}

#[test]
fn no_row_is_outside_an_entry() {
    let frames = frames(PROLOGUE);
    assert!([START - 1, START + 32].iter().all(|at| frames.row(FileAddress(*at)).is_none()));
    assert_eq!(frames.extent(FileAddress(START + 5)), Some((START..START + 32, None)));
}

#[test]
fn without_a_rule_only_preserved_registers_are_known() {
    for (wanted, expected) in
        [(IP, Some(memory(CFA - 8))), (SP, Some(CFA)), (FP, Some(register(6))), (Register(0), None)]
    {
        assert_eq!(caller("", 0, wanted), expected, "{wanted}");
    }
}

#[test]
fn each_kind_of_register_rule_is_followed() {
    for (rule, expected) in [
        ("83 03", Some(memory(CFA - 24))),
        ("14 03 03", Some(CFA - 24)),
        ("09 03 0c", Some(register(12))),
        ("08 03", Some(register(3))),
        ("10 03 02 38 1c", Some(memory(CFA - 8))),
        ("16 03 02 38 1c", Some(CFA - 8)),
        ("07 03", None),
    ] {
        assert_eq!(caller(rule, 0, Register(3)), expected, "{rule}");
    }
}

#[test]
fn compact_rows_cover_the_function_and_then_end() {
    let frame = |from_frame_pointer, offset, saved_frame_pointer| CompactRule::Frame {
        from_frame_pointer,
        offset,
        saved_frame_pointer,
    };
    assert_eq!(
        rules(PROLOGUE),
        [
            (0, frame(false, 8, None)),
            (1, frame(false, 16, Some(-16))),
            (4, frame(true, 16, Some(-16))),
            (32, CompactRule::Missing)
        ]
    );
}

#[test]
fn unusual_frames_have_compact_rules_of_their_own() {
    for (instructions, rule) in [
        ("07 10", CompactRule::Outermost),
        ("0f 03 76 78 06", CompactRule::Realigned { offset: -8 }),
        ("0f 0b 77 08 80 00 3f 1a 3b 2a 33 24 22", CompactRule::Plt),
        ("0c 0a 00", CompactRule::Unsupported),
        ("90 02", CompactRule::Unsupported),
    ] {
        assert_eq!(rules(instructions)[0], (0, rule), "{instructions}");
    }
}
