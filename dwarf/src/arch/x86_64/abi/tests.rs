//! Expected places are from section 3.2.3 of the System V ABI, and Microsoft's x64 convention.

use super::*;
use crate::testing::{composite, field, int, places, structure, union};
use crate::types::{Composite, Copying, Language, Member, Representation, TypeInfo};

fn double() -> Type {
    Type::float(8)
}

fn long_double() -> Type {
    Type::float(16)
}

fn vector(bytes: u64) -> Type {
    let kind = Kind::Array { element: Type::float(4), length: Some(bytes / 4) };
    let info = TypeInfo { name: None, size: Some(bytes), language: Language::C, kind };
    Type::represented(info, Representation::Vector)
}

fn class(copying: Copying) -> Type {
    composite(8, Composite { members: vec![field(int(8), 0)], copying, ..Composite::default() })
}

fn after_longs(count: usize, rest: &[Type]) -> Vec<Type> {
    [&vec![int(8); count], rest].concat()
}

fn arguments(parameters: &[Type]) -> String {
    places(&system_v(parameters, &Type::void()).parameters)
}

/// Each type is followed by a `long` and a `double`, which show what it used up.
#[track_caller]
fn assert_passed(cases: &[(Type, &str)]) {
    for (ty, expected) in cases {
        assert_eq!(arguments(&[ty.clone(), int(8), double()]), *expected, "{}", ty.definition());
    }
}

#[test]
fn the_abis_own_example_is_followed() {
    let pair = structure(&[int(4), int(4), double()]);
    let parameters = [
        int(4),
        int(4),
        pair,
        int(4),
        int(4),
        long_double(),
        double(),
        double(),
        int(4),
        int(4),
        int(4),
    ];
    assert_eq!(
        arguments(&parameters),
        "rdi rsi rdx:xmm0 rcx r8 [cfa+0] xmm1 xmm2 r9 [cfa+16] [cfa+24]"
    );
}

#[test]
fn the_ninth_float_is_on_the_stack() {
    assert!(arguments(&vec![double(); 9]).ends_with("xmm7 [cfa+0]"));
}

#[test]
fn a_small_struct_is_classified_by_eightbytes() {
    assert_passed(&[
        (structure(&[int(8), int(1)]), "rdi:rsi rdx xmm0"),
        (structure(&[Type::float(4), int(4)]), "rdi rsi xmm0"),
        (structure(&[double(), int(8)]), "xmm0:rdi rsi xmm1"),
        (structure(&[Type::float(4).array_of(Some(3))]), "xmm0:xmm1 rdi xmm2"),
        (structure(&[int(8), int(8), int(1)]), "[cfa+0] rdi xmm0"),
    ]);
}

#[test]
fn a_struct_that_does_not_fit_leaves_the_last_register_free() {
    let parameters = after_longs(5, &[structure(&[int(8), int(8)]), int(8)]);
    assert!(arguments(&parameters).ends_with("r8 [cfa+0] r9"));
}

#[test]
fn a_misaligned_member_sends_a_struct_to_memory() {
    let packed = |size, ty| {
        composite(
            size,
            Composite { members: vec![field(int(1), 0), field(ty, 1)], ..Composite::default() },
        )
    };
    assert_passed(&[(packed(5, int(4)), "[cfa+0] rdi xmm0")]);
    assert!(arguments(&after_longs(7, &[packed(17, int(16))])).ends_with("[cfa+0] [cfa+8]"));
}

#[test]
fn a_bitfield_counts_in_each_eightbyte_that_it_touches() {
    let members = vec![Member { bit_size: Some(100), ..field(int(16), 0) }];
    assert_passed(&[(
        composite(16, Composite { members, ..Composite::default() }),
        "rdi:rsi rdx xmm0",
    )]);
}

