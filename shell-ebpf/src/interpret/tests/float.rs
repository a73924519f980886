//! Floats made of integer operations, run unfolded and held against the processor's.

use super::{evaluate, opaque};
use crate::ir::{FloatOp, Op, Vars};

#[test]
fn singles_of_every_exponent_widen() {
    let fractions = |high: u32| [0, 1, 0x40_0001, 0x7f_ffff].map(|low| high << 23 | low);
    for single in (0..512).flat_map(fractions).map(f32::from_bits).filter(|value| !value.is_nan()) {
        let widened = opaque(single.to_bits().into()).widen_float(&mut Vars::default());
        assert_eq!(evaluate(&[], &widened), Ok(f64::from(single).to_bits()), "{single:e}");
    }
}

#[test]
fn integers_round_to_the_nearest_double_and_ties_to_even() {
    let near =
        |bit: u32| [-1, 0, 1, 2, 3, 1024, 3072].map(|by| (1u64 << bit).wrapping_add_signed(by));
    for integer in (0..64).flat_map(near).chain([u64::MAX]) {
        for (signed, expected) in [(false, integer as f64), (true, integer as i64 as f64)] {
            let double = opaque(integer).integer_to_float(signed, &mut Vars::default());
            assert_eq!(evaluate(&[], &double), Ok(expected.to_bits()), "{integer}");
        }
    }
}

#[test]
fn doubles_truncate_or_fail_to_fit() {
    for (double, expected) in [
        (0.99, Some(0)),
        (1.0, Some(1)),
        (-2.5, Some(-2)),
        (9e18, Some(9_000_000_000_000_000_000)),
        (1e19, None),
        (f64::NEG_INFINITY, None),
        (f64::NAN, None),
    ] {
        let integer = opaque(double.to_bits()).float_to_integer(&mut Vars::default());
        assert_eq!(evaluate(&[], &integer).ok().map(u64::cast_signed), expected, "{double}");
    }
}

#[test]
fn zeros_are_equal_and_nan_is_unordered() {
    let less = Op::Less { signed: false };
    for (a, op, b, expected) in [
        (0.0, Op::Equal, -0.0, 1),
        (-0.0, less, 0.0, 0),
        (-2.0, less, -1.0, 1),
        (f64::MAX, less, f64::INFINITY, 1),
        (f64::NAN, Op::Equal, f64::NAN, 0),
        (f64::NAN, Op::NotEqual, f64::NAN, 1),
        (1.0, less, f64::NAN, 0),
    ] {
        let holds =
            opaque(a.to_bits()).compare_floats(op, opaque(b.to_bits()), &mut Vars::default());
        assert_eq!(evaluate(&[], &holds), Ok(expected), "{a} {op:?} {b}");
    }
}

#[test]
fn arithmetic_is_on_doubles() {
    for (op, expected) in [
        (FloatOp::Add, 3.5f64.to_bits()),
        (FloatOp::Subtract, (-0.5f64).to_bits()),
        (FloatOp::Multiply, 3f64.to_bits()),
        (FloatOp::Divide, 0.75f64.to_bits()),
        (FloatOp::Narrow, 0x3fc0_0000),
    ] {
        let result = opaque(1.5f64.to_bits()).float(op, opaque(2f64.to_bits()));
        assert_eq!(evaluate(&[], &result), Ok(expected), "{op:?}");
    }
}
