//! Structs and the pointers between them.

use nsdb_dwarf::types::{Language, Member, MemberRole, Type};

use crate::operand::{Operand, Piece, Place};
use crate::testing::{
    HANDLER, Program, base, bytes, c, field, incomplete, node, point, record, structure,
};

/// Three nodes from 0x10 on, of which the last points to `end`.
fn list(end: u64, depth: u32) -> Program {
    Program::new()
        .limited(|limits| limits.depth = depth)
        .with_bytes(0x10, &bytes![u64: 1, 0x20, 2, 0x30, 3, end])
        .with_pointer("head", node(), 0x10)
}

#[test]
fn pointers_are_followed_to_the_depth_limit() {
    list(0, 0).assert_shows(&[("head", "0x10"), ("*head", "{value = 1, next = 0x20}")]);
    list(0, 1).assert_shows(&[("head", "0x10 → {value = 1, next = 0x20}")]);
    list(0, 2)
        .assert_shows(&[("head", "0x10 → {value = 1, next = 0x20 → {value = 2, next = 0x30}}")]);
}

#[test]
fn a_null_pointer_is_not_followed_and_a_wild_one_says_so() {
    list(0, 5).assert_shows(&[("*head->next->next", "{value = 3, next = 0x0}")]);
    list(0x999, 5)
        .assert_shows(&[("*head->next->next", "{value = 3, next = 0x999 → <unreadable 0x999>}")]);
}

#[test]
fn a_cycle_is_shown_once() {
    list(0x20, 5).assert_shows(&[(
        "head->next",
        "0x20 → {value = 2, next = 0x30 → {value = 3, next = 0x20 → <cycle>}}",
    )]);
}

#[test]
fn an_object_that_is_reached_twice_is_no_cycle() {
    Program::new()
        .with_bytes(0x10, &bytes![i32: 7])
        .with("twice", c("int").pointer_to().array_of(Some(2)), &bytes![u64: 0x10, 0x10])
        .assert_shows(&[("twice", "[0x10 → 7, 0x10 → 7]")]);
}

#[test]
fn a_pointer_to_an_objects_first_member_is_no_cycle() {
    let members = [field("first", c("long"), 0), field("cursor", c("long").pointer_to(), 8)];
    Program::new()
        .with_bytes(0x10, &bytes![u64: 7, 0x10])
        .with_pointer("p", structure("buffer", 16, &members), 0x10)
        .assert_shows(&[("p", "0x10 → {first = 7, cursor = 0x10 → 7}")]);
}

#[test]
fn a_string_does_not_count_toward_the_depth() {
    Program::new()
        .limited(|limits| limits.depth = 0)
        .with_bytes(0x10, b"ann\0")
        .with(
            "user",
            structure("user", 8, &[field("name", c("char").pointer_to(), 0)]),
            &bytes![u64: 0x10],
        )
        .assert_shows(&[("user", "{name = \"ann\"}")]);
}

#[test]
fn a_pointer_to_something_of_unknown_shape_is_only_an_address() {
    Program::new()
        .with_bytes(0x10, &[1; 8])
        .with_pointer("raw", c("void"), 0x10)
        .with_pointer("hidden", incomplete("secret"), 0x10)
        .assert_shows(&[("raw", "0x10"), ("hidden", "0x10"), ("*hidden", "<incomplete type>")]);
}

#[test]
fn a_function_and_a_pointer_to_it_show_its_symbol() {
    Program::new()
        .with_pointer("callback", Type::unknown_function(), HANDLER)
        .assert_shows(&[("callback", "0x401000 <handler>"), ("*callback", "0x401000 <handler>")]);
}

#[test]
fn a_struct_that_is_partly_mapped_shows_the_members_that_are() {
    let program = Program::new().with_bytes(0x10, &bytes![i32: 7]).with_type(point());
    for (text, expected) in [
        ("*(struct point *)0x10", "{x = 7, y = <unreadable 0x14>}"),
        ("*(struct point *)0xc", "{x = <unreadable 0xc>, y = 7}"),
        ("*(struct point *)0x8", "<unreadable 0x8>"),
    ] {
        assert_eq!(program.live_value(text).to_string(), expected, "{text}");
    }
}