#[test]
fn the_classes_of_a_unions_members_are_merged() {
    assert_passed(&[
        (union(&[double(), int(8)]), "rdi rsi xmm0"),
        (union(&[long_double(), int(8).array_of(Some(2))]), "rdi:rsi rdx xmm0"),
        (union(&[long_double(), int(8)]), "[cfa+0] rdi xmm0"),
        (union(&[long_double(), double()]), "[cfa+0] rdi xmm0"),
        (union(&[vector(16), int(8)]), "rdi:xmm0 rsi xmm1"),
    ]);
}

#[test]
fn a_vector_takes_one_register() {
    let quad = Type::plain(Some("_Float128"), Some(16), Kind::Float);
    assert_passed(&[
        (vector(8), "xmm0 rdi xmm1"),
        (vector(16), "xmm0:xmm0 rdi xmm1"),
        (structure(&[vector(16)]), "xmm0:xmm0 rdi xmm1"),
        (quad, "xmm0:xmm0 rdi xmm1"),
    ]);
}

#[test]
fn after_a_wide_vector_only_integer_registers_are_known() {
    assert_passed(&[(vector(32), "? rdi ?"), (structure(&[vector(32)]), "? rdi ?")]);
    assert!(arguments(&[&[vector(64)], &after_longs(7, &[])[..]].concat()).ends_with("r9 ?"));
}

#[test]
fn an_int128_past_the_registers_depends_on_the_compiler() {
    for (longs, int128, expected) in [
        (4, Int128::Standard, "r8:r9 [cfa+0]"),
        (5, Int128::Standard, "[cfa+0] r9"),
        (7, Int128::Standard, "[cfa+16] [cfa+32]"),
        (5, Int128::of_clang(14), "r9:[cfa+0] [cfa+8]"),
        (7, Int128::of_clang(14), "[cfa+8]:[cfa+16] [cfa+24]"),
        (5, Int128::of_clang(18), "[cfa+0] ?"),
    ] {
        let layout = system_v_with(&after_longs(longs, &[int(16), int(8)]), &Type::void(), int128);
        assert_eq!(places(&layout.parameters[longs..]), expected);
    }
}

#[test]
fn a_class_that_is_not_trivially_copied_is_passed_by_address() {
    assert_passed(&[
        (class(Copying::NonTrivial), "[rdi] rsi xmm0"),
        (class(Copying::Unknown), "? ? ?"),
    ]);
    assert!(arguments(&after_longs(6, &[class(Copying::NonTrivial)])).ends_with("[[cfa+0]]"));
}

#[test]
fn a_result_in_memory_takes_the_first_register() {
    for (ty, result, argument) in [
        (Type::void(), "", "rdi"),
        (int(16), "rax:rdx", "rdi"),
        (structure(&[double(), int(8)]), "xmm0:rax", "rdi"),
        (long_double(), "st0:st0", "rdi"),
        (Type::plain(Some("complex long double"), Some(32), Kind::Complex), "st0", "rdi"),
        (structure(&[int(8).array_of(Some(3))]), "[rax]", "rsi"),
        (union(&[long_double(), int(8)]), "[rax]", "rsi"),
        (class(Copying::NonTrivial), "[rax]", "rsi"),
        (vector(32), "?", "?"),
    ] {
        let layout = system_v(&[int(8)], &ty);
        assert_eq!([places(&layout.results), places(&layout.parameters)], [result, argument]);
    }
}

#[test]
fn numbered_integer_arguments_go_on_in_the_stack() {
    let locations: Vec<Location> =
        (0..8).map(|index| Location::Whole(Storage::Value(integer_argument(index)))).collect();
    assert_eq!(places(&locations), "rdi rsi rdx rcx r8 r9 [cfa+0] [cfa+8]");
}

#[test]
fn win64_gives_each_argument_one_position() {
    let large = structure(&[int(8), int(8)]);
    let parameters = [int(4), double(), large.clone(), structure(&[Type::float(4)]), int(8)];
    assert_eq!(places(&win64(&parameters, &int(8)).parameters), "rcx xmm1 [r8] r9 [cfa+32]");
    let layout = win64(&parameters[..2], &large);
    assert_eq!([places(&layout.results), places(&layout.parameters)], ["[rax]", "rdx xmm2"]);
}
