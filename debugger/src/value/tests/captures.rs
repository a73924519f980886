//! What a hit copies, and what is shown where it copied too little. That it copies enough is
//! checked by every use of `assert_shows`.

use std::collections::BTreeSet;
use std::ops::Range;

use nsdb_ebpf::plan::{Expr, Node, Stmt};

use crate::model::Value;
use crate::operand::Operand;
use crate::testing::{Program, bytes, c, field, node, point, structure};

fn from_hit(program: &Program, text: &str, kept: Range<u64>) -> Value {
    program.process.hit(kept.collect()).decode(&program.lower(text).1)
}

#[test]
fn what_is_not_in_memory_needs_no_statement() {
    let program = Program::new().with_operand("p", Operand::value(point(), 1));
    for text in ["1 + 2", "\"text\"", "p", "$pid", "(void *)16"] {
        assert_eq!(program.lower(text).1.capture(), [], "{text}");
    }
}

#[test]
fn a_member_is_copied_without_its_neighbours() {
    let program = Program::new().with_at("p", point(), 0x10, &[1; 32]);
    assert_eq!(program.captured("p.y"), (0x14..0x18).collect());
    assert_eq!(program.captured("p"), (0x10..0x18).collect());
}

#[test]
fn a_struct_or_an_array_is_copied_in_one_read() {
    let members =
        [field("at", point().array_of(Some(1)), 0), field("raw", c("void").pointer_to(), 8)];
    let ty = structure("marker", 16, &members);
    let program =
        Program::new().with("one", ty.clone(), &[]).with("many", ty.array_of(Some(9)), &[]);
    for (text, size) in [("one", 16), ("many", 144)] {
        let mut reads = Vec::new();
        for statement in program.lower(text).1.capture() {
            statement.visit(&mut |node| match node {
                Node::Stmt(Stmt::Capture { limit, .. }) => reads.push(*limit),
                Node::Expr(Expr::Load { size, .. }) => reads.push((*size).into()),
                _ => {}
            });
        }
        assert_eq!(reads, [size], "{text}");
    }
}

#[test]
fn a_struct_larger_than_a_page_is_copied_member_by_member() {
    let ty =
        |size| structure("large", size, &[field("a", c("short"), 0), field("b", c("short"), 4000)]);
    let program = Program::new().with_at("page", ty(4096), 10_000, &[1; 4097]).with_at(
        "larger",
        ty(4097),
        10_000,
        &[],
    );
    assert_eq!(program.captured("page").len(), 4096);
    assert_eq!(program.captured("larger"), BTreeSet::from([10_000, 10_001, 14_000, 14_001]));
}

#[test]
fn the_limits_bound_what_is_copied() {
    let program = Program::new()
        .limited(|limits| (limits.elements, limits.string_size) = (3, 5))
        .with_at("a", c("int").array_of(Some(10)), 100, &[1; 40])
        .with_operand("n", Operand::value(c("int"), 2));
    assert_eq!(program.captured("a"), (100..112).collect());
    assert_eq!(program.captured("a[0]@n"), (100..108).collect());
    // One more byte tells whether the string goes on.
    assert_eq!(program.captured("(char *)a"), (100..106).collect());
}

#[test]
fn a_wild_pointer_does_not_cost_the_members_after_it() {
    let pointer = |name, offset| field(name, c("int").pointer_to(), offset);
    let ty = structure("pair", 16, &[pointer("wild", 0), pointer("good", 8)]);
    Program::new()
        .with_bytes(0x10, &bytes![i32: 7])
        .with("v", ty, &bytes![u64: 0x999, 0x10])
        .assert_shows(&[("v", "{wild = 0x999 → <unreadable 0x999>, good = 0x10 → 7}")]);
}

#[test]
fn an_object_that_a_hit_lacks_leaves_a_bare_pointer() {
    let program = Program::new().with_at("head", node(), 0x10, &bytes![u64: 1, 0x20, 2, 0]);
    let value = from_hit(&program, "head", 0x10..0x20);
    assert_eq!(value.to_string(), "{value = 1, next = 0x20}");
    assert!(!value.lacks_capture());
    assert!(from_hit(&program, "*head.next", 0x10..0x20).lacks_capture());
}

#[test]
fn a_string_that_a_hit_lacks_is_asked_of_a_later_one() {
    let program = Program::new()
        .with_at("s", c("char").pointer_to(), 0x10, &bytes![u64: 0x20])
        .with_bytes(0x20, b"hi\0");
    let value = from_hit(&program, "s", 0x10..0x18);
    assert_eq!(value.to_string(), "0x20 → <not captured>");
    assert!(value.lacks_capture());
}

#[test]
fn an_array_that_a_hit_holds_in_part_marks_where_it_stops() {
    let program = Program::new().with_at("a", c("uint8_t").array_of(Some(5)), 10, &[1, 2, 3, 4, 5]);
    let value = from_hit(&program, "a", 10..12);
    assert_eq!(value.to_string(), "[1, 2, <not captured>, … (5 in all)]");
    assert!(value.lacks_capture());
}

#[test]
fn an_array_of_more_than_16_kib_is_copied_element_by_element() {
    let sparse = structure("sparse", 8192, &[field("a", c("short"), 0)]);
    let program = Program::new()
        .with_at("two", sparse.array_of(Some(2)), 0x10000, &[1; 0x4002])
        .with_at("three", sparse.array_of(Some(3)), 0x10000, &[]);
    assert_eq!(program.captured("two").len(), 0x4000);
    assert_eq!(program.captured("three").len(), 6);
}
