//! From bits to numbers, characters and the names of constants.

use nsdb_dwarf::types::{Kind, Language, Type};

use crate::model::{Integer, Value};
use crate::testing::{Program, bytes, c, enumeration, named, point};
use crate::value::Scalar;

#[track_caller]
fn assert_decodes(ty: &Type, cases: &[(u128, &str)]) {
    for (raw, expected) in cases {
        assert_eq!(Scalar::of(ty).unwrap().decode(*raw).to_string(), *expected, "{ty} {raw:#x}");
    }
}

#[test]
fn an_integer_ignores_the_bits_beyond_its_width() {
    assert_decodes(&c("int8_t"), &[(0x17f, "127"), (0x80, "-128")]);
    assert_decodes(&c("unsigned short"), &[(0x1_ffff, "65535")]);
    assert_decodes(&c("int"), &[(0xaaaa_ffff_ffff, "-1")]);
    assert_eq!(
        Scalar::of(&c("short")).unwrap().decode(0xfffe),
        Value::Integer(Integer { bits: -2i128 as u128, size: 2, signed: true })
    );
}

#[test]
fn a_128_bit_integer_is_read_in_two_halves() {
    Program::new()
        .with("least", c("__int128"), &bytes![i128: i128::MIN])
        .with("most", c("unsigned __int128"), &bytes![u128: u128::MAX])
        .assert_shows(&[("least", &i128::MIN.to_string()), ("most", &u128::MAX.to_string())]);
}

#[test]
fn a_bool_that_is_neither_true_nor_false_shows_its_number() {
    assert_decodes(&c("bool"), &[(0, "false"), (1, "true"), (2, "2"), (0x100, "false")]);
}

#[test]
fn a_character_shows_its_letter_unless_its_type_says_that_it_is_a_number() {
    let alias = |name| named(Language::C, name, Some(1), Kind::Typedef(c("unsigned char")));
    assert_decodes(&c("char"), &[(65, "65 'A'"), (10, r"10 '\n'"), (0xff, r"-1 '\xff'")]);
    assert_decodes(&alias("letter"), &[(65, "65 'A'")]);
    assert_decodes(&alias("uint8_t"), &[(65, "65")]);
    let wide = named(Language::Rust, "char", Some(4), Kind::Char { signed: false });
    assert_decodes(&wide, &[(0x20ac, "8364 '€'")]);
}

#[test]
fn floats_are_read_in_the_format_of_their_size() {
    assert_decodes(&c("float"), &[(0x3dcc_cccd, "0.1"), (0xff80_0000, "-inf")]);
    assert_decodes(&c("double"), &[(0xc004 << 48, "-2.5"), (0x7ff8 << 48, "nan")]);
    let unsupported = "<a float of an unsupported format>";
    assert_decodes(&named(Language::C, "_Float16", Some(2), Kind::Float), &[(0, unsupported)]);
    assert_decodes(&named(Language::C, "_Float128", Some(16), Kind::Float), &[(0, unsupported)]);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_long_double_is_shown_as_far_as_a_double_reaches() {
    let extended = |exponent: u128, mantissa: u128| exponent << 64 | mantissa << 56;
    assert_decodes(
        &c("long double"),
        &[
            (0, "0"),
            (extended(0x3fff, 0x80), "1"),
            (extended(0xc000, 0xa0), "-2.5"),
            (extended(0x7fff, 0x80), "inf"),
            (extended(0x7fff, 0xc0), "nan"),
            (extended(0x7ffe, 0x80), "<beyond the range of a double>"),
        ],
    );
}

#[test]
fn an_enum_shows_its_constant_or_else_its_number() {
    let status = enumeration("status", &[("FAILED", -1), ("IDLE", 0), ("BUSY", 7)]);
    assert_decodes(&status, &[(0xffff_ffff, "FAILED"), (0, "IDLE"), (7, "BUSY"), (8, "8")]);
}

#[test]
fn an_enum_of_flags_names_each_bit_that_is_set() {
    let mode = enumeration("mode", &[("R", 1), ("W", 2), ("X", 4), ("EXEC", 4), ("ALL", 7)]);
    assert_decodes(
        &mode,
        &[(3, "(R | W)"), (6, "(W | X)"), (7, "ALL"), (0x31, "(R | 0x30)"), (8, "8"), (0, "0")],
    );
    assert_decodes(&enumeration("pair", &[("A", 1), ("B", 2)]), &[(3, "(A | B)")]);
}

#[test]
fn constants_that_only_happen_to_be_powers_of_two_are_no_flags() {
    let counting = enumeration("counting", &[("A", 1), ("B", 2), ("C", 3), ("D", 4)]);
    assert_decodes(&counting, &[(5, "5")]);
    assert_decodes(&enumeration("scattered", &[("A", 1), ("B", 4), ("C", 10)]), &[(5, "5")]);
    assert_decodes(&enumeration("single", &[("OFF", 0), ("ON", 1)]), &[(3, "3")]);
}

#[test]
fn only_numbers_of_up_to_128_bits_are_scalars() {
    let sized = |size| named(Language::C, "odd", Some(size), Kind::Integer { signed: true });
    for ty in [point(), c("void"), c("int").pointer_to(), sized(0), sized(17)] {
        assert!(Scalar::of(&ty).is_none(), "{ty}");
    }
}

#[test]
fn a_complex_number_has_two_halves() {
    let complex = named(Language::C, "complex float", Some(8), Kind::Complex);
    Program::new()
        .with("z", complex, &bytes![f32: 1.5, -2.0])
        .assert_shows(&[("z", "{real = 1.5, imag = -2}")]);
}
