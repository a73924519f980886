//! The forms are those of SystemTap's description of `sys/sdt.h` notes, in AT&T syntax.

use super::*;
use crate::testing::{BIAS, THREAD_POINTER, evaluate, register};

fn parse(text: &str) -> Vec<(Type, Location)> {
    usdt_operands(text, &|name| (name == "total").then_some(FileAddress(0x4000)))
}

fn only(text: &str) -> Storage {
    match &parse(text)[..] {
        [(_, Location::Whole(storage))] => storage.clone(),
        other => panic!("{text}: {other:?}"),
    }
}

#[test]
fn the_size_gives_the_type() {
    let types =
        parse("-4@%eax 1@%al 8f@%rax -2@%ax %rdi").into_iter().map(|(ty, _)| ty.to_string());
    assert_eq!(types.collect::<Vec<_>>(), ["int", "uint8_t", "double", "short", "unsigned long"]);
}

#[test]
fn registers_and_immediates_are_values() {
    for (text, expected) in [
        ("8@%rdi", register(5)),
        ("4@%r9d", register(9) & 0xffff_ffff),
        ("2@%si", register(4) & 0xffff),
        ("1@%bh", (register(3) >> 8) & 0xff),
        ("-4@$-5", -5i64 as u64),
        ("8@$0x10", 16),
        ("8@$total", BIAS + 0x4000),
    ] {
        assert!(
            matches!(only(text), Storage::Value(expr) if evaluate(&expr) == expected),
            "{text}"
        );
    }
}

#[test]
fn memory_operands_add_up_their_parts() {
    for (text, expected) in [
        ("8@(%rax)", register(0)),
        ("-4@-20(%rbp)", register(6) - 20),
        ("4@8(%rax,%rdx,4)", 8 + register(0) + register(1) * 4),
        ("4@(%rax, %rdx)", register(0) + register(1)),
        ("8@total(,%rcx,8)", BIAS + 0x4000 + register(2) * 8),
        ("8@16+total(%rip)", BIAS + 0x4010),
        ("8@%fs:-8", THREAD_POINTER - 8),
    ] {
        assert!(
            matches!(only(text), Storage::Memory(expr) if evaluate(&expr) == expected),
            "{text}"
        );
    }
}

#[test]
fn what_is_not_understood_is_unavailable() {
    for text in ["3@%rax", "8@%zax", "8@8(%rip)", "8@other(%rip)", "4@%fs:total@tpoff", "8f@%xmm1"]
    {
        assert!(matches!(only(text), Storage::Unavailable(_)), "{text}");
    }
}

#[test]
fn a_bad_operand_does_not_spoil_the_others() {
    let readable =
        parse("8@%rax 8@?! 8@$1").into_iter().map(|(_, at)| at.unavailable_reason().is_none());
    assert_eq!(readable.collect::<Vec<_>>(), [true, false, true]);
}
