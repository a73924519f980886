//! Expected places are from Go's `cmd/compile/abi-internal.md`.

use super::*;
use crate::testing::{int, places, structure};

fn arguments(parameters: &[Type]) -> String {
    places(&go_layout(parameters, &[]).parameters)
}

fn string() -> Type {
    structure(&[int(1).pointer_to(), int(8)])
}

#[test]
fn nine_integers_are_in_registers() {
    assert_eq!(arguments(&vec![int(8); 10]), "rax rbx rcx rdi rsi r8 r9 r10 r11 [cfa+0]");
}

#[test]
fn each_field_has_a_register_of_its_own() {
    let complex = Type::plain(None, Some(16), Kind::Complex);
    for (ty, expected) in [
        (string(), "rax:rbx"),
        (structure(&[int(1), int(1)]), "rax:rbx"),
        (structure(&[int(1), int(8)]), "rax:_:rbx"),
        (structure(&[Type::float(8), int(8)]), "xmm0:rax"),
        (complex, "xmm0:xmm1"),
    ] {
        assert_eq!(arguments(&[ty]), expected);
    }
}

#[test]
fn only_an_array_of_one_element_is_in_registers() {
    let parameters = [int(8).array_of(Some(1)), int(8).array_of(Some(2)), int(8)];
    assert_eq!(arguments(&parameters), "rax [cfa+0] rbx");
}

#[test]
fn a_value_that_does_not_fit_gives_its_registers_back() {
    let parameters = [vec![int(8); 8], vec![string(), int(8), int(1), int(2)]].concat();
    assert!(arguments(&parameters).ends_with("r10 [cfa+0] r11 [cfa+16] [cfa+18]"));
}

#[test]
fn the_specifications_own_example_is_followed() {
    let pair = int(8).array_of(Some(2));
    let parameters = [int(1), pair.clone(), int(1)];
    let results = [structure(&[int(8), pair]), string()];
    let layout = go_layout(&parameters, &results);
    assert_eq!(places(&layout.parameters), "rax [cfa+0] rbx");
    assert_eq!(places(&layout.results), "[cfa+16] rax:rbx");
    assert_eq!(go_argument_bytes(&parameters, &results), 48);
}
