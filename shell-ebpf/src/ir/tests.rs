//! Operators and constant folding, against Rust's own arithmetic.

use super::*;

const SAMPLES: [i64; 9] = [0, 1, -1, 7, -7, 63, 64, i64::MIN, i64::MAX];

fn x() -> Expr {
    Expr::Word(Word(0))
}

/// Folding `op` on each pair of samples gives what `expected` does, or fails where that has none.
#[track_caller]
fn assert_folds(op: Op, expected: fn(i64, i64) -> Option<i64>) {
    for (a, b) in SAMPLES.into_iter().flat_map(|a| SAMPLES.map(|b| (a, b))) {
        let expected = expected(a, b).map(i64::cast_unsigned);
        assert_eq!(op.apply(a as u64, b as u64), expected, "{a} {op:?} {b}");
        assert_eq!(
            Expr::Const(a as u64).binary(op, b as u64).constant(),
            expected,
            "{a} {op:?} {b}"
        );
    }
}

#[test]
fn sums_and_products_wrap() {
    assert_folds(Op::Add, |a, b| Some((i128::from(a) + i128::from(b)) as i64));
    assert_folds(Op::Subtract, |a, b| Some((i128::from(a) - i128::from(b)) as i64));
    assert_folds(Op::Multiply, |a, b| Some((i128::from(a) * i128::from(b)) as i64));
}

#[test]
fn division_truncates_and_fails_on_zero() {
    assert_folds(Op::Divide { signed: true }, |a, b| {
        Some(i128::from(a).checked_div(b.into())? as i64)
    });
    assert_folds(Op::Remainder { signed: true }, |a, b| {
        Some(i128::from(a).checked_rem(b.into())? as i64)
    });
    assert_folds(Op::Divide { signed: false }, |a, b| {
        Some((a as u64).checked_div(b as u64)? as i64)
    });
    assert_folds(Op::Remainder { signed: false }, |a, b| {
        Some((a as u64).checked_rem(b as u64)? as i64)
    });
}

#[test]
fn bit_operations_take_counts_modulo_64() {
    assert_folds(Op::And, |a, b| Some(a & b));
    assert_folds(Op::Or, |a, b| Some(a | b));
    assert_folds(Op::Xor, |a, b| Some(a ^ b));
    assert_folds(Op::ShiftLeft, |a, b| Some(a.wrapping_shl(b as u32)));
    assert_folds(Op::ShiftRight { signed: true }, |a, b| Some(a.wrapping_shr(b as u32)));
    assert_folds(Op::ShiftRight { signed: false }, |a, b| {
        Some((a as u64).wrapping_shr(b as u32) as i64)
    });
}

#[test]
fn comparisons_heed_the_sign() {
    assert_folds(Op::Equal, |a, b| Some((a == b).into()));
    assert_folds(Op::NotEqual, |a, b| Some((a != b).into()));
    assert_folds(Op::Less { signed: true }, |a, b| Some((a < b).into()));
    assert_folds(Op::LessOrEqual { signed: true }, |a, b| Some((a <= b).into()));
    assert_folds(Op::Less { signed: false }, |a, b| Some(((a as u64) < b as u64).into()));
    assert_folds(Op::LessOrEqual { signed: false }, |a, b| Some((a as u64 <= b as u64).into()));
}

#[test]
fn identities_vanish_and_offsets_merge() {
    for (folded, expected) in [
        (x().plus(0), x()),
        (x().minus(0), x()),
        (Expr::Const(0).merge(x()), x()),
        (x().shift_left(0), x()),
        (x().times(1), x()),
        (x().plus(8).plus(16), Expr::Binary(Op::Add, x().into(), Expr::Const(24).into())),
        (x().offset(8).offset(-8), x()),
    ] {
        assert_eq!(folded, expected);
    }
}

#[test]
fn what_only_looks_like_an_identity_stays() {
    for (left, op, right) in [
        (Expr::Const(0), Op::Subtract, x()),
        (Expr::Const(0), Op::ShiftLeft, x()),
        (x(), Op::And, Expr::Const(0)),
        (x(), Op::Remainder { signed: false }, Expr::Const(1)),
        (Expr::Const(1), Op::Divide { signed: false }, x()),
    ] {
        assert_eq!(
            left.clone().binary(op, right.clone()),
            Expr::Binary(op, left.into(), right.into())
        );
    }
}

#[test]
fn a_certain_failure_takes_over() {
    let gone = || Expr::fail("optimized out");
    for folded in [
        gone().plus(1),
        x().plus(gone()),
        gone().load(8),
        gone().extend(8, true),
        gone().select(1, 2),
        x().float(FloatOp::Add, gone()),
    ] {
        assert_eq!(folded, gone());
    }
    assert_eq!(Expr::Const(0).select(gone(), x()), x());
    assert_eq!(Expr::Const(2).select(x(), gone()), x());
}

#[test]
fn extension_agrees_with_casts() {
    for value in [0, 0x7f, 0x80, 0x8000, 0x1_8000_0000, u64::MAX] {
        for (bits, signed, expected) in [
            (8, true, value as i8 as u64),
            (8, false, value as u8 as u64),
            (16, true, value as i16 as u64),
            (32, true, value as i32 as u64),
            (32, false, value as u32 as u64),
            (64, true, value),
        ] {
            assert_eq!(Expr::Const(value).extend(bits, signed), Expr::Const(expected), "{bits}");
        }
    }
}

#[test]
fn only_an_extension_that_changes_nothing_is_dropped() {
    for (inner, bits, signed, is_dropped) in [
        (x().load(1), 8, false, true),
        (x().load(1), 8, true, false),
        (x().load(1), 16, true, true),
        (x().load(4), 16, false, false),
        (x().extend(8, false), 16, true, true),
        (x().extend(8, true), 16, true, true),
        (x().extend(8, true), 16, false, false),
        (x().extend(16, false), 8, false, false),
    ] {
        assert_eq!(inner.clone().extend(bits, signed) == inner, is_dropped, "{inner:?} to {bits}");
    }
}
