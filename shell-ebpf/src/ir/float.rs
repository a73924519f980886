//! Comparing and converting IEEE floats with integer operations, so that conditions on them can
//! run in the kernel. Values are the bits of a double unless said otherwise.

use super::{Expr, FloatOp, Op, Vars};

const SIGN: u64 = 1 << 63;
const FRACTION_BITS: u64 = 52;
const BIAS: u64 = 1023;
const INFINITY: u64 = 0x7ff << FRACTION_BITS;

impl FloatOp {
    pub fn apply(self, a: u64, b: u64) -> u64 {
        let (a, b) = (f64::from_bits(a), f64::from_bits(b));
        match self {
            FloatOp::Add => (a + b).to_bits(),
            FloatOp::Subtract => (a - b).to_bits(),
            FloatOp::Multiply => (a * b).to_bits(),
            FloatOp::Divide => (a / b).to_bits(),
            FloatOp::Narrow => (a as f32).to_bits().into(),
        }
    }
}

/// The double nearest to `magnitude`, times two to the power `scale`, which must not underflow.
fn from_magnitude(magnitude: Expr, scale: i64, vars: &mut Vars) -> Expr {
    magnitude.shared(vars, |magnitude, vars| {
        magnitude.clone().bit_length(vars).shared(vars, |length, vars| {
            let normalized = magnitude.clone().shift_left(Expr::Const(64).minus(length.clone()));
            let rounded = normalized.shared(vars, |bits, _| {
                let kept = bits.clone().shift_right(11);
                // Ties go to even. The hidden bit, and any carry, add into the exponent.
                let round_up =
                    Expr::Const(0x400).below(bits.mask(0x7ff).plus(kept.clone().mask(1)));
                length
                    .offset(BIAS as i64 - 2 + scale)
                    .shift_left(FRACTION_BITS)
                    .plus(kept)
                    .plus(round_up)
            });
            magnitude.select(rounded, 0)
        })
    })
}

impl Expr {
    pub fn float(self, op: FloatOp, right: Expr) -> Expr {
        match (self, right) {
            (failure @ Expr::Fail(_), _) | (_, failure @ Expr::Fail(_)) => failure,
            (Expr::Const(a), Expr::Const(b)) => Expr::Const(op.apply(a, b)),
            (a, b) => Expr::Float(op, a.into(), b.into()),
        }
    }

    /// `op` is one of the comparisons. Each is false for a NaN, except `NotEqual`.
    pub fn compare_floats(self, op: Op, right: Expr, vars: &mut Vars) -> Expr {
        let is_nan = |bits: &Expr| Expr::Const(INFINITY).below(bits.clone().mask(!SIGN));
        let ordered = |bits: Expr| {
            bits.clone().is_negative().select(bits.clone().mask(!SIGN).negated(), bits)
        };
        let op = match op {
            Op::Less { .. } => Op::Less { signed: true },
            Op::LessOrEqual { .. } => Op::LessOrEqual { signed: true },
            other => other,
        };
        self.shared(vars, |a, vars| {
            right.shared(vars, |b, _| {
                is_nan(&a)
                    .or(is_nan(&b))
                    .select(u64::from(op == Op::NotEqual), ordered(a).binary(op, ordered(b)))
            })
        })
    }

    /// From the bits of a single-precision float.
    pub fn widen_float(self, vars: &mut Vars) -> Expr {
        self.shared(vars, |bits, vars| {
            let (exponent, magnitude) =
                (bits.clone().shift_right(23).mask(0xff), bits.clone().mask(0x7fff_ffff));
            let rebias = exponent
                .clone()
                .equals(0xff)
                .select(0x7ff - 0xff, BIAS - 127)
                .shift_left(FRACTION_BITS);
            let normal = magnitude.clone().shift_left(FRACTION_BITS - 23).plus(rebias);
            exponent
                .select(normal, from_magnitude(magnitude, -149, vars))
                .merge(bits.shift_right(31).shift_left(63))
        })
    }

    pub fn integer_to_float(self, signed: bool, vars: &mut Vars) -> Expr {
        if !signed {
            return from_magnitude(self, 0, vars);
        }
        self.shared(vars, |value, vars| {
            let magnitude =
                value.clone().is_negative().select(value.clone().negated(), value.clone());
            from_magnitude(magnitude, 0, vars).merge(value.mask(SIGN))
        })
    }

    /// Rounds toward zero, and fails if the result does not fit a signed word.
    pub fn float_to_integer(self, vars: &mut Vars) -> Expr {
        self.shared(vars, |bits, _| {
            let exponent = bits.clone().shift_right(FRACTION_BITS).mask(0x7ff);
            let magnitude = bits
                .clone()
                .shift_left(11)
                .merge(SIGN)
                .shift_right(Expr::Const(BIAS + 63).minus(exponent.clone()));
            let value = bits.is_negative().select(magnitude.clone().negated(), magnitude);
            let checked = exponent
                .clone()
                .below(BIAS + 63)
                .select(value, Expr::fail("the float does not fit an integer"));
            exponent.below(BIAS).select(0, checked)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SINGLES: [f32; 9] =
        [0.0, -0.0, 1.5, -3.25e20, f32::MAX, f32::MIN_POSITIVE, 1e-42, -1e-45, f32::INFINITY];

    #[test]
    fn conversions_agree_with_the_processor() {
        let vars = &mut Vars::default();
        for single in SINGLES {
            let widened = Expr::Const(single.to_bits().into()).widen_float(vars);
            assert_eq!(widened.constant(), Some(f64::from(single).to_bits()), "{single}");
        }
        for integer in [
            0,
            1,
            -1,
            7,
            i64::MIN,
            i64::MAX,
            (1 << 53) + 1,
            (1 << 53) + 3,
            -123_456_789_012_345_678,
        ] {
            let mut convert =
                |signed| Expr::Const(integer as u64).integer_to_float(signed, vars).constant();
            assert_eq!(convert(true), Some((integer as f64).to_bits()), "{integer}");
            assert_eq!(convert(false), Some((integer as u64 as f64).to_bits()), "{integer}");
        }
        for double in [0.0f64, 0.99, -0.99, 1.0, -2.5, 9.2e18, -1234567.89] {
            assert_eq!(
                Expr::Const(double.to_bits()).float_to_integer(vars).constant(),
                Some(double as i64 as u64)
            );
        }
    }

    #[test]
    fn comparisons_agree_with_the_processor() {
        let doubles: Vec<f64> = SINGLES.into_iter().map(f64::from).chain([f64::NAN]).collect();
        for (a, b) in doubles.iter().flat_map(|a| doubles.iter().map(move |b| (*a, *b))) {
            for (op, expected) in [
                (Op::Equal, a == b),
                (Op::NotEqual, a != b),
                (Op::Less { signed: true }, a < b),
                (Op::LessOrEqual { signed: true }, a <= b),
            ] {
                let result = Expr::Const(a.to_bits()).compare_floats(
                    op,
                    Expr::Const(b.to_bits()),
                    &mut Vars::default(),
                );
                assert_eq!(result.constant(), Some(expected.into()), "{a} {op:?} {b}");
            }
        }
    }
}
