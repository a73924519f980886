//! The packed table, against words worked out from its description.

use super::*;

fn frame(from_frame_pointer: bool, offset: i32, saved_frame_pointer: Option<i16>) -> UnwindRule {
    UnwindRule::Frame { from_frame_pointer, offset, saved_frame_pointer }
}

fn words(table: &UnwindTable) -> Vec<u64> {
    let words: Vec<u64> = table
        .to_bytes()
        .chunks(8)
        .map(|word| u64::from_le_bytes(word.try_into().unwrap()))
        .collect();
    assert_eq!(words.len(), table.word_count() as usize);
    words
}

#[test]
fn rules_pack_into_a_kind_and_two_signed_fields() {
    for (rule, packed) in [
        (UnwindRule::Missing, 0),
        (UnwindRule::Outermost, 2),
        (frame(false, 8, None), 1 << 11 | 3),
        (frame(true, 16, Some(-16)), 2 << 11 | 0xfe << 3 | 4),
        (UnwindRule::Realigned { offset: -8 }, 0x1f_ffff << 11 | 5),
        (UnwindRule::Plt, 6),
        (UnwindRule::Signal, 7),
    ] {
        assert_eq!(rule.pack(), Some(packed), "{rule:?}");
    }
}

#[test]
fn an_offset_that_does_not_fit_is_never_cut_to_fit() {
    for (rule, fits) in [
        (frame(false, 12, None), false),
        (frame(false, (8 << 20) - 8, None), true),
        (frame(false, 8 << 20, None), false),
        (frame(false, 8, Some(-1024)), true),
        (frame(false, 8, Some(-1032)), false),
    ] {
        assert_eq!(rule.pack().is_some(), fits, "{rule:?}");
    }
}

#[test]
fn modules_point_at_their_rows() {
    let mut table = UnwindTable::default();
    table.add_module(4, &[(0x1000, UnwindRule::Plt), (0x1040, UnwindRule::Missing)]);
    table.add_module(1, &[(0x500, frame(false, 12, None)), (0x510, UnwindRule::Signal)]);
    let modules = [4, 0x1000, 0x40, 10, 12, 1, 0x500, 0x10, 12, 14];
    assert_eq!(words(&table), [&modules[..], &[6, 0x40 << 32, 1, 0x10 << 32 | 7]].concat());
    assert_eq!((table.module_count(), table.bias_words()), (2, 5));
}

#[test]
fn a_module_that_cannot_be_described_is_left_out() {
    let plt = UnwindRule::Plt;
    for (number, rows) in
        [(0, &[][..]), (512, &[(0, plt), (8, plt)]), (0, &[(0, plt), (1 << 32, plt)])]
    {
        let mut table = UnwindTable::default();
        table.add_module(number, rows);
        assert_eq!(words(&table), [0], "{number} {rows:?}");
    }
}
