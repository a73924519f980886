//! Operations on texts, against those of `str`.

use super::{BASE, evaluate};
use crate::interpret::Fault;
use crate::ir::{Expr, Text, Vars};

const SAMPLES: [&str; 8] =
    ["", "a", "ab", "b", "GET /index.html", "GET /index.htm", "GET /indeX.html", "index.html"];

fn terminated(address: u64) -> Text {
    Text::Terminated { address: address.into(), capacity: None }
}

/// Tries every sample as a text of both kinds, with every sample as the pattern.
#[track_caller]
fn assert_agrees(operation: fn(&Text, &[u8], &mut Vars) -> Expr, expected: fn(&str, &str) -> bool) {
    for (sample, pattern) in SAMPLES.into_iter().flat_map(|a| SAMPLES.map(|b| (a, b))) {
        let counted = Text::Counted { address: BASE.into(), length: (sample.len() as u64).into() };
        for (text, after) in [(terminated(BASE), "\0b"), (counted, "b")] {
            let expr = operation(&text, pattern.as_bytes(), &mut Vars::default());
            let result = evaluate(format!("{sample}{after}").as_bytes(), &expr);
            assert_eq!(result, Ok(expected(sample, pattern).into()), "{sample:?} {pattern:?}");
        }
    }
}

#[test]
fn is() {
    assert_agrees(Text::is, |text, pattern| text == pattern);
}

#[test]
fn starts_with() {
    assert_agrees(Text::starts_with, |text, pattern| text.starts_with(pattern));
}

#[test]
fn contains() {
    assert_agrees(Text::contains, |text, pattern| text.contains(pattern));
}

#[test]
fn two_texts_are_compared() {
    for (a, b) in SAMPLES.into_iter().flat_map(|a| SAMPLES.map(|b| (a, b))) {
        let same =
            terminated(BASE).equals(&terminated(BASE + a.len() as u64 + 1), &mut Vars::default());
        assert_eq!(
            evaluate(format!("{a}\0{b}\0").as_bytes(), &same),
            Ok((a == b).into()),
            "{a} {b}"
        );
    }
}

#[test]
fn length_stops_at_a_zero_or_the_capacity() {
    let within =
        |capacity: u64| Text::Terminated { address: BASE.into(), capacity: Some(capacity.into()) };
    for (text, expected) in [
        (terminated(BASE), Ok(5)),
        (within(3), Ok(3)),
        (within(9), Ok(5)),
        (Text::ThreadName, Ok(6)),
        (terminated(BASE + 6), Err(Fault::Unreadable(BASE + 8))),
    ] {
        assert_eq!(evaluate(b"hello\0up", &text.length(&mut Vars::default())), expected);
    }
}

#[test]
fn a_text_too_long_to_search_fails_unless_the_answer_is_known() {
    let (text, vars) = (terminated(BASE), &mut Vars::default());
    for (size, expr, expected) in [
        (4095, text.length(vars), Some(4095)),
        (4096, text.length(vars), None),
        (4095, text.contains(b"b", vars), Some(0)),
        (4096, text.contains(b"b", vars), None),
        (4096, text.contains(b"a", vars), Some(1)),
        (4096, text.equals(&text, vars), None),
    ] {
        assert_eq!(evaluate(&[vec![b'a'; size], vec![0]].concat(), &expr).ok(), expected, "{size}");
    }
}
