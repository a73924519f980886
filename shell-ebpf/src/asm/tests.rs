//! Expected bytes are those of `llvm-mc -triple bpfel -show-encoding`, or where it lacks the
//! syntax, of the BPF instruction set document (RFC 9669).

use super::*;
use crate::Error;

const HERE: Label = Label(0);
const THERE: Label = Label(1);

fn hex(code: Vec<Insn>) -> Vec<String> {
    let encoded = Program::new(code).encode(&|_| 5).unwrap();
    let text = |slot: &bpf_insn| {
        let (off, imm) = (slot.off.swap_bytes(), slot.imm.swap_bytes());
        format!("{:02x}{:x}{:x}{off:04x}{imm:08x}", slot.code, slot.src_reg(), slot.dst_reg())
    };
    encoded.instructions.iter().map(text).collect()
}

#[track_caller]
fn assert_encodings(cases: &[(Insn, &str)]) {
    for (insn, expected) in cases {
        assert_eq!(hex(vec![*insn]).concat(), *expected, "{insn:?}");
    }
}

#[test]
fn arithmetic_on_registers() {
    use Alu::*;
    let ops = [Add, Sub, Mul, Div, Or, And, Lsh, Rsh, Mod, Xor, Mov, Arsh];
    let codes = ["0f", "1f", "2f", "3f", "4f", "5f", "6f", "7f", "9f", "af", "bf", "cf"];
    for (op, code) in ops.into_iter().zip(codes) {
        assert_encodings(&[(Insn::Alu(op, R1, R2.into()), &format!("{code}21000000000000"))]);
    }
}

#[test]
fn immediates() {
    assert_encodings(&[
        (Insn::Alu(Alu::Add, R3, 0x1122_3344.into()), "0703000044332211"),
        (Insn::Alu(Alu::Mov, R0, (-1).into()), "b7000000ffffffff"),
        (Insn::Wide(R2, 0x1122_3344_5566_7788), "18020000887766550000000044332211"),
    ]);
}

#[test]
fn loads() {
    let load = |size, to, base, offset| Insn::Load { size, to, base, offset };
    assert_encodings(&[
        (load(1, R0, RECORD, 1), "7170010000000000"),
        (load(2, R1, RECORD, 258), "6971020100000000"),
        (load(4, R2, STACK, -8), "61a2f8ff00000000"),
        (load(8, R3, CONTEXT, 128), "7963800000000000"),
    ]);
}

#[test]
fn stores() {
    let store = |size, base, offset, value| Insn::Store { size, base, offset, value };
    assert_encodings(&[
        (store(1, RECORD, 1, R0.into()), "7307010000000000"),
        (store(2, RECORD, 2, R1.into()), "6b17020000000000"),
        (store(4, STACK, -4, R2.into()), "632afcff00000000"),
        (store(8, HELD, 16, R4.into()), "7b48100000000000"),
        (store(8, HELD, 16, Source::Imm(-2)), "7a081000feffffff"),
    ]);
}

#[test]
fn atomics() {
    let atomic = |op| Insn::Atomic { op, base: COUNTERS, offset: 8, value: R1 };
    assert_encodings(&[
        (atomic(Atomic::Add), "db19080000000000"),
        (atomic(Atomic::Exchange), "db190800e1000000"),
        (atomic(Atomic::CompareExchange), "db190800f1000000"),
    ]);
}

#[test]
fn branches() {
    use Test::*;
    let over_one = |test, left, right| {
        hex(vec![Insn::Branch(test, left, right, THERE), Insn::Exit, Insn::Label(THERE)]).remove(0)
    };
    let codes = ["1d", "2d", "3d", "5d", "6d", "7d", "ad", "bd", "cd", "dd"];
    for (test, code) in [Eq, Gt, Ge, Ne, Sgt, Sge, Lt, Le, Slt, Sle].into_iter().zip(codes) {
        assert_eq!(over_one(test, R1, R2.into()), format!("{code}21010000000000"), "{test:?}");
    }
    assert_eq!(over_one(Eq, R3, 7.into()), "1503010007000000");
}

#[test]
fn jumps_count_slots_from_the_next_one() {
    assert_eq!(hex(vec![Insn::Label(HERE), Insn::Jump(HERE)]), ["0500ffff00000000"]);
    let over_wide = vec![Insn::Jump(THERE), Insn::Wide(R0, 0), Insn::Label(THERE)];
    assert_eq!(hex(over_wide)[0], "0500020000000000");
}

#[test]
fn a_jump_beyond_sixteen_bits_is_an_error() {
    let over = |count| {
        let code = [vec![Insn::Jump(THERE)], vec![Insn::Exit; count], vec![Insn::Label(THERE)]];
        Program::new(code.concat()).encode(&|_| -1).err()
    };
    assert!(over(32767).is_none());
    assert!(matches!(over(32768), Some(Error::TooLarge(_))));
}

#[test]
fn calls_and_exits() {
    assert_encodings(&[
        (Insn::Call(Helper::MapLookupElem), "8500000001000000"),
        (Insn::Call(Helper::CopyFromUser), "8500000094000000"),
        (Insn::Call(Helper::Loop), "85000000b5000000"),
        (Insn::Exit, "9500000000000000"),
    ]);
}

#[test]
fn maps_are_loaded_by_descriptor() {
    assert_encodings(&[
        (Insn::Map(R1, MapRole::Ring), "18110000050000000000000000000000"),
        (Insn::MapValue(R1, MapRole::State), "18210000050000000000000000000000"),
    ]);
}

#[test]
fn a_callback_is_loaded_by_distance_and_starts_a_function() {
    let code = vec![Insn::Callback(R2, THERE), Insn::Exit, Insn::Label(THERE), Insn::Exit];
    assert_eq!(hex(code.clone())[0], "1842000002000000");
    assert_eq!(Program::new(code).encode(&|_| -1).unwrap().functions, [0, 3]);
}

#[test]
fn unreachable_code_and_idle_jumps_are_dropped() {
    let (call, here, there) = (Insn::Call(Helper::Loop), Insn::Label(HERE), Insn::Label(THERE));
    let branch = Insn::Branch(Test::Eq, R0, 0.into(), THERE);
    for (code, expected) in [
        (vec![Insn::Exit, call], "exit"),
        (vec![Insn::Jump(THERE), call, there, Insn::Exit], "L1: exit"),
        (vec![branch, Insn::Exit, here, call, there, Insn::Exit], "jeq r0, 0, L1 exit L1: exit"),
        (vec![Insn::Exit, Insn::Callback(R2, THERE), there, Insn::Exit], "exit"),
    ] {
        let listing = Program::new(without_unreachable(code)).to_string();
        assert_eq!(listing.split_whitespace().collect::<Vec<_>>().join(" "), expected);
    }
}

#[test]
fn only_a_program_that_can_fault_pages_in_sleeps() {
    for (helper, sleeps) in [(Helper::CopyFromUser, true), (Helper::ProbeReadUser, false)] {
        assert_eq!(Program::new(vec![Insn::Call(helper)]).sleeps(), sleeps, "{helper:?}");
    }
}
