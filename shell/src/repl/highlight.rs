//! Colouring the line that is being typed.

use nsdb_commands::table;
use nu_ansi_term::{Color, Style};
use reedline::{Highlighter, StyledText};

pub(super) struct Highlighting;

/// The length of the token at the start of `rest`.
fn token_length(rest: &str) -> usize {
    let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    let mut chars = rest.char_indices();
    match chars.next() {
        Some((_, '"')) => {
            let mut is_escaped = false;
            let closes = |(_, c): &(usize, char)| {
                !std::mem::replace(&mut is_escaped, false) && {
                    is_escaped = *c == '\\';
                    *c == '"'
                }
            };
            chars.find(closes).map_or(rest.len(), |(at, _)| at + 1)
        }
        Some((_, first)) if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
        first => first.map_or(0, |(_, c)| c.len_utf8()),
    }
}

impl Highlighter for Highlighting {
    fn highlight(&self, line: &str, _cursor: usize) -> StyledText {
        let (mut styled, mut rest) = (StyledText::new(), line);
        while !rest.is_empty() {
            let is_first = line[..line.len() - rest.len()].trim().is_empty();
            let (token, after) = rest.split_at(token_length(rest));
            let style = match token {
                _ if is_first && table::resolve(token).is_ok() => Style::new().bold(),
                "if" | "print" | "by" | "step" => Color::Magenta.normal(),
                _ if token.starts_with('$') => Color::Cyan.normal(),
                _ if token.starts_with(|c: char| c == '"' || c.is_ascii_digit()) => {
                    Color::Green.normal()
                }
                _ => Style::new(),
            };
            styled.push((style, token.to_string()));
            rest = after;
        }
        styled
    }
}
