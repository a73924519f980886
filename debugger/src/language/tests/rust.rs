use nsdb_dwarf::types::{Composite, Kind, Language, Member, Type, Variants};

use crate::testing::{Program, bytes, c, field, generic, named, record};

fn structure(name: &str, size: u64, members: &[Member]) -> Type {
    record(Language::Rust, name, size, members)
}

fn fat_pointer(name: &str, element: Type) -> Type {
    let members = [field("data_ptr", element.pointer_to(), 0), field("length", c("usize"), 8)];
    structure(name, 16, &members)
}

fn buffer() -> Member {
    let members = [field("cap", c("usize"), 0), field("ptr", c("u8").pointer_to(), 8)];
    field("buf", structure("RawVec", 16, &members), 0)
}

fn vector(element: Type) -> Type {
    let members = [buffer(), field("len", c("usize"), 16)];
    generic(Language::Rust, "alloc::vec::Vec<T>", 24, &members, &[("T", element)])
}

fn deque(element: Type) -> Type {
    let members = [buffer(), field("head", c("usize"), 16), field("len", c("usize"), 24)];
    let name = "alloc::collections::vec_deque::VecDeque<T>";
    generic(Language::Rust, name, 32, &members, &[("T", element)])
}

/// An enum whose tag is at its start.
fn enumeration(size: u64, tag: Type, cases: &[(Option<u64>, &str, &[Member])]) -> Type {
    let case = |(value, name, members): &(Option<u64>, &str, &[Member])| {
        (*value, field(name, structure(name, size, members), 0))
    };
    let variants =
        Variants { discriminant: Some(field("", tag, 0)), cases: cases.iter().map(case).collect() };
    let composite = Composite { variants: Some(variants), ..Composite::default() };
    named(Language::Rust, "Enum", Some(size), Kind::Composite(composite))
}

#[test]
fn a_str_and_a_slice_end_at_their_length() {
    Program::new()
        .with_bytes(0x100, b"hello")
        .with("s", fat_pointer("&str", c("u8")), &bytes![u64: 0x100, 4])
        .with("b", fat_pointer("&[u8]", c("u8")), &bytes![u64: 0x100, 2])
        .assert_shows(&[
            ("s", "\"hell\""),
            ("s == \"hell\"", "1"),
            ("b", "[104, 101]"),
            ("b == \"he\"", "1"),
        ]);
}

#[test]
fn a_vec_is_reached_through_a_reference_without_a_word() {
    Program::new()
        .with_bytes(0x100, &bytes![i16: 5, -6, 99])
        .with_at("v", vector(c("i16")), 0x200, &bytes![u64: 3, 0x100, 2])
        .with_pointer("r", vector(c("i16")), 0x200)
        .assert_shows(&[("v", "[5, -6]"), ("r[1]", "-6"), ("len(r)", "2")]);
}

#[test]
fn a_long_string_is_cut_and_gives_its_length() {
    let string = structure("alloc::string::String", 24, &[field("vec", vector(c("u8")), 0)]);
    Program::new()
        .limited(|limits| limits.string_size = 3)
        .with_bytes(0x100, b"hello")
        .with("s", string, &bytes![u64: 8, 0x100, 5])
        .assert_shows(&[("s", "\"hel\"… (5 bytes)"), ("s == \"hello\"", "1")]);
}

#[test]
fn containers_are_opened_three_deep() {
    // Each level is a vector of one element, at the same address.
    let nested = |levels| (0..levels).fold(c("u64"), |element, _| vector(element));
    Program::new()
        .with_at("three", nested(3), 0x100, &bytes![u64: 1, 0x100, 1])
        .with_at("four", nested(4), 0x100, &[])
        .assert_shows(&[("three", "[[[1]]]"), ("four", "[[[<beyond the depth limit>]]]")]);
}

