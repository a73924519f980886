//! What a name means, and whether it needs a hit.

use nsdb_dwarf::Role;
use nsdb_dwarf::arch::Register;
use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Builtin, Expr};

use crate::model::{Unavailable, Value};
use crate::operand::{Operand, Place};
use crate::plan::{Local, Lowerer, Registers};
use crate::testing::{Program, bytes, c, point};

fn parameter(name: &str, value: u64) -> Local {
    Local::parameter(name, Operand::value(c("int"), value))
}

fn local(name: &str, value: u64, is_initialized: bool) -> Local {
    Local { role: Role::Local, is_initialized, ..parameter(name, value) }
}

#[test]
fn the_innermost_declaration_that_has_run_hides_the_others() {
    let mut program = Program::new().with("a", c("int"), &[0; 4]);
    program.locals = vec![
        parameter("a", 1),
        parameter("b", 2),
        parameter("c", 3),
        local("b", 4, true),
        local("b", 5, true),
        local("c", 6, false),
    ];
    program.assert_shows(&[("a", "1"), ("b", "4"), ("c", "3")]);
}

#[test]
fn a_variable_before_its_declaration_has_no_value() {
    let program = Program::new();
    let scope = program.scope();
    let value = |local| {
        program.process.decode(&Lowerer::new(&scope).fit_variable(&local, program.limits).read_plan)
    };
    assert_eq!(value(local("n", 7, false)), Value::Unavailable(Unavailable::NotInitialized));
    assert_eq!(value(local("n", 7, true)).to_string(), "7");
}

#[test]
fn a_member_of_this_needs_no_prefix() {
    let mut program = Program::new().with_bytes(0x1000, &bytes![i32: 1, 2]);
    let this = Local::parameter("this", Operand::value(point().pointer_to(), 0x1000));
    program.locals = vec![this, parameter("x", 9)];
    program.assert_shows(&[("y", "2"), ("x", "9"), ("this->x", "1")]);
}

#[test]
fn truth_and_null_have_their_names() {
    Program::new().assert_shows(&[
        ("true", "true"),
        ("false", "false"),
        ("NULL", "0x0"),
        ("nullptr == nil", "1"),
    ]);
}

#[test]
fn a_dot_reaches_a_go_packages_variable_and_a_tracepoints_field() {
    let mut program = Program::new().with("main.served", c("long"), &bytes![i64: 12]);
    program.locals = vec![parameter("fd", 3)];
    program.assert_shows(&[("main.served", "12"), ("args->fd", "3")]);
    program.assert_refuses(&[("main.missing", "main", "there is no `main`")]);
    let program = program.with_at("main", Type::unknown_function(), 0x1000, &[]);
    program.assert_shows(&[("main.served", "12")]);
}

#[test]
fn an_unknown_name_is_pointed_out_with_the_nearest_known_one() {
    let mut program = Program::new().with("total", c("int"), &[0; 4]);
    program.locals = vec![parameter("count", 1)];
    program.assert_refuses(&[
        ("1 + cuont * 2", "cuont", "there is no `cuont` here; did you mean `count`?"),
        ("totals", "totals", "did you mean `total`?"),
        ("(struct order *)0", "struct order *", "there is no type `order`"),
        ("$pdi", "$pdi", "did you mean `$pid`?"),
    ]);
}

#[test]
fn a_dollar_name_out_of_place_says_where_it_belongs() {
    let mut program = Program::new();
    program.assert_refuses(&[
        ("$retval", "$retval", "only when a function returns"),
        ("1 + $old", "$old", "`watch`"),
        ("$arg0", "$arg0", "count from `$arg1`"),
        ("$1", "$1", "earlier results"),
        ("$pc", "$pc", "there are no registers here"),
    ]);
    program.specials = vec![("latency".into(), Operand::value(c("long"), 1))];
    program.assert_refuses(&[("$retval", "$retval", "returns nothing")]);
}

#[test]
fn each_fact_about_the_thread_has_its_own_name() {
    let mut program = Program::new();
    program.process.builtins = vec![
        (Builtin::Pid, 100),
        (Builtin::Tid, 101),
        (Builtin::Uid, 0xffff_fffe),
        (Builtin::Gid, 0xffff_fffd),
        (Builtin::Cpu, 3),
        (Builtin::Cgroup, 1 << 63),
    ];
    program.assert_shows(&[
        ("$pid", "100"),
        ("$tid", "101"),
        ("$uid", "4294967294"),
        ("$gid", "4294967293"),
        ("$cpu", "3"),
        ("$cgroup", "9223372036854775808"),
        ("sizeof $pid", "4"),
        ("$comm", "\"worker\""),
    ]);
}

#[test]
fn a_register_is_an_address_or_a_signed_number() {
    let mut program = Program::new();
    program.registers = Registers(vec![
        (Register::STACK_POINTER, Expr::Const(0x7000)),
        (Register::FRAME_POINTER, Expr::Const(u64::MAX)),
    ]);
    program.assert_shows(&[("$sp + 8", "0x7008"), ("$fp", "-1"), ("$pc", "<not saved>")]);
}

#[test]
fn what_is_optimized_out_makes_its_expression_so() {
    let gone = Operand::new(point(), Place::unavailable("optimized out"));
    Program::new().with_operand("gone", gone).assert_shows(&[
        ("gone", "<optimized out>"),
        ("gone.y + 1", "<optimized out>"),
        ("&gone", "<optimized out>"),
        ("sizeof gone", "8"),
    ]);
}

#[test]
fn a_variable_without_a_type_takes_one_from_a_cast() {
    let program = Program::new().with("bare", Type::untyped(4), &bytes![f32: 1.5]);
    program.assert_shows(&[("(float)bare", "1.5"), ("(int)bare", "1069547520")]);
    program.assert_refuses(&[("bare + 1", "bare", "its type is unknown")]);
}

#[test]
fn only_what_belongs_to_a_thread_needs_a_hit() {
    let thread_local = Operand::in_memory(c("int"), Expr::from(Builtin::ThreadPointer).offset(-4));
    let mut program =
        Program::new().with("global", c("int"), &[0; 4]).with_operand("errno", thread_local);
    program.locals = vec![parameter("n", 1)];
    let scope = program.scope();
    for (text, expected) in [
        ("global + 1", false),
        ("sizeof n", false),
        ("n", true),
        ("n + global", true),
        ("n + sizeof global", true),
        ("errno", true),
        ("$tid", true),
    ] {
        let mut lowerer = Lowerer::new(&scope);
        lowerer.lower(&program.parse(text)).unwrap();
        assert_eq!(lowerer.needs_frame, expected, "{text}");
    }
}
