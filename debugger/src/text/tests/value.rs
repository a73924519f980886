use nsdb_commands::Radix;

use super::{int, number};
use crate::model::{Extent, ListKind, Pointee, Value};
use crate::text::{ValueFormat, float_text, push_value};

fn written(value: &Value, format: ValueFormat) -> String {
    let mut text = String::new();
    push_value(&mut text, value, &format);
    text
}

fn in_radix(value: &Value, radix: Radix) -> String {
    written(value, ValueFormat { radix: Some(radix), ..ValueFormat::default() })
}

fn list(kind: ListKind, items: Vec<Value>) -> Value {
    Value::List { kind, items, extent: Extent::Whole }
}

fn record(name: &str, value: Value) -> Value {
    Value::Record { name: None, fields: vec![(name.into(), value)] }
}

#[test]
fn a_radix_shows_the_bits_at_the_integers_own_width() {
    let minus_two = Value::Integer(number(-2, 2, true));
    for (radix, expected) in [
        (Radix::Hex, "0xfffe"),
        (Radix::Unsigned, "65534"),
        (Radix::Octal, "0177776"),
        (Radix::Binary, "1111111111111110"),
        (Radix::Char, r"-2 '\xfe'"),
        (Radix::Text, "-2"),
    ] {
        assert_eq!(in_radix(&minus_two, radix), expected);
    }
    assert_eq!(in_radix(&Value::Integer(number(255, 1, false)), Radix::Signed), "-1");
    assert_eq!(in_radix(&int(0), Radix::Octal), "0");
    assert_eq!(in_radix(&int(0x141), Radix::Char), "65 'A'");
}

#[test]
fn a_radix_reaches_members_elements_and_the_bytes_of_a_string() {
    let value = record("a", list(ListKind::Array, vec![int(16), Value::Bool(true)]));
    assert_eq!(in_radix(&value, Radix::Hex), "{a = [0x10, 0x1]}");
    assert_eq!(in_radix(&Value::text("AB"), Radix::Hex), "[0x41, 0x42]");
}

#[test]
fn the_address_radix_keeps_a_symbol() {
    let code = Value::Pointer { address: 16, target: Pointee::Symbol("main".into()) };
    assert_eq!(in_radix(&code, Radix::Address), "0x10 <main>");
    assert_eq!(in_radix(&code, Radix::Signed), "16");
}

#[test]
fn a_float_has_the_fewest_digits_that_read_back() {
    assert_eq!(float_text(3.0, false), "3");
    assert_eq!(float_text(0.1f32.into(), true), "0.1");
    assert_eq!(float_text(1e300, false), "1e300");
}

#[test]
fn ten_equal_elements_of_an_array_are_shown_once() {
    let zeros = |kind, count| list(kind, [vec![int(0); count], vec![int(1)]].concat()).to_string();
    assert_eq!(zeros(ListKind::Array, 9), "[0, 0, 0, 0, 0, 0, 0, 0, 0, 1]");
    assert_eq!(zeros(ListKind::Array, 10), "[0 <repeats 10 times>, 1]");
    assert_eq!(zeros(ListKind::Tuple, 10), "(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1)");
}

#[test]
fn only_a_map_writes_its_pairs_with_a_colon() {
    let pairs = vec![list(ListKind::Tuple, vec![Value::text("k"), int(1)])];
    assert_eq!(list(ListKind::Map, pairs.clone()).to_string(), r#"{"k": 1}"#);
    assert_eq!(list(ListKind::Array, pairs).to_string(), r#"[("k", 1)]"#);
}

#[test]
fn ascii_spells_arrows_and_ellipses_out() {
    let cut = Value::List { kind: ListKind::Array, items: vec![], extent: Extent::Cut(Some(3)) };
    let pointer = Value::Pointer { address: 16, target: Pointee::Value(cut.into()) };
    assert_eq!(pointer.to_string(), "0x10 → [… (3 in all)]");
    let ascii = ValueFormat { is_ascii: true, ..ValueFormat::default() };
    assert_eq!(written(&pointer, ascii), "0x10 -> [... (3 in all)]");
}

#[test]
fn names_and_reasons_can_be_marked_up() {
    let format = ValueFormat {
        around_name: ["(n", "n)"],
        around_reason: ["(r", "r)"],
        ..ValueFormat::default()
    };
    assert_eq!(written(&record("x", Value::unavailable("gone")), format), "{(nxn) = (r<gone>r)}");
}

#[test]
fn no_name_from_debug_information_can_control_a_terminal() {
    let name = "\x1b[2J";
    for value in [
        record(name, int(1)),
        Value::Record { name: Some(name.into()), fields: Vec::new() },
        Value::Enum { name: name.into(), number: number(0, 4, true) },
        Value::Enum { name: format!("A | {name}").into(), number: number(3, 4, true) },
        Value::Variant { name: name.into(), payload: Some(int(1).into()) },
        Value::Dynamic { type_name: name.into(), value: int(1).into() },
        Value::Pointer { address: 1, target: Pointee::Symbol(name.into()) },
        Value::unavailable(name),
    ] {
        let text = value.to_string();
        assert!(text.contains(r"\x1b[2J") && !text.contains('\x1b'), "{text:?}");
    }
}
