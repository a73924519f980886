//! Integer literals, promotions, operators and casts.

use nsdb_ebpf::Interpreter;

use crate::testing::{FakeProcess, Program, bytes, c, enumeration, point};

fn program() -> Program {
    let colour = enumeration("colour", &[("RED", 0), ("GREEN", 1), ("BLUE", 2)]);
    Program::new()
        .with("sc", c("int8_t"), &bytes![i8: -128])
        .with("uc", c("uint8_t"), &[200])
        .with("us", c("unsigned short"), &bytes![u16: 65535])
        .with("minus", c("int"), &bytes![i32: -7])
        .with("zero", c("int"), &bytes![i32: 0])
        .with("two", c("int"), &bytes![i32: 2])
        .with("most", c("int"), &bytes![i32: i32::MAX])
        .with("least", c("int"), &bytes![i32: i32::MIN])
        .with("one_u", c("unsigned"), &bytes![u32: 1])
        .with("big", c("long"), &bytes![i64: 0x1_8000_80ff])
        .with("yes", c("bool"), &[1])
        .with("wide", c("__int128"), &bytes![i128: (1 << 64) + 5])
        .with("shade", colour.clone(), &bytes![u32: 2])
        .with("origin", point(), &[0; 8])
        .with_pointer("null", c("int"), 0)
        .with_type(colour)
        .with_type(enumeration("size", &[("SMALL", 0), ("LARGE", 1)]))
        .with_type(point())
}

#[test]
fn a_literal_has_the_first_type_that_holds_it() {
    Program::new().assert_types(&[
        ("2147483647", "int"),
        ("2147483648", "long"),
        ("4294967295", "long"),
        ("0x7fffffff", "int"),
        ("0x80000000", "unsigned int"),
        ("037777777777", "unsigned int"),
        ("0x100000000", "long"),
        ("0x7fffffffffffffff", "long"),
        ("0x8000000000000000", "unsigned long"),
        ("-2147483648", "long"),
    ]);
}

#[test]
fn a_suffix_rules_types_out() {
    Program::new().assert_types(&[
        ("1u", "unsigned int"),
        ("4294967295u", "unsigned int"),
        ("4294967296u", "unsigned long"),
        ("1l", "long"),
        ("0x80000000l", "long"),
        ("1ul", "unsigned long"),
    ]);
}

#[test]
fn characters_and_durations_are_numbers() {
    Program::new().assert_shows(&[
        ("'a' + 1", "98"),
        ("'\\xff' + 0", "-1"),
        ("5ms", "5000000"),
        ("1s - 3s", "-2000000000"),
    ]);
}

#[test]
fn narrow_integers_are_promoted_to_int() {
    let program = program();
    program.assert_types(&[("+uc", "int"), ("us + us", "int"), ("-yes", "int"), ("~sc", "int")]);
    program.assert_shows(&[
        ("uc + uc", "400"),
        ("-uc", "-200"),
        ("~uc", "-201"),
        ("-sc", "128"),
        ("+sc", "-128"),
        ("us + 1", "65536"),
        ("uc - us", "-65335"),
        ("yes + yes", "2"),
    ]);
}

#[test]
fn a_signed_operand_turns_unsigned_only_beside_one_as_wide() {
    program().assert_shows(&[
        ("minus < one_u", "0"),
        ("minus < uc", "1"),
        ("-1l < one_u", "1"),
        ("minus < 1ul", "0"),
        ("minus + one_u", "4294967290"),
        ("minus + 1ul", "18446744073709551610"),
        ("minus == 4294967289u", "1"),
        ("minus == 4294967289", "0"),
    ]);
}

#[test]
fn overflow_wraps_at_the_width_of_the_result() {
    program().assert_shows(&[
        ("most + 1", "-2147483648"),
        ("most + 1l", "2147483648"),
        ("most * two", "-2"),
        ("-least", "-2147483648"),
        ("-one_u", "4294967295"),
        ("~one_u", "4294967294"),
        ("(long)(one_u - 2)", "4294967295"),
        ("(most + 1) / 2", "-1073741824"),
    ]);
}

#[test]
fn division_rounds_toward_zero_and_a_remainder_has_the_dividends_sign() {
    program().assert_shows(&[
        ("minus / two", "-3"),
        ("minus % two", "-1"),
        ("7 / -two", "-3"),
        ("7 % -two", "1"),
        ("minus / 2u", "2147483644"),
        ("minus % 10ul", "9"),
        ("least / -1", "-2147483648"),
    ]);
}

