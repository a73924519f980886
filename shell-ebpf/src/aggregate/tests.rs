//! Buckets as bcc and bpftrace print them, and rows against the values that went into them.

use super::*;

fn bytes(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

#[test]
fn powers_of_two() {
    for (value, bounds) in [
        (0, (0, 0)),
        (1, (1, 1)),
        (3, (2, 3)),
        (4, (4, 7)),
        (1023, (512, 1023)),
        (-1, (-1, -1)),
        (-5, (-7, -4)),
        (u64::MAX.into(), (1 << 63, u64::MAX.into())),
    ] {
        assert_eq!(bucket_bounds(value, Buckets::PowersOfTwo), bounds, "{value}");
    }
}

#[test]
fn linear_buckets_round_down() {
    for (value, step, bounds) in [
        (0, 10, (0, 9)),
        (9, 10, (0, 9)),
        (10, 10, (10, 19)),
        (-1, 10, (-10, -1)),
        (-10, 10, (-10, -1)),
        (7, 1, (7, 7)),
    ] {
        assert_eq!(bucket_bounds(value, Buckets::Linear { step }), bounds, "{value}");
    }
}

#[test]
fn a_text_key_says_whether_it_was_cut() {
    for (length, text, is_cut) in
        [(0, "", false), (3, "abc", false), (4, "abcd", false), (5, "abcd", true)]
    {
        let key =
            key_value(KeyKind::Text { limit: 4 }, &[&bytes(&[length])[..], b"abcdefgh"].concat());
        assert_eq!(key, KeyValue::Text { bytes: text.into(), is_cut });
    }
}

#[test]
fn a_stack_key_ends_at_its_first_zero_and_says_why() {
    for end in [StackEnd::Complete, StackEnd::TooDeep, StackEnd::NoRule, StackEnd::Unreadable] {
        let key = key_value(KeyKind::UserStack, &bytes(&[end as u64, 0x10, 0x20, 0, 0x30]));
        assert_eq!(key, KeyValue::UserStack { frames: vec![0x10, 0x20], end });
    }
}

#[test]
fn keys_follow_each_other_in_whole_words() {
    let keys = vec![KeyKind::Text { limit: 3 }, KeyKind::Integer];
    let layout = AggregateLayout { keys, buckets: None };
    let key = bytes(&[7, 0, 1, b'x'.into(), 42]);
    assert_eq!(key_size(&layout) as usize, key.len());
    let row = AggregateRow::decode(&layout, &key, &bytes(&[5]));
    let text = KeyValue::Text { bytes: b"x".into(), is_cut: false };
    assert_eq!((row.label, row.count, row.keys), (7, 5, vec![text, KeyValue::Integer(42)]));
}

#[test]
fn sums_and_extremes_are_exact_beyond_64_bits() {
    let (most, least) = (i128::from(u64::MAX), i128::from(i64::MIN));
    for (signed, values) in [
        (false, [4, 5, 7]),
        (false, [most - 9, most - 1, most]),
        (true, [4, 5, 7]),
        (true, [-7, -5, -4]),
        (true, [least + 1, least + 2, least + 9]),
    ] {
        let words = values.map(|value| value as u64);
        let ordered = words.map(|word| word ^ u64::from(signed) << 63);
        let (low, high) = (words.map(|word| word & 0xffff_ffff), words.map(|word| word >> 32));
        let value = bytes(&[3, low.iter().sum(), high.iter().sum(), !ordered[0], ordered[2]]);
        let layout = AggregateLayout { keys: Vec::new(), buckets: Some(Buckets::PowersOfTwo) };
        let row = AggregateRow::decode(&layout, &bytes(&[u64::from(signed) << 32, 0]), &value);
        assert_eq!((row.min, row.max, row.sum), (values[0], values[2], values.iter().sum()));
    }
}
