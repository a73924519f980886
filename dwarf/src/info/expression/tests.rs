//! Expected results are from sections 2.5 and 2.6 of DWARF 5, and opcodes from section 7.7.1.

use super::*;
use crate::testing::{BIAS, CFA, evaluate, hex, memory, register};

fn locate(code: &str) -> Location {
    let encoding = Encoding { address_size: 8, format: gimli::Format::Dwarf32, version: 5 };
    let evaluator =
        Evaluator { frame_base: Ok(LocationExpr::Cfa), ..Evaluator::for_unwinding(encoding) };
    let code = Reader::new(hex(code), gimli::LittleEndian);
    evaluator.run(code, 0, Vec::new(), &mut 0).unwrap_or_else(Location::unavailable)
}

#[track_caller]
fn assert_results(cases: &[(&str, i64)]) {
    for (code, expected) in cases {
        let Location::Whole(Storage::Memory(expr)) = locate(code) else {
            panic!("{code} gives no address")
        };
        assert_eq!(evaluate(&expr) as i64, *expected, "{code}");
    }
}

fn in_register(number: u16) -> Storage {
    Storage::Value(LocationExpr::Register(Register(number)))
}

fn piece(storage: Storage, bits: u64) -> Piece {
    Piece { storage, bit_offset: 0, bits }
}

#[test]
fn constants_are_extended_by_their_sign() {
    assert_results(&[
        ("4f", 31),
        ("08 ff", 255),
        ("09 ff", -1),
        ("0b 00 80", -32768),
        ("10 b9 64", 12857),
        ("11 80 7f", -128),
    ]);
}

#[test]
fn addresses_come_from_the_file_the_frame_or_a_register() {
    assert_results(&[
        ("03 5c 04 00 00 00 00 00 00", BIAS as i64 + 0x45c),
        ("91 4e", CFA as i64 - 50),
        ("9c", CFA as i64),
        ("7b 2c", register(11) as i64 + 44),
        ("92 07 78", register(7) as i64 - 8),
    ]);
}

#[test]
fn loads_are_zero_extended() {
    assert_results(&[("35 06", memory(5) as i64), ("35 94 02", memory(5) as i64 & 0xffff)]);
}

#[test]
fn the_stack_operations_match_the_specifications_example() {
    // Pushes 1000, 29 and 17; each DW_OP_drop after the operation shows the next entry down.
    for (operation, stack) in [
        ("12", &[17, 17, 29, 1000][..]),
        ("13", &[29, 1000]),
        ("15 02", &[1000, 17, 29, 1000]),
        ("14", &[29, 17, 29, 1000]),
        ("16", &[29, 17, 1000]),
        ("17", &[29, 1000, 17]),
    ] {
        for (depth, expected) in stack.iter().enumerate() {
            assert_results(&[(
                &format!("0a e8 03 4d 41 {operation} {}", "13 ".repeat(depth)),
                *expected,
            )]);
        }
    }
}

#[test]
fn arithmetic_takes_the_top_entry_as_its_right_operand() {
    assert_results(&[
        ("37 32 22", 9),
        ("37 32 1c", 5),
        ("37 32 1e", 14),
        ("37 32 1b", 3),
        ("37 32 1d", 1),
        ("37 23 80 01", 135),
    ]);
}

#[test]
fn division_is_signed_and_the_modulus_is_not() {
    assert_results(&[
        ("09 f9 32 1b", -3),
        ("09 ff 3a 1d", 5),
        ("09 f9 19", 7),
        ("37 19", 7),
        ("37 1f", -7),
    ]);
}

#[test]
fn bits_are_combined_and_shifted() {
    assert_results(&[
        ("3c 3a 1a", 8),
        ("3c 3a 21", 14),
        ("3c 3a 27", 6),
        ("30 20", -1),
        ("33 34 24", 48),
        ("09 f0 08 3c 25", 15),
        ("09 f0 32 26", -4),
    ]);
}

#[test]
fn comparisons_are_signed() {
    // Each operator is tried on -1 and 1, 1 and 1, and 1 and -1.
    for (operator, results) in [
        ("29", [0, 1, 0]),
        ("2a", [0, 1, 1]),
        ("2b", [0, 0, 1]),
        ("2c", [1, 1, 0]),
        ("2d", [1, 0, 0]),
        ("2e", [1, 0, 1]),
    ] {
        for (operands, expected) in ["09 ff 31", "31 31", "31 09 ff"].into_iter().zip(results) {
            assert_results(&[(&format!("{operands} {operator}"), expected)]);
        }
    }
}

#[test]
fn a_branch_is_taken_unless_its_operand_is_zero() {
    assert_results(&[
        ("31 28 04 00 35 2f 01 00 36", 6),
        ("30 28 04 00 35 2f 01 00 36", 5),
        ("35 2f 01 00 36 96", 5),
    ]);
}

#[test]
fn registers_and_implicit_values_are_not_in_memory() {
    for (code, storage) in [
        ("53", in_register(3)),
        ("90 0c", in_register(12)),
        ("35 9f", Storage::Value(LocationExpr::Const(5))),
        ("9e 02 34 12", Storage::Bytes(vec![0x34, 0x12])),
        ("a3 01 55 9f", Storage::Value(LocationExpr::EntryRegister(Register(5)))),
    ] {
        assert_eq!(locate(code), Location::Whole(storage), "{code}");
    }
}

#[test]
fn a_thread_local_offset_is_not_relocated() {
    let expected =
        Location::Whole(Storage::Memory(LocationExpr::ThreadLocal(LocationExpr::Const(16).into())));
    for code in ["40 9b", "03 10 00 00 00 00 00 00 00 e0"] {
        assert_eq!(locate(code), expected, "{code}");
    }
}

#[test]
fn pieces_are_listed_from_the_lowest_and_may_be_missing() {
    let (gap, slot) = (
        Storage::Unavailable(Unavailable::OptimizedOut),
        Storage::Memory(LocationExpr::Cfa.offset(-12)),
    );
    assert_eq!(
        locate("50 93 04 93 04 91 74 93 04"),
        Location::Pieces(vec![piece(in_register(0), 32), piece(gap, 32), piece(slot, 32)])
    );
    assert_eq!(
        locate("50 9d 03 1c"),
        Location::Pieces(vec![Piece { bit_offset: 28, ..piece(in_register(0), 3) }])
    );
}

#[test]
fn a_piece_that_cannot_be_computed_does_not_spoil_the_next() {
    let expected = vec![piece(Storage::Unavailable(MALFORMED), 8), piece(in_register(1), 8)];
    assert_eq!(locate("22 9f 93 01 51 93 01"), Location::Pieces(expected));
}

#[test]
fn what_cannot_be_evaluated_says_why() {
    let doubling = format!("31 {}", "12 22 ".repeat(20));
    for (code, why) in [
        ("", Unavailable::OptimizedOut),
        ("61", Unavailable::InRegister(Register(17))),
        ("31 22", MALFORMED),
        ("0a 01", MALFORMED),
        ("2f 10 00", MALFORMED),
        ("2f fd ff", TOO_COMPLEX),
        (&doubling, TOO_COMPLEX),
    ] {
        assert_eq!(locate(code).unavailable_reason(), Some(why), "{code}");
    }
}

#[test]
fn a_shift_by_a_negative_count_is_refused() {
    assert_eq!(locate("70 00 09 c8 24 9f"), Location::unavailable(MALFORMED));
}
