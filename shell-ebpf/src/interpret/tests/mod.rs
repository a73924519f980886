//! The interpreter, on a machine with one range of memory.

mod float;
mod text;

use super::*;
use crate::ir::{Op, Vars};

const BASE: u64 = 0x1000;
const TOTAL: Var = Var(0);
const INDEX: Var = Var(1);

struct Memory<'a>(&'a [u8]);

impl Machine for Memory<'_> {
    /// Gives three bytes at most, so that every wider read has to be put together.
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        let rest = self.0.get(address.wrapping_sub(BASE) as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len()).min(3);
        buffer[..count].copy_from_slice(&rest[..count]);
        if count == 0 { Err(Fault::Unreadable(address)) } else { Ok(count) }
    }

    fn thread_name(&self) -> Outcome<&[u8]> {
        Ok(b"worker")
    }
}

fn evaluate(memory: &[u8], expr: &Expr) -> Outcome<u64> {
    Interpreter::new(&Memory(memory)).evaluate(expr)
}

/// A value that the constructors cannot fold.
fn opaque(value: u64) -> Expr {
    Expr::block(Vec::new(), value)
}

fn total_after(statements: Vec<Stmt>) -> Outcome<u64> {
    evaluate(&[], &Expr::block(statements, TOTAL))
}

fn add(value: impl Into<Expr>) -> Stmt {
    TOTAL.set(TOTAL.get().plus(value))
}

#[test]
fn loads_are_little_endian_and_zero_extended() {
    let bytes = [0x81, 0x82, 0x83, 0x84, 0x85, 0x86, 0x87, 0x88];
    for (size, expected) in [(1, 0x81), (2, 0x8281), (4, 0x8483_8281), (8, 0x8887_8685_8483_8281)] {
        assert_eq!(evaluate(&bytes, &Expr::Const(BASE).load(size)), Ok(expected));
    }
}

#[test]
fn each_failure_gives_its_reason() {
    for (expr, fault) in [
        (Expr::Const(BASE).load(8), Fault::Unreadable(BASE + 4)),
        (Expr::Word(Word(0)), Fault::NotCaptured),
        (Expr::AtEntry { slot: 0, value: Expr::Const(1).into() }, Fault::NotCaptured),
        (
            opaque(1).binary(Op::Divide { signed: true }, opaque(0)),
            Fault::Other("division by zero".into()),
        ),
        (Expr::fail("gone"), Fault::Other("gone".into())),
    ] {
        assert_eq!(evaluate(&[0; 4], &expr), Err(fault));
    }
}

#[test]
fn only_the_chosen_branch_is_evaluated() {
    let null = || Expr::Const(0).load(8);
    for (expr, expected) in [
        (opaque(0).and(null()), 0),
        (opaque(5).or(null()), 1),
        (opaque(1 << 40).select(7, null()), 7),
        (opaque(0).select(null(), 9), 9),
    ] {
        assert_eq!(evaluate(&[], &expr), Ok(expected));
    }
}

#[test]
fn a_loop_runs_the_lesser_of_its_count_and_its_limit() {
    for (times, limit, sum) in [(0, 9, 0), (9, 0, 0), (4, 9, 10), (9, 4, 10), (u64::MAX, 100, 5050)]
    {
        let body = vec![add(INDEX.get().plus(1))];
        let repeat = Stmt::Loop { times: times.into(), limit, index: INDEX, body };
        assert_eq!(total_after(vec![repeat]), Ok(sum), "{times} of {limit}");
    }
}

#[test]
fn break_leaves_only_the_nearest_loop() {
    let thrice = |body| Stmt::Loop { times: 3.into(), limit: 3, index: INDEX, body };
    for leave in
        [Stmt::Break, Stmt::when(opaque(1), vec![Stmt::Break]), Stmt::Try(vec![Stmt::Break])]
    {
        let inner = thrice(vec![add(1), leave, add(100)]);
        assert_eq!(total_after(vec![thrice(vec![inner, add(10)])]), Ok(33));
    }
}

#[test]
fn a_failure_skips_to_the_end_of_the_nearest_try() {
    let failing = || vec![add(1), add(Expr::fail("gone")), add(10)];
    let repeat = Stmt::Loop { times: 3.into(), limit: 3, index: INDEX, body: failing() };
    for (statements, expected) in [
        (failing(), Err(Fault::Other("gone".into()))),
        (vec![Stmt::Try(failing()), add(100)], Ok(101)),
        (vec![Stmt::Try(vec![Stmt::Try(failing()), add(100)])], Ok(101)),
        (vec![Stmt::Try(vec![repeat, add(100)])], Ok(1)),
    ] {
        assert_eq!(total_after(statements), expected);
    }
}

#[test]
fn bit_length_agrees_with_the_processor() {
    for value in (0..64).flat_map(|bit| [(1 << bit) - 1, 1u64 << bit]) {
        let length = opaque(value).bit_length(&mut Vars::default());
        assert_eq!(evaluate(&[], &length), Ok((64 - value.leading_zeros()).into()), "{value:#x}");
    }
}
