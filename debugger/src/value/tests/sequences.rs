//! Strings and arrays, and where they are cut.

use crate::model::{Extent, Value};
use crate::operand::{Operand, Place};
use crate::testing::{Program, bytes, c, field, point, structure};

fn strings_of(size: u32) -> Program {
    Program::new().limited(|limits| limits.string_size = size)
}

fn items(value: Value) -> Vec<Value> {
    let Value::List { items, .. } = value else { panic!("{value} is no list") };
    items
}

#[test]
fn a_string_is_cut_only_if_it_is_longer_than_the_limit() {
    strings_of(4)
        .with_bytes(0x1000, b"abcde\0")
        .with_pointer("s", c("char"), 0x1000)
        .assert_shows(&[("s", "\"abcd\"…"), ("s + 1", "\"bcde\""), ("s + 5", "\"\"")]);
}

#[test]
fn a_string_behind_a_pointer_remembers_its_address() {
    let program = Program::new().with_bytes(0x1000, b"hi\0").with_pointer("s", c("char"), 0x1000);
    let expected =
        Value::Text { bytes: b"hi".into(), extent: Extent::Whole, address: Some(0x1000) };
    assert_eq!(program.live_value("s"), expected);
}

#[test]
fn a_string_that_cannot_be_read_is_not_shown_as_empty() {
    Program::new().with_bytes(0x1000, b"abc").assert_shows(&[
        ("(char *)0", "0x0"),
        ("(char *)0x10", "<unreadable 0x10>"),
        ("(char *)0x1000", "<unreadable 0x1003>"),
    ]);
}

#[test]
fn a_char_array_ends_at_its_zero_or_at_its_size() {
    Program::new()
        .with("padded", c("char").array_of(Some(6)), b"ab\0cd\0")
        .with("full", c("char").array_of(Some(2)), b"abcd\0")
        .assert_shows(&[("padded", "\"ab\""), ("full", "\"ab\"")]);
}

#[test]
fn an_unsigned_char_array_keeps_its_zeros_except_at_its_end() {
    let array = |length| c("unsigned char").array_of(Some(length));
    strings_of(6)
        .with("data", array(6), b"a\0\xff\0\0\0")
        .with("blank", array(3), &[0; 3])
        .with("long_data", array(8), b"abcde\0gh")
        .assert_shows(&[
            ("data", r#""a\0\xff""#),
            ("blank", r#""""#),
            ("long_data", r#""abcde\0"… (8 bytes)"#),
        ]);
}

#[test]
fn a_char_array_outside_memory_is_still_text() {
    let ty = c("char").array_of(Some(3));
    Program::new()
        .with_operand("in_word", Operand::value(ty.clone(), 0x6463_6261))
        .with_operand("in_bytes", Operand::new(ty, Place::Bytes(b"a\0b"[..].into())))
        .assert_shows(&[("in_word", "\"abc\""), ("in_bytes", "\"a\"")]);
}

#[test]
fn an_array_is_cut_only_if_it_is_longer_than_the_limit() {
    Program::new()
        .limited(|limits| limits.elements = 3)
        .with("a", c("short").array_of(Some(4)), &bytes![i16: 1, 2, 3, 4])
        .assert_shows(&[("a", "[1, 2, 3, … (4 in all)]"), ("a[1]@3", "[2, 3, 4]")]);
}

#[test]
fn an_array_of_structs_is_read_element_by_element() {
    Program::new()
        .with("a", point().array_of(Some(2)), &bytes![i32: 1, 2, 3, 4])
        .assert_shows(&[("a", "[{x = 1, y = 2}, {x = 3, y = 4}]")]);
}

#[test]
fn an_array_of_no_length_at_the_end_of_a_struct_reaches_beyond_it() {
    let packet = |element: &str, length| {
        let data = field("data", c(element).array_of(length), 4);
        structure("packet", 4, &[field("size", c("int"), 0), data])
    };
    Program::new()
        .with_bytes(0x1000, b"\x02\0\0\0hi\0\0")
        .with_at("text", packet("char", Some(0)), 0x1000, &[])
        .with_at("zero", packet("short", Some(0)), 0x1000, &[])
        .with_at("flexible", packet("short", None), 0x1000, &[])
        .assert_shows(&[
            ("text", "{size = 2, data = \"hi\"}"),
            ("text.data == \"hi\"", "1"),
            ("zero", "{size = 2, data = []}"),
            ("zero.data[0]", "26984"),
            ("flexible", "{size = 2, data = 0x1004}"),
            ("flexible.data[0]@flexible.size", "[26984, 0]"),
        ]);
}

#[test]
fn an_array_ends_where_its_memory_does() {
    let ty = c("int").array_of(Some(4));
    Program::new()
        .with_at("half", ty.clone(), 0x1000, &bytes![i32: 1, 2])
        .with_at("none", ty, 0x2000, &[])
        .assert_shows(&[("half", "[1, 2, … (4 in all)]"), ("none", "<unreadable 0x2000>")]);
}

#[test]
fn an_array_inside_a_list_shows_32_elements_unless_it_was_copied_with_it() {
    let row = c("uint8_t").array_of(Some(40));
    let program = Program::new().with_at("rows", row.array_of(Some(1)), 0x1000, &[7; 40]).with(
        "pointers",
        row.pointer_to().array_of(Some(1)),
        &bytes![u64: 0x1000],
    );
    program.assert_shows(&[
        ("rows", "[[7 <repeats 40 times>]]"),
        ("pointers", "[0x1000 → [7 <repeats 32 times>, … (40 in all)]]"),
    ]);
}

#[test]
fn one_value_has_at_most_100_000_items() {
    // Elements of no size need no memory.
    let square = structure("empty", 0, &[]).array_of(Some(999)).array_of(Some(999));
    let program =
        Program::new().limited(|limits| limits.elements = 1000).with("square", square, &[0]);
    let rows = items(program.live_value("square"));
    assert_eq!(rows.len() + rows.into_iter().map(|row| items(row).len()).sum::<usize>(), 100_000);
}
