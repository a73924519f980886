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
fn an_interface_that_holds_itself_is_opened_twice() {
    let mut program = Program::new().with_at("v", any(), 0x100, &bytes![u64: 0x5000, 0x100]);
    program.globals.subtypes = vec![(structure("main.T", 16, &[field("x", any(), 0)]), 0x5000, 1)];
    program.assert_shows(&[("v", "(main.T) {x = (main.T) {x = <beyond the depth limit>}}")]);
}
