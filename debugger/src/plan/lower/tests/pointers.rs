//! Pointers and arrays.

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::Expr;

use crate::operand::{Operand, Place};
use crate::testing::{HANDLER, Program, bytes, c, incomplete, point};

/// `a` is at 0x1000, and `p` points to `a[1]`.
fn program() -> Program {
    let grid = c("short").array_of(Some(3)).array_of(Some(2));
    Program::new()
        .with_at("a", c("int").array_of(Some(4)), 0x1000, &bytes![i32: 10, 20, 30, -40])
        .with_at("grid", grid, 0x2000, &bytes![i16: 1, 2, 3, 4, 5, 6])
        .with_at("handler", Type::unknown_function(), HANDLER, &[])
        .with_pointer("p", c("int"), 0x1004)
        .with_pointer("raw", c("void"), 0x1000)
        .with_pointer("hidden", incomplete("secret"), 0x1000)
        .with("two", c("int"), &bytes![i32: 2])
        .with("back", c("int"), &bytes![i32: -1])
        .with_type(point())
        .limited(|limits| limits.depth = 0)
}

#[test]
fn a_pointer_moves_by_whole_elements() {
    program().assert_shows(&[
        ("p + 1", "0x1008"),
        ("two + p", "0x100c"),
        ("p - 1", "0x1000"),
        ("p + back", "0x1000"),
        ("p - back", "0x1008"),
        ("p + (unsigned)back", "0x400001000"),
        ("(struct point *)p + 2", "0x1014"),
        ("raw + 3", "0x1003"),
        ("&a + 1", "0x1010"),
        ("grid + 1", "0x2006"),
    ]);
}

#[test]
fn the_difference_of_two_pointers_is_a_signed_count_of_elements() {
    let program = program();
    program.assert_shows(&[("&a[3] - p", "2"), ("a - p", "-1"), ("(char *)p - (char *)a", "4")]);
    program.assert_types(&[("p - p", "long")]);
}

#[test]
fn pointers_compare_as_unsigned_addresses() {
    program().assert_shows(&[
        ("p > a", "1"),
        ("p < a", "0"),
        ("p >= p", "1"),
        ("a <= p", "1"),
        ("p == a + 1", "1"),
        ("p != NULL", "1"),
        ("p == 0", "0"),
        ("p < (int *)-1", "1"),
    ]);
}

#[test]
fn other_operators_refuse_pointers() {
    program().assert_refuses(&[
        ("1 + p * 2", "p * 2", "does not apply to a pointer"),
        ("p + p", "p + p", "does not apply to a pointer"),
        ("1 - p", "1 - p", "does not apply to a pointer"),
        ("p & 7", "p & 7", "does not apply to a pointer"),
        ("-p", "p", "where an integer is needed"),
    ]);
}

#[test]
fn arrays_and_functions_decay_to_pointers() {
    let program = program();
    program.assert_types(&[("a + 0", "int *"), ("two ? a : 0", "int *"), ("two ? 0 : p", "int *")]);
    program.assert_shows(&[
        ("*a", "10"),
        ("*(a + 3)", "-40"),
        ("**grid", "1"),
        ("(long)a", "4096"),
        ("handler == 0x401000", "1"),
        ("handler == &handler", "1"),
    ]);
}

#[test]
fn an_index_counts_elements_in_either_direction() {
    program().assert_shows(&[
        ("a[0]", "10"),
        ("a[two]", "30"),
        ("p[two]", "-40"),
        ("p[back]", "10"),
        ("grid[1]", "[4, 5, 6]"),
        ("grid[1][two]", "6"),
        ("a[4]", "<unreadable 0x1010>"),
    ]);
}

#[test]
fn taking_an_address_reads_nothing() {
    program().assert_shows(&[
        ("&a[100]", "0x1190"),
        ("&*p", "0x1004"),
        ("&grid[1][1]", "0x2008"),
        ("&((struct point *)0)->y", "0x4"),
    ]);
}

#[test]
fn a_cast_reinterprets_memory() {
    program().assert_shows(&[
        ("*(int *)raw", "10"),
        ("*(unsigned *)0x100c", "4294967256"),
        ("*(long *)a", "85899345930"),
        ("*(struct point *)p", "{x = 20, y = 30}"),
        ("(struct point)a", "{x = 10, y = 20}"),
        ("(int[2])a[2]", "[30, -40]"),
    ]);
}

#[test]
fn what_cannot_be_followed_or_indexed_is_pointed_out() {
    program().assert_refuses(&[
        ("*raw", "raw", "points to void"),
        ("*two", "two", "this is int, not a pointer; cast it"),
        ("*1e3", "1e3", "this is double, not a pointer"),
        ("two[0]", "two", "cannot be indexed"),
        ("raw[1]", "raw", "the size of void is not known"),
        ("hidden[1]", "hidden", "the size of struct secret is not known"),
        ("a[p]", "p", "where an integer is needed"),
        ("&5", "5", "has no address"),
    ]);
}

#[test]
fn the_repeat_operator_makes_an_array() {
    program().assert_shows(&[
        ("a[1]@3", "[20, 30, -40]"),
        ("*p@two", "[20, 30]"),
        ("*p@(two - 2)", "[]"),
        ("*p@back", "<the number of elements is negative>"),
        ("len(*p@two)", "2"),
    ]);
}

#[test]
fn the_repeat_operator_needs_memory_and_a_positive_count() {
    program().assert_refuses(&[
        ("5@2", "5", "needs an object in memory"),
        ("a[0]@0", "0", "above zero"),
        ("a[0]@-1", "-1", "above zero"),
    ]);
}

#[test]
fn sizeof_measures_without_evaluating() {
    let program = program();
    program.assert_shows(&[
        ("sizeof a", "16"),
        ("sizeof(a + 0)", "8"),
        ("sizeof grid[0]", "6"),
        ("sizeof(grid[0][0] + 1)", "4"),
        ("sizeof(struct point)", "8"),
        ("sizeof(short *[3])", "24"),
        ("sizeof(*(long *)0)", "8"),
        ("sizeof \"abc\"", "4"),
        ("sizeof(*p@two)", "8"),
        ("sizeof(int) > -1", "0"),
    ]);
    program.assert_refuses(&[("sizeof *hidden", "sizeof *hidden", "is not known")]);
}

#[test]
fn an_array_in_a_register_is_indexed_within_its_bounds() {
    let lanes = Operand::value(c("short").array_of(Some(3)), 0x0009_ffff_0002_0001);
    let program = program().with_operand("lanes", lanes);
    program.assert_shows(&[
        ("lanes", "[1, 2, -1]"),
        ("lanes[1]", "2"),
        ("lanes[two]", "-1"),
        ("lanes[two - 2]", "1"),
        ("lanes[two + 1]", "<the index is out of range>"),
        ("&lanes", "<it is not in memory>"),
    ]);
    program.assert_refuses(&[("lanes[3]", "3", "within its bounds")]);
}

#[test]
fn a_pointer_that_was_optimized_away_still_leads_to_its_target() {
    let target = Place::Value(Expr::Const(0x0000_0008_0000_0007));
    let pointer = Operand::new(c("int").pointer_to(), Place::PointerTo(target.into()));
    program().with_operand("gone", pointer).assert_shows(&[
        ("*gone", "7"),
        ("gone[1]", "8"),
        ("gone", "(synthetic pointer) 7"),
        ("gone == 0", "<synthetic pointer>"),
    ]);
}
