use nsdb_dwarf::types::{Language, Member, Type};

use crate::testing::{Program, bytes, c, field, record};

fn structure(name: &str, size: u64, members: &[Member]) -> Type {
    record(Language::Go, name, size, members)
}

fn string() -> Type {
    structure("string", 16, &[field("str", c("uint8").pointer_to(), 0), field("len", c("long"), 8)])
}

fn any() -> Type {
    let raw = |name, offset| field(name, c("void").pointer_to(), offset);
    structure("runtime.eface", 16, &[raw("_type", 0), raw("data", 8)])
}

#[test]
fn a_slice_ends_at_its_length_and_not_at_its_capacity() {
    let members = [
        field("array", string().pointer_to(), 0),
        field("len", c("long"), 8),
        field("cap", c("long"), 16),
    ];
    let ty = structure("[]string", 24, &members);
    Program::new()
        .with_bytes(0x100, b"gopher")
        .with_bytes(0x200, &bytes![u64: 0x100, 2, 0, 0, 0x100, 6])
        .with("words", ty.clone(), &bytes![u64: 0x200, 2, 3])
        .with("empty", ty.clone(), &bytes![u64: 0x200, 0, 3])
        .with("unset", ty, &[0; 24])
        .assert_shows(&[
            ("words", r#"["go", ""]"#),
            (r#"words[0] == "go""#, "1"),
            ("words[2]", "<the index is out of range>"),
            ("empty == nil", "0"),
            ("unset == nil", "1"),
        ]);
}

#[test]
fn the_fields_of_an_embedded_struct_are_promoted() {
    let inner = |name, member| structure(name, 8, &[field(member, c("long"), 0)]);
    let members =
        [field("Base", inner("main.Base", "id"), 0), field("other", inner("main.Other", "n"), 8)];
    let program =
        Program::new().with("u", structure("main.User", 16, &members), &bytes![i64: 1, 2]);
    program.assert_shows(&[("u.id", "1"), ("u.Base.id", "1"), ("u.other.n", "2")]);
    program.assert_refuses(&[("u.n", "n", "no member `n`")]);
}

#[test]
fn an_interface_holds_a_pointer_itself_and_anything_else_behind_one() {
    let values = bytes![u64: 0, 0, 0x5000, 0x100, 0x6000, 0x100, 0x7000, 0x100];
    let mut program = Program::new().with_bytes(0x100, &bytes![i64: 42]).with(
        "v",
        any().array_of(Some(4)),
        &values,
    );
    program.globals.subtypes = vec![(c("int64"), 0x5000, 1), (c("int64").pointer_to(), 0x6000, 1)];
    program.assert_shows(&[
        ("v[0]", "nil"),
        ("v[1]", "(int64) 42"),
        ("v[2]", "(int64 *) 0x100 → 42"),
        ("v[3]", "{_type = 0x7000, data = 0x100}"),
        ("v[0] == nil", "1"),
        ("v[3] != nil", "1"),
    ]);
}

#[test]
fn a_growing_map_has_entries_in_overflow_buckets_and_in_old_ones() {
    let slots = |name, offset| field(name, c("uint8").array_of(Some(8)), offset);
    let overflow = field("overflow", c("void").pointer_to(), 24);
    let members = [slots("tophash", 0), slots("keys", 8), slots("values", 16), overflow];
    let buckets = structure("bucket<uint8,uint8>", 32, &members).pointer_to();
    let members = [
        field("count", c("long"), 0),
        field("flags", c("uint8"), 8),
        field("B", c("uint8"), 9),
        field("buckets", buckets.clone(), 16),
        field("oldbuckets", buckets, 24),
    ];
    let header = structure("hash<uint8,uint8>", 32, &members);
    // A hash byte below 5 marks a slot that is empty or has been moved.
    let bucket = |slot: usize, hash, key, overflow| {
        let mut bytes = bytes![u64: 0, 0, 0, overflow];
        (bytes[slot], bytes[8 + slot], bytes[16 + slot]) = (hash, key, key * 10);
        bytes
    };
    Program::new()
        .with_bytes(0x100, &bytes![u64: 3, 1 << 8, 0x200, 0x400])
        .with_bytes(0x200, &[bucket(7, 5, 1, 0x300), bucket(0, 4, 9, 0)].concat())
        .with_bytes(0x300, &bucket(0, 200, 2, 0))
        .with_bytes(0x400, &bucket(3, 77, 3, 0))
        .with_pointer("m", header.clone(), 0x100)
        .with_pointer("unset", header, 0)
        .assert_shows(&[
            ("m", "{1: 10, 2: 20, 3: 30}"),
            ("m[3]", "30"),
            ("m[9]", "<there is no such item>"),
            ("unset", "{}"),
            ("len(unset)", "0"),
        ]);
}

#[test]
fn an_interface_that_holds_itself_is_opened_six_times() {
    let mut program = Program::new().with_at("v", any(), 0x100, &bytes![u64: 0x5000, 0x100]);
    program.globals.subtypes = vec![(structure("main.T", 16, &[field("x", any(), 0)]), 0x5000, 1)];
    let expected =
        format!("{}<beyond the depth limit>{}", "(main.T) {x = ".repeat(6), "}".repeat(6));
    program.assert_shows(&[("v", &expected)]);
}

/// A descriptor with its size, its pointers and where their mask is.
fn descriptor(size: u64, pointer_bytes: u64, flags: u8, kind: u8, mask: u64) -> Vec<u8> {
    [bytes![u64: size, pointer_bytes], vec![0, 0, 0, 0, flags, 8, 8, kind], bytes![u64: 0, mask]]
        .concat()
}

#[test]
fn a_type_that_was_not_foreseen_is_captured_by_its_descriptor() {
    let note = structure("main.Note", 24, &[field("n", c("long"), 0), field("text", string(), 8)]);
    let mut program = Program::new()
        .with_bytes(0x5000, &descriptor(24, 16, 0, 25, 0x6000))
        .with_bytes(0x6000, &[0b10, 0, 0, 0])
        .with_bytes(0x2000, &bytes![u64: 7, 0x3000, 2])
        .with_bytes(0x3000, b"hi")
        .with("v", any(), &bytes![u64: 0x5000, 0x2000]);
    (program.globals.subtypes, program.globals.foresees_nothing) = (vec![(note, 0x5000, 1)], true);
    program.assert_shows(&[
        ("v", r#"(main.Note) {n = 7, text = "hi"}"#),
        ("v.text", r#""hi""#),
        ("v.(Note).n", "7"),
    ]);
    program.assert_refuses(&[("v.m", "m", "has a member `m`"), ("v.(*Note)", "*Note", "can hold")]);
}

#[test]
fn interfaces_are_equal_by_type_and_then_by_value() {
    let held = bytes![u64: 0x5000, 0x100, 0x5000, 0x108, 0x5000, 0x110, 0x6000, 0x100, 0x6000, 0x108, 0x7000, 0x100, 0x7000, 0x108, 0, 0];
    Program::new()
        .with_bytes(0x100, &bytes![u64: 9, 9, 8])
        .with_bytes(0x5000, &descriptor(8, 0, 8, 2, 0))
        .with_bytes(0x6000, &descriptor(8, 8, 8, 22 | 32, 0))
        .with_bytes(0x7000, &descriptor(8, 0, 0, 14, 0))
        .with("v", any().array_of(Some(8)), &held)
        .assert_shows(&[
            ("v[0] == v[1]", "1"),
            ("v[0] == v[2]", "0"),
            ("v[0] == v[3]", "0"),
            ("v[3] == v[4]", "0"),
            ("v[3] == v[3]", "1"),
            ("v[7] == v[7]", "1"),
            ("v[7] != v[0]", "1"),
            ("v[5] == v[6]", "<values of its type cannot be compared; compare their members>"),
        ]);
}

#[test]
fn a_swiss_table_is_walked_once_however_many_entries_of_the_directory_it_has() {
    let slots = |name, offset| field(name, c("uint8").array_of(Some(8)), offset);
    let group = structure(
        "group",
        24,
        &[field("ctrl", c("uint64"), 0), slots("keys", 8), slots("elems", 16)],
    );
    let groups = structure(
        "groups",
        16,
        &[field("data", group.pointer_to(), 0), field("lengthMask", c("uint64"), 8)],
    );
    let table =
        structure("table", 24, &[field("localDepth", c("uint8"), 0), field("groups", groups, 8)]);
    let members = [
        field("used", c("uint64"), 0),
        field("dirPtr", table.pointer_to().pointer_to(), 8),
        field("dirLen", c("long"), 16),
        field("globalDepth", c("uint8"), 24),
    ];
    let header = structure("map<uint8,uint8>", 32, &members);
    // The other slots are empty or deleted.
    let group = |slot: usize, key: u8| {
        let mut bytes = [[0x80, 0xfe].repeat(4), vec![9; 16]].concat();
        (bytes[slot], bytes[8 + slot], bytes[16 + slot]) = (0x7f, key, key * 10);
        bytes
    };
    Program::new()
        .with_bytes(0x100, &bytes![u64: 4, 0x200, 4, 2, 1, 0x400, 0, 0])
        .with_bytes(0x200, &bytes![u64: 0x300, 0x300, 0x318, 0x330])
        .with_bytes(0x300, &bytes![u64: 1, 0x400, 1, 2, 0x430, 0, 2, 0x448, 0])
        .with_bytes(0x400, &[group(7, 1), group(0, 2), group(3, 3), group(4, 4)].concat())
        .with_pointer("m", header.clone(), 0x100)
        .with_pointer("small", header.clone(), 0x120)
        .with_pointer("unset", header, 0)
        .assert_shows(&[
            ("m", "{1: 10, 2: 20, 3: 30, 4: 40}"),
            ("m[4]", "40"),
            ("small", "{1: 10}"),
            ("unset", "{}"),
        ]);
}

#[test]
fn a_conversion_makes_a_pointer_of_an_address_and_a_string_of_bytes() {
    let length = |name, offset| field(name, c("long"), offset);
    let members = [field("array", c("uint8").pointer_to(), 0), length("len", 8), length("cap", 16)];
    Program::new()
        .with_type(structure("main.T", 8, &[field("n", c("uint8"), 1)]))
        .with_bytes(0x100, b"gopher")
        .with("raw", structure("[]uint8", 24, &members), &bytes![u64: 0x100, 2, 6])
        .assert_shows(&[("(*main.T)(0x100).n", "111"), ("string(raw)", r#""go""#)]);
}