#[test]
fn a_value_with_too_many_reads_closes_its_containers_before_it_gives_up_strings() {
    let members = [
        field("v", vector(vector(c("u64"))), 0),
        field("s", c("char").pointer_to(), 24),
        field("p", c("u8").pointer_to(), 24),
    ];
    let program = Program::new()
        .with_at("x", structure("X", 32, &members), 0x100, &bytes![u64: 1, 0x100, 1, 0x200])
        .with_bytes(0x200, b"a\0");
    // The struct, each level of the vector and the string take one read each.
    for (reads, expected) in [
        (4, r#"X {v = [[1]], s = "a", p = 0x200}"#),
        (3, r#"X {v = [<beyond the depth limit>], s = "a", p = 0x200}"#),
        (2, r#"X {v = <beyond the depth limit>, s = "a", p = 0x200}"#),
        (1, "X {v = <beyond the depth limit>, s = 0x200, p = 0x200}"),
    ] {
        program.clone().limited(|limits| limits.reads = reads).assert_shows(&[("x", expected)]);
    }
}

#[test]
fn a_vec_inside_a_deque_shows_32_elements() {
    Program::new()
        .with_bytes(0x100, &[7; 40])
        .with_bytes(0x200, &bytes![u64: 40, 0x100, 40])
        .with("q", deque(vector(c("u8"))), &bytes![u64: 1, 0x200, 0, 1])
        .assert_shows(&[("q", "[[7 <repeats 32 times>, … (40 in all)]]")]);
}

#[test]
fn a_reference_to_an_array_is_indexed_as_the_array() {
    let element = named(Language::Rust, "u8", Some(1), Kind::Integer { signed: false });
    Program::new()
        .with_bytes(0x100, &[4, 5, 6])
        .with_pointer("r", element.array_of(Some(3)), 0x100)
        .assert_shows(&[("r[1]", "5"), ("len(r)", "3")]);
}

#[test]
fn a_deque_wraps_around_its_buffer() {
    Program::new()
        .with_bytes(0x100, &bytes![i16: 3, 99, 1, 2])
        .with("q", deque(c("i16")), &bytes![u64: 4, 0x100, 2, 3])
        .assert_shows(&[
            ("q", "[1, 2, 3]"),
            ("q[2]", "3"),
            ("q[3]", "<the index is out of range>"),
        ]);
}

#[test]
fn an_enum_shows_the_variant_that_its_tag_names() {
    let ty = enumeration(
        3,
        c("i8"),
        &[
            (Some(-1i64 as u64), "Quit", &[]),
            (Some(1), "Move", &[field("x", c("i8"), 1)]),
            (Some(2), "Pair", &[field("__0", c("u8"), 1), field("__1", c("u8"), 2)]),
        ],
    );
    Program::new()
        .with("m", ty.array_of(Some(4)), &[0xff, 0, 0, 1, 5, 0, 2, 6, 7, 9, 0, 0])
        .assert_shows(&[
            ("m", "[Quit, Move {x = 5}, Pair(6, 7), <none of its type's cases>]"),
            ("m[0] == Message::Quit", "1"),
            ("m[1] == Quit", "0"),
            ("m[1].Move.x", "5"),
            ("m[2].Pair.1", "7"),
            ("m[2].Move.x", "<it is not Move>"),
        ]);
}

#[test]
fn an_option_with_a_niche_is_some_unless_it_holds_the_niche() {
    let some = [field("__0", c("u32"), 0)];
    let ty = enumeration(4, c("u32"), &[(None, "Some", &some), (Some(0), "None", &[])]);
    Program::new().with("o", ty.array_of(Some(2)), &bytes![u32: 0, 8]).assert_shows(&[
        ("o", "[None, Some(8)]"),
        ("o[0] == Some", "0"),
        ("o[1] == Some", "1"),
        ("o[1] != None", "1"),
        ("!o[0]", "1"),
        ("*o[1] + 1", "9"),
        ("*o[0]", "<it is not Some>"),
    ]);
}

#[test]
fn a_struct_keeps_its_name_and_a_tuple_and_a_cell_do_not() {
    let numbered = [field("__0", c("u8"), 1), field("__1", c("u8"), 0)];
    let value = [field("value", c("u8"), 0)];
    Program::new()
        .with("tuple", structure("(u8, u8)", 2, &numbered), &[1, 2])
        .with("id", structure("shop::Id<u8>", 2, &numbered[..1]), &[1, 2])
        .with("cell", structure("core::cell::Cell<u8>", 1, &value), &[4])
        .assert_shows(&[
            ("tuple", "(2, 1)"),
            ("tuple.0", "2"),
            ("tuple[1]", "1"),
            ("id", "Id {0 = 2}"),
            ("cell", "4"),
            ("cell * 2", "8"),
        ]);
}

#[test]
fn a_hash_map_passes_over_empty_and_deleted_buckets() {
    let pair = structure("(u8, u8)", 2, &[field("__0", c("u8"), 0), field("__1", c("u8"), 1)]);
    let members = [
        field("ctrl", c("u8").pointer_to(), 0),
        field("bucket_mask", c("usize"), 8),
        field("items", c("usize"), 16),
    ];
    let table = generic(Language::Rust, "RawTable", 24, &members, &[("T", pair)]);
    let ty =
        structure("std::collections::hash::map::HashMap<u8, u8>", 24, &[field("table", table, 0)]);
    let mut control = [0xff; 16];
    (control[0], control[3], control[7], control[9]) = (0x11, 0x80, 0x7f, 0x00);
    // Bucket `n` ends `n` buckets below the control bytes.
    Program::new()
        .with_bytes(1000, &control)
        .with_bytes(998, &[1, 10])
        .with_bytes(984, &[2, 20])
        .with_bytes(980, &[3, 30])
        .with("m", ty, &bytes![u64: 1000, 15, 3])
        .assert_shows(&[
            ("m", "{1: 10, 2: 20, 3: 30}"),
            ("m[3]", "30"),
            ("m[4]", "<there is no such item>"),
            ("len(m)", "3"),
        ]);
}

#[test]
fn bytes_are_their_contents() {
    let members = [field("ptr", c("u8").pointer_to(), 0), field("len", c("usize"), 8)];
    Program::new()
        .with_bytes(0x100, b"GET /")
        .with("body", structure("bytes::bytes::Bytes", 32, &members), &bytes![u64: 0x100, 3, 0, 0])
        .assert_shows(&[("body", r#""GET""#), ("body[1..] == \"ET\"", "1")]);
}