#[test]
fn a_struct_that_is_partly_optimized_out_shows_the_members_that_are_left() {
    let piece = |place| Piece { place, bit_offset: 0, bits: 32 };
    let pieces = [piece(Place::unavailable("optimized out")), piece(Place::Value(9.into()))];
    Program::new()
        .with_operand("p", Operand::new(point(), Place::Pieces(pieces.into())))
        .assert_shows(&[("p", "{x = <optimized out>, y = 9}")]);
}

#[test]
fn a_value_with_too_many_reads_gives_up_depth_and_then_strings() {
    let members = [field("n", c("int").pointer_to(), 0), field("s", c("char").pointer_to(), 8)];
    let program = Program::new().with_bytes(0x10, b"A\0\0\0").with(
        "v",
        structure("pair", 16, &members),
        &bytes![u64: 0x10, 0x10],
    );
    // The struct takes one read, and so does the target of each pointer.
    for (reads, expected) in [
        (3, "{n = 0x10 → 65, s = \"A\"}"),
        (2, "{n = 0x10, s = \"A\"}"),
        (1, "{n = 0x10, s = 0x10}"),
    ] {
        program.clone().limited(|limits| limits.reads = reads).assert_shows(&[("v", expected)]);
    }
}

#[test]
fn members_of_one_name_are_told_apart() {
    let class = |name, size, members: &[Member]| record(Language::Cpp, name, size, members);
    let holder = |name| class(name, 4, &[field("id", c("int"), 0)]);
    let hiding = class("Hiding", 8, &[base(holder("A"), 0), field("id", c("int"), 4)]);
    let both = class("Both", 8, &[base(holder("A"), 0), base(holder("B"), 4)]);
    Program::new()
        .with("hiding", hiding, &bytes![i32: 1, 2])
        .with("both", both, &bytes![i32: 1, 2])
        .assert_shows(&[("hiding", "{::id = 1, id = 2}"), ("both", "{id = 1, B::id = 2}")]);
}

/// A `Circle` at 0x100 has its `Shape` at 0x108, and the words at 0x5000..0x5020 are its vtable.
fn shapes(vtable_pointer: u64) -> Program {
    let class = |name, size, members: &[Member]| record(Language::Cpp, name, size, members);
    let vtable =
        Member { role: MemberRole::VtablePointer, ..field("_vptr", c("void").pointer_to(), 0) };
    let object = class("Object", 8, &[vtable]);
    let shape = class("Shape", 16, &[base(object.clone(), 0), field("id", c("long"), 8)]);
    let circle = class("Circle", 24, &[field("radius", c("long"), 0), base(shape.clone(), 8)]);
    let plain = class("Plain", 16, &[field("held", object, 0), base(point(), 8)]);
    let mut program = Program::new()
        .with_bytes(0x100, &bytes![u64: 5, vtable_pointer, 1])
        .with_bytes(vtable_pointer - 16, &bytes![i64: -8])
        .with_pointer("shape", shape, 0x108)
        .with_pointer("plain", plain, 0x108);
    program.globals.subtypes = vec![(circle, 0x5000, 0x20)];
    program
}

#[test]
fn a_pointer_to_a_base_shows_the_whole_object_that_its_vtable_names() {
    // A class without virtual functions points at the very end of its vtable.
    for inside in [0x5010, 0x5020] {
        shapes(inside).assert_shows(&[("shape", "0x108 → (Circle) {radius = 5, id = 1}")]);
    }
    for outside in [0x5000, 0x5021] {
        shapes(outside).assert_shows(&[("shape", "0x108 → {id = 1}")]);
    }
}

#[test]
fn a_class_that_only_holds_a_polymorphic_member_is_shown_as_declared() {
    shapes(0x5010).assert_shows(&[("plain", "0x108 → {held = {}, x = 1, y = 0}")]);
}
