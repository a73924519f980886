//! Members of structs, unions and classes, and bitfields.

use nsdb_dwarf::types::{Kind, Language, Member, MemberRole};

use crate::operand::Operand;
use crate::testing::{
    Program, base, bitfield, bytes, c, field, incomplete, named, node, point, record, reference_to,
    structure,
};

fn program() -> Program {
    let line = structure("line", 16, &[field("from", point(), 0), field("to", point(), 8)]);
    let alias = named(Language::C, "point_t", Some(8), Kind::Typedef(point()));
    Program::new()
        .with_at("edge", line, 0x1000, &bytes![i32: 1, 2, 3, -4])
        .with_at("corners", point().array_of(Some(2)), 0x1000, &[])
        .with_at("p", alias.pointer_to(), 0x2000, &bytes![u64: 0x1008])
        .with_pointer("pp", point().pointer_to(), 0x2000)
        .with_pointer("hidden", incomplete("secret"), 0x1000)
        .with_at("head", node(), 0x3000, &bytes![u64: 5, 0x3010, 6, 0])
}

/// `struct { unsigned low:3; int negative:5; unsigned long across:40; unsigned word:32; bool on:1; }`,
/// packed.
fn bitfields() -> Program {
    let members = [
        bitfield("low", c("unsigned"), 0, 3),
        bitfield("negative", c("int"), 3, 5),
        bitfield("across", c("unsigned long"), 8, 40),
        bitfield("word", c("unsigned"), 48, 32),
        bitfield("on", c("bool"), 80, 1),
    ];
    let bytes = [0b1111_0101, 1, 0, 0, 0, 0x80, 7, 0, 0, 0, 0xff];
    Program::new().with("f", structure("flags", 11, &members), &bytes)
}

#[test]
fn a_member_is_read_at_its_offset() {
    program().assert_shows(&[
        ("edge.from.y", "2"),
        ("edge.to", "{x = 3, y = -4}"),
        ("corners[1].x", "3"),
        ("(long)&edge.to.y", "4108"),
    ]);
}

#[test]
fn a_dot_and_an_arrow_both_follow_pointers() {
    program().assert_shows(&[
        ("p->y", "-4"),
        ("p.y", "-4"),
        ("(*p).x", "3"),
        ("pp.x", "3"),
        ("corners->y", "2"),
        ("head.next->value", "6"),
        ("head.next->next->next", "<unreadable 0x8>"),
    ]);
}

#[test]
fn a_wrong_member_is_pointed_out() {
    program().assert_refuses(&[
        ("edge.form.x", "form", "struct line has no member `form`; did you mean `from`?"),
        ("edge.x", "x", "no member `x`"),
        ("p->x.y", "p->x", "this is int, which has no members"),
        ("hidden->x", "hidden", "not in the debug information"),
    ]);
}

#[test]
fn the_members_of_an_unnamed_union_belong_to_its_holder() {
    let union = structure("", 4, &[field("bits", c("unsigned"), 0), field("real", c("float"), 0)]);
    let holder = structure("holder", 8, &[field("tag", c("int"), 0), field("", union, 4)]);
    let program = Program::new().with("h", holder, &bytes![u32: 9, 0x3fc0_0000]);
    program.assert_shows(&[
        ("h.real", "1.5"),
        ("h.bits >> 28", "3"),
        ("h", "{tag = 9, bits = 1069547520, real = 1.5}"),
    ]);
    program.assert_refuses(&[("h.reel", "reel", "did you mean `real`?")]);
}

#[test]
fn a_class_inherits_members_and_hides_them() {
    let members = [base(point(), 4), field("x", c("int"), 12)];
    let program = Program::new()
        .with("d", record(Language::Cpp, "Derived", 16, &members), &bytes![i32: 0, 1, 2, 3])
        .with("::Derived::count", c("int"), &bytes![i32: 42]);
    program.assert_shows(&[("d.y", "2"), ("d.x", "3"), ("d.count", "42")]);
}

#[test]
fn a_virtual_base_is_found_through_the_vtable() {
    let shared = Member { role: MemberRole::VirtualBase(-24), ..field("", point(), 0) };
    let class = record(Language::Cpp, "Left", 8, &[shared]);
    Program::new()
        .with_at("left", class, 0x1000, &bytes![u64: 0x5018])
        .with_bytes(0x5000, &bytes![u64: 0x40])
        .with_bytes(0x1040, &bytes![i32: 7, 8])
        .assert_shows(&[("left.y", "8"), ("left", "{x = 7, y = 8}")]);
}

#[test]
fn a_reference_stands_for_its_object() {
    let holder = record(Language::Cpp, "Holder", 8, &[field("r", reference_to(c("short")), 0)]);
    Program::new()
        .with_bytes(0x1000, &bytes![i16: -9])
        .with("r", reference_to(c("short")), &bytes![u64: 0x1000])
        .with("h", holder, &bytes![u64: 0x1000])
        .assert_shows(&[
            ("r + 1", "-8"),
            ("(long)&r", "4096"),
            ("sizeof r", "2"),
            ("h.r * 2", "-18"),
            ("h", "{r = -9}"),
        ]);
}

#[test]
fn a_struct_in_a_register_has_members() {
    Program::new().with_operand("r", Operand::value(point(), 0xffff_fffe_0000_0001)).assert_shows(
        &[("r.x", "1"), ("r.y", "-2"), ("r", "{x = 1, y = -2}"), ("&r.y", "<it is not in memory>")],
    );
}

#[test]
fn a_bitfield_is_extended_by_its_own_sign() {
    bitfields().assert_shows(&[
        ("f.low", "5"),
        ("f.negative", "-2"),
        ("f.across", "549755813889"),
        ("f.on", "true"),
        ("f", "{low = 5, negative = -2, across = 549755813889, word = 7, on = true}"),
    ]);
}

#[test]
fn a_bitfield_that_fits_an_int_is_promoted_to_one() {
    bitfields().assert_shows(&[
        ("f.low - 6", "-1"),
        ("-f.low", "-5"),
        ("f.low > -1", "1"),
        ("f.word - 8", "4294967295"),
        ("f.across + 1", "549755813890"),
    ]);
}

#[test]
fn a_bitfield_has_no_address() {
    bitfields().assert_refuses(&[("&f.low", "f.low", "has no address")]);
}

#[test]
fn a_signed_bitfield_of_one_bit_is_zero_or_minus_one() {
    let members = [bitfield("clear", c("int"), 6, 1), bitfield("set", c("int"), 7, 1)];
    Program::new()
        .with("f", structure("bits", 1, &members), &[0b1011_1111])
        .assert_shows(&[("f.clear", "0"), ("f.set", "-1")]);
}
