use nsdb_ebpf::plan::{Expr, Node};
use nsdb_ebpf::{Fault, Interpreter, Outcome};

use super::{Operand, Piece, Place};
use crate::testing::{FakeProcess, c, field, point, structure};

const PATTERN: u128 = 0xf0e1_d2c3_b4a5_9687_7869_5a4b_3c2d_1e0f;
const START: u64 = 0x1000;

/// Evaluates in a process that has only the first `mapped` bytes of the pattern.
fn evaluate(expr: &Expr, mapped: u64) -> Outcome<u64> {
    let mut process = FakeProcess::default();
    process.put(START, &PATTERN.to_le_bytes()[..mapped as usize]);
    Interpreter::new(&process).evaluate(expr)
}

fn pattern_bits(offset: u64, count: u64) -> Outcome<u64> {
    Ok((PATTERN >> offset & ((1 << count) - 1)) as u64)
}

fn optimized_out() -> Outcome<u64> {
    Err(Fault::Other("optimized out".into()))
}

fn pieces<const N: usize>(parts: [(Place, u64, u64); N]) -> Place {
    Place::Pieces(parts.map(|(place, bit_offset, bits)| Piece { place, bit_offset, bits }).into())
}

/// The pattern, in three kinds of place that meet within bytes.
fn scattered() -> Place {
    pieces([
        (Place::Value((PATTERN as u64).into()), 0, 20),
        (Place::Memory(START.into()), 20, 50),
        (Place::Bytes(PATTERN.to_le_bytes().into()), 70, 58),
    ])
}

fn runs() -> impl Iterator<Item = (u64, u64)> {
    (0..=64).flat_map(|offset| (1..=64).map(move |count| (offset, count)))
}

#[test]
fn any_run_of_bits_is_read_from_memory_without_touching_a_byte_beyond_it() {
    for (offset, count) in runs() {
        let bits = Place::Memory(START.into()).bits(offset, count);
        let found = evaluate(&bits, (offset + count).div_ceil(8));
        assert_eq!(found, pattern_bits(offset, count), "{count} bits at {offset}");
    }
}

#[test]
fn any_run_of_bits_is_gathered_across_pieces() {
    for (offset, count) in runs() {
        let found = evaluate(&scattered().bits(offset, count), 16);
        assert_eq!(found, pattern_bits(offset, count), "{count} bits at {offset}");
    }
}

#[test]
fn a_part_of_any_place_starts_at_its_byte() {
    let word = Place::Value((PATTERN as u64).into());
    let bytes = Place::Bytes(PATTERN.to_le_bytes().into());
    for (place, size) in
        [(word, 8), (bytes, 16), (Place::Memory(START.into()), 16), (scattered(), 16)]
    {
        for byte in 0..size {
            let found = evaluate(&place.at(byte).bits(0, 8), 16);
            assert_eq!(found, pattern_bits(byte * 8, 8), "byte {byte} of {place:?}");
        }
    }
}

#[test]
fn bits_beyond_the_end_of_a_place_are_not_made_up() {
    let (word, bytes) = (Place::Value(1.into()), Place::Bytes([1, 2].into()));
    for bits in [
        word.bits(57, 8),
        word.at(7).bits(0, 16),
        word.at(8).bits(0, 8),
        bytes.bits(9, 8),
        bytes.at(3).bits(0, 8),
        scattered().bits(121, 8),
    ] {
        assert_eq!(evaluate(&bits, 16), optimized_out(), "{bits:?}");
    }
}

#[test]
fn a_missing_piece_costs_only_the_bits_that_are_in_it() {
    let missing = Place::unavailable("optimized out");
    let place = pieces([(Place::Value(7.into()), 0, 8), (missing, 0, 8)]);
    assert_eq!(evaluate(&place.bits(0, 8), 0), Ok(7));
    assert_eq!(evaluate(&place.bits(0, 9), 0), optimized_out());
    assert!(place.has_failure() && place.failure().is_none());
    assert!(!scattered().has_failure());
}

#[test]
fn a_member_has_an_address_if_one_piece_in_memory_holds_all_of_it() {
    let address_of_y = |bits_in_memory| {
        let in_memory = (Place::Memory(START.into()), 16, bits_in_memory);
        let word = || (Place::Value(0.into()), 0, 32);
        Operand::new(point(), pieces([word(), in_memory, word()])).member("y").unwrap().address()
    };
    assert_eq!(address_of_y(32), Some(Expr::Const(START + 2)));
    assert_eq!(address_of_y(24), None);
}

#[test]
fn a_search_finds_the_shallowest_member_of_a_name() {
    let deep = structure("deep", 8, &[field("inner", point(), 0)]);
    let members = [field("a", deep, 0), field("b", point(), 8), field("z", c("int"), 16)];
    let outer = Operand::in_memory(structure("outer", 20, &members), 0.into());
    assert_eq!(outer.find(&["y"]).unwrap().address(), Some(Expr::Const(12)));
    assert_eq!(outer.find(&["y", "z"]).unwrap().address(), Some(Expr::Const(16)));
    assert!(outer.member("y").is_none());
}

#[test]
fn bytes_are_read_in_the_fewest_loads() {
    for (size, expected) in [(1, &[1][..]), (3, &[2, 1]), (4, &[4]), (7, &[4, 2, 1]), (8, &[8])] {
        let mut loads = Vec::new();
        Place::Memory(START.into()).bits(0, size * 8).visit(&mut |node| {
            if let Node::Expr(Expr::Load { size, .. }) = node {
                loads.push(*size);
            }
        });
        assert_eq!(loads, expected, "{size} bytes");
    }
}

#[test]
fn a_place_is_searched_in_every_piece_and_no_further() {
    let has = |number| scattered().any(&|expr| *expr == Expr::Const(number));
    assert_eq!([has(PATTERN as u64), has(START), has(START + 1)], [true, true, false]);
}

#[test]
fn bits_are_not_taken_from_beyond_the_end_of_their_piece() {
    let place = pieces([(Place::Value(0xffff.into()), 0, 8), (Place::Value(0.into()), 0, 8)]);
    assert_eq!(evaluate(&place.bits(4, 8), 0), Ok(0x0f));
}