#[test]
fn division_by_zero_has_no_value() {
    let failure = "<division by zero>";
    program().assert_shows(&[("two / zero", failure), ("two % zero", failure), ("1 / 0", failure)]);
}

#[test]
fn a_shift_has_the_promoted_type_of_its_left_operand() {
    let program = program();
    program.assert_types(&[("uc << 1ul", "int"), ("one_u >> 1l", "unsigned int")]);
    program.assert_shows(&[
        ("uc << 4", "3200"),
        ("1 << 31l", "-2147483648"),
        ("1l << 40", "1099511627776"),
        ("minus >> 1", "-4"),
        ("minus >> one_u", "-4"),
        ("(unsigned)minus >> 28", "15"),
        ("(unsigned long)minus >> 60", "15"),
    ]);
}

#[test]
fn a_shift_count_wraps_at_the_width() {
    program().assert_shows(&[("two << 33", "4"), ("two >> 32", "2"), ("2l << 65", "4")]);
}

/// Each type's name, width and sign, in the order of the rows and columns of `COMMON`.
const TYPES: [(&str, u32, bool); 8] = [
    ("int8_t", 8, true),
    ("uint8_t", 8, false),
    ("short", 16, true),
    ("unsigned short", 16, false),
    ("int", 32, true),
    ("unsigned int", 32, false),
    ("long", 64, true),
    ("unsigned long", 64, false),
];
/// The usual arithmetic conversions, as indices of `TYPES`.
const COMMON: [[usize; 8]; 8] = [
    [4, 4, 4, 4, 4, 5, 6, 7],
    [4, 4, 4, 4, 4, 5, 6, 7],
    [4, 4, 4, 4, 4, 5, 6, 7],
    [4, 4, 4, 4, 4, 5, 6, 7],
    [4, 4, 4, 4, 4, 5, 6, 7],
    [5, 5, 5, 5, 5, 5, 6, 7],
    [6, 6, 6, 6, 6, 6, 6, 7],
    [7, 7, 7, 7, 7, 7, 7, 7],
];

/// The number in the type's range that is congruent to `value`.
fn reduced(value: i128, ty: usize) -> i128 {
    let (_, bits, signed) = TYPES[ty];
    let lowest = if signed { -(1 << (bits - 1)) } else { 0 };
    value.wrapping_sub(lowest).rem_euclid(1 << bits) + lowest
}

/// Checks `a OPERATOR b` against exact arithmetic, for each pair of types at their edges.
fn assert_exact(operator: &str, is_comparison: bool, exact: fn(i128, i128) -> i128) {
    let edges = |ty: usize| [3, -1, 1 << (TYPES[ty].1 - 1)].map(|value| reduced(value, ty));
    for (left, right) in (0..8).flat_map(|left| (0..8).map(move |right| (left, right))) {
        let (a_type, b_type, common) = (TYPES[left].0, TYPES[right].0, COMMON[left][right]);
        let program =
            Program::new().with_at("a", c(a_type), 16, &[]).with_at("b", c(b_type), 32, &[]);
        let (result, _) = program.lower(&format!("a {operator} b"));
        let ty = if is_comparison { 4 } else { common };
        assert_eq!(result.ty.to_string(), TYPES[ty].0, "{a_type} {operator} {b_type}");
        for (a, b) in edges(left).into_iter().flat_map(|a| edges(right).map(|b| (a, b))) {
            let mut process = FakeProcess::default();
            process.put(16, &bytes![i128: a, b]);
            assert_eq!(
                Interpreter::new(&process).evaluate(&result.word()),
                Ok(reduced(exact(reduced(a, common), reduced(b, common)), ty) as u64),
                "({a_type}){a} {operator} ({b_type}){b}"
            );
        }
    }
}

#[test]
fn arithmetic_is_exact_for_every_pair_of_integer_types() {
    assert_exact("+", false, |a, b| a + b);
    assert_exact("-", false, |a, b| a - b);
    assert_exact("*", false, i128::wrapping_mul);
    assert_exact("/", false, |a, b| a / b);
    assert_exact("%", false, |a, b| a % b);
}

#[test]
fn bitwise_operators_are_exact_for_every_pair_of_integer_types() {
    assert_exact("&", false, |a, b| a & b);
    assert_exact("|", false, |a, b| a | b);
    assert_exact("^", false, |a, b| a ^ b);
}

