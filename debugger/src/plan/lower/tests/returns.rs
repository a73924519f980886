//! Expressions at a function's return, which mix two moments.

use nsdb_ebpf::arch::Word;
use nsdb_ebpf::plan::Expr;

use crate::operand::Operand;
use crate::plan::{Local, Lowerer};
use crate::testing::{Program, bytes, c};

/// The value at the return of `int f(int n, int *out)`, and how many words its entry saves.
///
/// The call has `n` = 5 and returns 30. It changes `*out` from 1 to 2, the global `calls` from 10 to
/// 11, and both of the registers that held its arguments.
fn at_return(text: &str) -> (String, usize) {
    let word = |ty, number| Operand::value(ty, Expr::Word(Word(number)));
    let mut entry = Program::new()
        .with_at("calls", c("int"), 0x2000, &bytes![i32: 10])
        .with_bytes(0x1000, &bytes![i32: 1, 0]);
    let mut exit =
        entry.clone().with_bytes(0x2000, &bytes![i32: 11]).with_bytes(0x1000, &bytes![i32: 2]);
    entry.locals = vec![
        Local::parameter("n", word(c("int"), 0)),
        Local::parameter("out", word(c("int").pointer_to(), 1)),
    ];
    entry.specials = vec![("arg1".into(), word(c("int"), 0))];
    entry.process.words = vec![(Word(0), 5), (Word(1), 0x1000)];
    exit.specials = vec![("retval".into(), word(c("int"), 0))];
    exit.process.words = vec![(Word(0), 30), (Word(1), 0xdead)];
    exit.process.entry = Some(entry.process.clone().into());

    let (entry_scope, exit_scope) = (entry.scope(), exit.scope());
    let mut lowerer = Lowerer::at_return(&exit_scope, Lowerer::new(&entry_scope));
    let operand = lowerer.lower(&exit.parse(text)).unwrap();
    let value = exit.process.decode(&lowerer.read_plan(&operand, exit.limits));
    (value.to_string(), lowerer.into_entry().unwrap().take_saved().len())
}

#[test]
fn a_parameter_and_its_target_keep_their_values_from_the_entry() {
    for (text, expected) in
        [("n", "5"), ("$arg1", "5"), ("*out", "1"), ("*(long *)out", "1"), ("$retval - n", "25")]
    {
        assert_eq!(at_return(text).0, expected, "{text}");
    }
}

#[test]
fn an_array_is_kept_by_its_address_however_small_it_is() {
    assert_eq!(at_return("*out@2").0, "[2, 0]");
}

#[test]
fn a_global_is_read_at_the_return() {
    assert_eq!(at_return("calls"), ("11".into(), 0));
    assert_eq!(at_return("$retval + calls"), ("41".into(), 0));
    assert_eq!(at_return("calls + 1"), ("12".into(), 0));
}

#[test]
fn at_return_follows_the_entrys_pointer_into_the_returns_memory() {
    for (text, expected) in
        [("at_return(*out)", "2"), ("at_return(*out) - *out", "1"), ("at_return($arg1)", "5")]
    {
        assert_eq!(at_return(text).0, expected, "{text}");
    }
}

#[test]
fn the_entry_saves_each_value_once_and_no_constant() {
    assert_eq!(at_return("$retval + n + n"), ("40".into(), 1));
    assert_eq!(at_return("$retval + n + *out"), ("36".into(), 2));
    assert_eq!(at_return("$retval + (0 && n)"), ("30".into(), 0));
    assert_eq!(at_return("at_return(*out)"), ("2".into(), 1));
    let program = Program::new();
    let scope = program.scope();
    let mut lowerer = Lowerer::new(&scope);
    let slots = [3, 4, 3].map(|word| match lowerer.keep(Expr::Word(Word(word))) {
        Expr::AtEntry { slot, .. } => slot,
        other => panic!("{other:?}"),
    });
    assert_eq!(slots, [0, 1, 0]);
}

#[test]
fn the_result_the_latency_and_at_return_make_a_probe_wait_for_the_return() {
    for (text, expected) in [
        ("$retval", true),
        ("n > 1 && $latency > 5ms", true),
        ("len(at_return(s))", true),
        ("retval + $arg1", false),
        ("len(s)", false),
    ] {
        assert_eq!(Lowerer::needs_return(&Program::new().parse(text)), expected, "{text}");
    }
}
