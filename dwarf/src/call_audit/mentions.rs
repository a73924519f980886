//! Where a source file seems to call each name. Debug information is silent on a call that is gone.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use crate::Binary;

const MAX_SOURCE: u64 = 32 << 20;

/// For each name, the line of each mention, in order.
#[derive(Default)]
pub(super) struct Mentions {
    /// Where a `(` follows it.
    pub calls: HashMap<Vec<u8>, Vec<u32>>,
    /// Where it is a whole argument, which a macro may call.
    pub arguments: HashMap<Vec<u8>, Vec<u32>>,
}

#[derive(Default)]
pub(super) struct Sources(RefCell<HashMap<Arc<str>, Option<Rc<Mentions>>>>);

impl Sources {
    /// `None` if the file is not on this machine.
    pub fn mentions_in(&self, binary: &Binary, path: &Arc<str>) -> Option<Rc<Mentions>> {
        let read = || {
            let (file, mut text) = (binary.open_source(Path::new(&**path))?, Vec::new());
            file.take(MAX_SOURCE).read_to_end(&mut text).ok()?;
            Some(Rc::new(mentions(&text)))
        };
        self.0.borrow_mut().entry(path.clone()).or_insert_with(read).clone()
    }
}

fn is_in_name(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

/// The length of the comment, literal, name or other byte that `text` starts with.
fn token_length(text: &[u8]) -> usize {
    let through = |end: &[u8]| memchr::memmem::find(&text[2..], end).map(|at| 2 + at + end.len());
    let mut is_escaped = true;
    let closes = |byte: &u8| {
        let closes = !is_escaped && matches!(byte, b'"' | b'\n');
        is_escaped = !is_escaped && *byte == b'\\';
        closes
    };
    let length = match text {
        [b'/', b'/', ..] => through(b"\n"),
        [b'/', b'*', ..] => through(b"*/"),
        [b'\'', b'"', b'\'', ..] => Some(3),
        [b'"', ..] => text.iter().position(closes).map(|at| at + 1),
        [first, ..] if is_in_name(first) => text.iter().position(|byte| !is_in_name(byte)),
        _ => Some(1),
    };
    length.unwrap_or(text.len())
}

fn mentions(mut text: &[u8]) -> Mentions {
    let (mut found, mut line, mut before) = (Mentions::default(), 1, 0);
    while !text.is_empty() {
        let (token, rest) = text.split_at(token_length(text));
        if !is_in_name(&token[0]) {
            line += memchr::memchr_iter(b'\n', token).count() as u32;
        } else if matches!(rest, [b'(', ..] | [b' ', b'(', ..]) {
            found.calls.entry(token.to_vec()).or_default().push(line);
        } else if matches!((before, rest), (b'(' | b',', [b',' | b')', ..])) {
            found.arguments.entry(token.to_vec()).or_default().push(line);
        }
        if !token[0].is_ascii_whitespace() {
            before = token[0];
        }
        text = rest;
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_strings_call_nothing() {
        let found = mentions(b"f(f (1)); // f(\n/* f(\n*/ g('\"', \"\\\" f(\", off(), f);\nf(\"");
        assert_eq!(found.calls[&b"f"[..]], [1, 1, 4]);
        assert_eq!(found.calls[&b"g"[..]], [3]);
    }

    #[test]
    fn an_argument_is_a_name_alone() {
        let found = mentions(b"APPLY(f, 1);\nvoid g(int f, p->f);\nAPPLY(1,\n f)");
        assert_eq!(found.arguments[&b"f"[..]], [1, 4]);
    }
}
