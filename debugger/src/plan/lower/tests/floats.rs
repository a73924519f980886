//! Floats, and their conversions to and from integers.

use nsdb_ebpf::Interpreter;

use crate::testing::{FakeProcess, Program, bytes, c};

fn program() -> Program {
    Program::new()
        .with("d", c("double"), &bytes![f64: 2.75])
        .with("tenth", c("float"), &bytes![f32: 0.1])
        .with("half", c("float"), &bytes![f32: 0.5])
        .with("minus_zero", c("double"), &bytes![f64: -0.0])
        .with("minus_zero_f", c("float"), &bytes![f32: -0.0])
        .with("undefined", c("double"), &bytes![f64: f64::NAN])
        .with("n", c("int"), &bytes![i32: -3])
        .with("huge", c("unsigned long"), &bytes![u64: 1 << 63])
        .with_pointer("p", c("int"), 0x100)
}

#[test]
fn the_wider_float_decides_the_type() {
    program().assert_types(&[
        ("1.5", "double"),
        ("1.5f", "float"),
        ("half + half", "float"),
        ("half + d", "double"),
        ("huge * half", "float"),
        ("-half", "float"),
        ("d < half", "int"),
    ]);
}

#[test]
fn floats_add_subtract_multiply_and_divide() {
    program().assert_shows(&[
        ("d + half", "3.25"),
        ("d - 3", "-0.25"),
        ("d * n", "-8.25"),
        ("n / 2.0", "-1.5"),
        ("d / 0", "inf"),
        ("0.1 + 2e-1", "0.30000000000000004"),
    ]);
}

#[test]
fn single_precision_rounds_to_24_bits() {
    program().assert_shows(&[
        ("16777216.0f + 1 == 16777216", "1"),
        ("16777216.0 + 1 == 16777216", "0"),
        ("(long)(float)16777217", "16777216"),
        ("(long)(float)16777219", "16777220"),
        ("tenth == 0.1f", "1"),
        ("0.1 == tenth", "0"),
        ("(float)0.1 == tenth", "1"),
        ("(double)tenth", "0.10000000149011612"),
    ]);
}

#[test]
fn negation_flips_only_the_sign() {
    program().assert_shows(&[
        ("-d", "-2.75"),
        ("-half", "-0.5"),
        ("+half", "0.5"),
        ("-minus_zero", "0"),
        ("-0.0", "-0"),
    ]);
}

#[test]
fn comparisons_follow_ieee_754() {
    type Holds = fn(&f64, &f64) -> bool;
    let operators: [(&str, Holds); 6] = [
        ("==", f64::eq),
        ("!=", f64::ne),
        ("<", f64::lt),
        ("<=", f64::le),
        (">", f64::gt),
        (">=", f64::ge),
    ];
    let values = [f32::NEG_INFINITY, -2.0, -1.0, -0.0, 0.0, 1e-45, 1.5, f32::INFINITY, f32::NAN];
    let program =
        Program::new().with_at("a", c("double"), 8, &[]).with_at("b", c("float"), 16, &[]);
    for (operator, holds) in operators {
        let comparison = program.lower(&format!("a {operator} b")).0.word();
        for (a, b) in values.into_iter().flat_map(|a| values.map(|b| (f64::from(a), b))) {
            let mut process = FakeProcess::default();
            process.put(8, &[bytes![f64: a], bytes![f32: b]].concat());
            let found = Interpreter::new(&process).evaluate(&comparison);
            assert_eq!(found, Ok(holds(&a, &b.into()).into()), "{a} {operator} {b}");
        }
    }
}

#[test]
fn both_zeros_are_false_and_any_other_float_is_true() {
    program().assert_shows(&[
        ("!minus_zero", "1"),
        ("!minus_zero_f", "1"),
        ("minus_zero ? 1 : 2", "2"),
        ("half && 2.0", "1"),
        ("!undefined", "0"),
        ("(bool)minus_zero", "false"),
        ("(bool)half", "true"),
        ("(bool)2.0", "true"),
    ]);
}

#[test]
fn a_cast_to_an_integer_drops_the_fraction() {
    program().assert_shows(&[
        ("(int)d", "2"),
        ("(int)-d", "-2"),
        ("(int)half", "0"),
        ("(uint8_t)(255.9)", "255"),
        ("(unsigned)4e9", "4000000000"),
        ("(long)-1e18", "-1000000000000000000"),
    ]);
}

#[test]
fn an_integer_becomes_a_float_according_to_its_sign() {
    program().assert_shows(&[
        ("(double)n", "-3"),
        ("(float)n", "-3"),
        ("(double)(unsigned)n", "4294967293"),
        ("huge == 9223372036854775808.0", "1"),
        ("(long)huge == -9223372036854775808.0", "1"),
    ]);
}

#[test]
fn the_operators_of_integers_refuse_floats() {
    program().assert_refuses(&[
        ("1 + d % 2", "d % 2", "needs integers"),
        ("n & half", "n & half", "needs integers"),
        ("d << 1", "d << 1", "needs integers"),
        ("1 >> d", "1 >> d", "needs integers"),
        ("~d", "d", "where an integer is needed"),
        ("p[d]", "d", "where an integer is needed"),
        ("p + d", "p + d", "a pointer and a float"),
        ("d < p", "d < p", "a pointer and a float"),
    ]);
}