#[test]
fn comparisons_are_exact_for_every_pair_of_integer_types() {
    assert_exact("==", true, |a, b| (a == b).into());
    assert_exact("!=", true, |a, b| (a != b).into());
    assert_exact("<", true, |a, b| (a < b).into());
    assert_exact("<=", true, |a, b| (a <= b).into());
    assert_exact(">", true, |a, b| (a > b).into());
    assert_exact(">=", true, |a, b| (a >= b).into());
}

#[test]
fn logical_operators_give_zero_or_one() {
    program().assert_shows(&[
        ("two && minus", "1"),
        ("two && zero", "0"),
        ("minus || zero", "1"),
        ("zero || minus", "1"),
        ("zero || zero", "0"),
        ("!two", "0"),
        ("!!minus", "1"),
        ("!null", "1"),
        ("two && 0x100000000", "1"),
    ]);
}

#[test]
fn the_operand_that_is_not_needed_is_not_evaluated() {
    program().assert_shows(&[
        ("null && *null", "0"),
        ("two || *null", "1"),
        ("zero ? 1 / zero : 5", "5"),
        ("two ? 6 : *null", "6"),
        ("two && *null", "<unreadable 0x0>"),
        ("*null || 1", "<unreadable 0x0>"),
    ]);
}

#[test]
fn an_unreadable_operand_is_never_taken_for_a_number() {
    let failure = "<unreadable 0x0>";
    program().assert_shows(&[
        ("*null * 0", failure),
        ("*null & 0", failure),
        ("*null == *null", failure),
        ("!*null", failure),
        ("*null ? 1 : 1", failure),
    ]);
}

#[test]
fn both_branches_of_a_conditional_take_their_common_type() {
    program().assert_shows(&[
        ("two ? minus : one_u", "4294967289"),
        ("zero ? 1ul : minus", "18446744073709551609"),
        ("two ? sc : uc", "-128"),
        ("(two ? 1 : 0.5) / 2", "0.5"),
    ]);
}

#[test]
fn a_conditional_keeps_an_enum_only_if_both_branches_have_it() {
    program().assert_shows(&[
        ("two ? shade : RED", "BLUE"),
        ("zero ? shade : LARGE", "1"),
        ("zero ? shade : 1", "1"),
    ]);
}

#[test]
fn an_enum_computes_as_its_number() {
    program().assert_shows(&[
        ("shade == BLUE", "1"),
        ("shade != GREEN", "1"),
        ("shade > GREEN", "1"),
        ("shade + 1", "3"),
        ("(enum colour)1", "GREEN"),
        ("(enum colour)8", "8"),
    ]);
}

#[test]
fn a_narrowing_cast_keeps_the_low_bits() {
    program().assert_shows(&[
        ("(int8_t)big", "-1"),
        ("(uint8_t)big", "255"),
        ("(short)big", "-32513"),
        ("(unsigned short)big", "33023"),
        ("(int)big", "-2147450625"),
        ("(unsigned)big", "2147516671"),
        ("(char)321", "65 'A'"),
    ]);
}

#[test]
fn a_widening_cast_extends_by_the_sign_of_its_operand() {
    program().assert_shows(&[
        ("(long)sc", "-128"),
        ("(unsigned)sc", "4294967168"),
        ("(long)uc", "200"),
        ("(unsigned long)minus", "18446744073709551609"),
        ("(long)(unsigned)minus", "4294967289"),
    ]);
}

#[test]
fn a_cast_to_bool_compares_with_zero() {
    program().assert_shows(&[
        ("(bool)256", "true"),
        ("(bool)two + 0", "1"),
        ("(bool)zero", "false"),
        ("(bool)null", "false"),
    ]);
}

#[test]
fn a_128_bit_integer_can_be_shown_and_narrowed_but_not_computed_with() {
    let program = program();
    program.assert_shows(&[("wide", "18446744073709551621"), ("(long)wide", "5")]);
    program.assert_refuses(&[
        ("1 + wide", "wide", "wider than 64 bits"),
        ("(double)wide", "wide", "wider than 64 bits"),
        ("(__int128)two", "__int128", "cannot be cast"),
    ]);
}

#[test]
fn a_struct_is_no_number() {
    let reason = "this is struct point, where a number or pointer is needed";
    program().assert_refuses(&[
        ("origin + 1", "origin", reason),
        ("1 < origin", "origin", reason),
        ("two && origin", "origin", reason),
        ("-origin", "origin", reason),
        ("(long)origin", "origin", reason),
        ("(struct point)1", "struct point", "cast a pointer instead"),
        ("(void)two", "void", "cannot be cast"),
    ]);
}
