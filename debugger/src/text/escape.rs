//! Keeping what a target supplies from being anything but text.

use std::borrow::Cow;

/// Control characters, and those that reorder or break a line without being seen.
fn is_dangerous(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// Most text needs no escaping between any quotes, and each hit has several such pieces.
#[inline]
fn as_plain(bytes: &[u8]) -> Option<&str> {
    const IS_PLAIN: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], b' ');
        while byte <= b'~' {
            table[byte as usize] = !matches!(byte, b'"' | b'\'' | b'\\');
            byte += 1;
        }
        table
    };
    let is_plain = bytes.iter().all(|byte| IS_PLAIN[usize::from(*byte)]);
    // SAFETY: the table admits only ASCII, which is UTF-8.
    is_plain.then(|| unsafe { str::from_utf8_unchecked(bytes) })
}

fn push_escaped(out: &mut String, bytes: &[u8], quote: Option<char>, keeps_layout: bool) {
    if let Some(text) = as_plain(bytes) {
        return out.push_str(text);
    }
    for chunk in bytes.utf8_chunks() {
        let mut characters = chunk.valid().chars().peekable();
        while let Some(c) = characters.next() {
            match c {
                '\n' | '\t' if keeps_layout => out.push(c),
                '\n' => out.push_str("\\n"),
                '\t' => out.push_str("\\t"),
                '\r' => out.push_str("\\r"),
                // A digit after it would read as part of the escape.
                '\0' if !characters.peek().is_some_and(char::is_ascii_digit) => out.push_str("\\0"),
                _ if quote.is_some_and(|quote| c == quote || c == '\\') => {
                    out.push_str(&format!("\\{c}"))
                }
                _ if c.is_ascii_control() => out.push_str(&format!("\\x{:02x}", c as u32)),
                _ if is_dangerous(c) => out.push_str(&format!("\\u{{{:x}}}", c as u32)),
                _ => out.push(c),
            }
        }
        chunk.invalid().iter().for_each(|byte| out.push_str(&format!("\\x{byte:02x}")));
    }
}

/// A name or string on one line, with nothing in it that a terminal would act on.
#[inline]
pub fn printable(bytes: &(impl AsRef<[u8]> + ?Sized)) -> Cow<'_, str> {
    match as_plain(bytes.as_ref()) {
        Some(text) => text.into(),
        None => {
            let mut out = String::new();
            push_escaped(&mut out, bytes.as_ref(), None, false);
            out.into()
        }
    }
}

/// As `printable`, keeping line breaks and tabs.
pub fn push_lines(out: &mut String, text: &str) {
    push_escaped(out, text.as_bytes(), None, true);
}

pub(super) fn push_quoted(out: &mut String, bytes: &[u8], quote: char) {
    out.push(quote);
    push_escaped(out, bytes, Some(quote), false);
    out.push(quote);
}

/// A JSON string. A byte that is not UTF-8 becomes the four characters `\xNN`.
#[inline]
pub fn push_json(out: &mut String, bytes: &[u8]) {
    if let Some(text) = as_plain(bytes) {
        out.push('"');
        out.push_str(text);
        return out.push('"');
    }
    out.push('"');
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\\' => out.push_str(&format!("\\{c}")),
                '\n' => out.push_str("\\n"),
                _ if is_dangerous(c) => out.push_str(&format!("\\u{:04x}", c as u32)),
                _ => out.push(c),
            }
        }
        chunk.invalid().iter().for_each(|byte| out.push_str(&format!("\\\\x{byte:02x}")));
    }
    out.push('"');
}

#[cfg(test)]
mod tests {
    use nsdb_commands::{ExprKind, parse_expression};

    use super::*;

    const HOSTILE: &[u8] = b"a\x1b[2J\n\"\\\xff\xc2\x9b\xe2\x80\xae\xc3\xa9";

    #[test]
    fn terminals_get_no_control_characters() {
        assert_eq!(printable(HOSTILE), "a\\x1b[2J\\n\"\\\\xff\\u{9b}\\u{202e}é");
        let mut quoted = String::new();
        push_quoted(&mut quoted, HOSTILE, '"');
        assert_eq!(quoted, r#""a\x1b[2J\n\"\\\xff\u{9b}\u{202e}é""#);
    }

    #[test]
    fn a_printed_string_parses_back_to_its_bytes() {
        let characters = "é\u{9b}\u{202e}\u{10ffff}".chars().map(|c| c.to_string().into_bytes());
        let pieces: Vec<Vec<u8>> = (0..=255).map(|byte| vec![byte]).chain(characters).collect();
        for bytes in pieces.iter().flat_map(|a| pieces.iter().map(|b| [&a[..], b].concat())) {
            let mut printed = String::new();
            push_quoted(&mut printed, &bytes, '"');
            let parsed = parse_expression(&printed, &|_| false).map(|phrase| phrase.expr.kind);
            assert_eq!(parsed.ok(), Some(ExprKind::Text(bytes)), "{printed}");
        }
    }

    #[test]
    fn json_keeps_the_text() {
        let mut json = String::new();
        push_json(&mut json, HOSTILE);
        assert!(!json.chars().any(is_dangerous));
        assert_eq!(
            serde_json::from_str::<String>(&json).unwrap(),
            "a\x1b[2J\n\"\\\\xff\u{9b}\u{202e}é"
        );
    }
}
