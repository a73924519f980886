//! What the place that text goes to can show, and small pieces of layout.

use std::env;
use std::os::fd::AsFd;

use nsdb_debugger::text::printable;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

const RESET: &str = "\x1b[0m";
const CONTINUATION: &str = "     ";

#[derive(Clone, Copy)]
pub struct Style {
    pub is_colored: bool,
    pub is_unicode: bool,
    /// Lines are wrapped only on a terminal.
    pub width: Option<usize>,
}

/// An ANSI colour sequence.
#[derive(Clone, Copy)]
pub struct Color(&'static str);

impl Color {
    pub const FAINT: Color = Color("\x1b[2m");
    pub const FUNCTION: Color = Color("\x1b[33m");
    pub const NAME: Color = Color("\x1b[36m");
    pub const PLACE: Color = Color("\x1b[32m");
    pub const TROUBLE: Color = Color("\x1b[31m");
}

impl Style {
    /// The form kept in transcripts, which is the same on every machine.
    pub const CANONICAL: Style = Style { is_colored: false, is_unicode: true, width: None };

    pub fn of(stream: impl AsFd) -> Style {
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        let locale = ["LC_ALL", "LC_CTYPE", "LANG"]
            .into_iter()
            .find_map(variable)
            .unwrap_or_default()
            .to_ascii_lowercase();
        let width = rustix::termios::tcgetwinsize(&stream)
            .ok()
            .map(|size| if size.ws_col == 0 { 80 } else { usize::from(size.ws_col) });
        let is_colored = width.is_some()
            && variable("NO_COLOR").is_none()
            && variable("TERM").is_some_and(|term| term != "dumb");
        Style { is_colored, is_unicode: locale.contains("utf-8") || locale.contains("utf8"), width }
    }

    pub fn pick(&self, unicode: &'static str, ascii: &'static str) -> &'static str {
        if self.is_unicode { unicode } else { ascii }
    }

    pub(super) fn around(&self, color: Color) -> [&'static str; 2] {
        if self.is_colored { [color.0, RESET] } else { ["", ""] }
    }

    pub(super) fn paint(&self, out: &mut String, color: Color, write: impl FnOnce(&mut String)) {
        if self.is_colored {
            out.push_str(color.0);
        }
        write(out);
        if self.is_colored {
            out.push_str(RESET);
        }
    }

    /// Breaks what was written from `start` on at spaces outside strings, to fit the terminal.
    pub(super) fn wrap(&self, out: &mut String, start: usize) {
        let Some(width) = self.width.filter(|width| out.len() - start > *width) else { return };
        let text = out.split_off(start);
        let (mut column, mut word, mut word_width) = (0, String::new(), 0);
        let (mut in_string, mut in_color, mut previous) = (false, false, ' ');
        for c in text.chars().chain(['\n']) {
            in_string ^= c == '"' && previous != '\\';
            // `name = value` stays together.
            let may_break =
                c == ' ' && !in_string && matches!(previous, ',' | '→' | '>' | ')' | ':' | ']');
            if may_break || c == '\n' {
                if column > CONTINUATION.len() && column + word_width >= width {
                    out.extend(["\n", CONTINUATION]);
                    (column, word) = (CONTINUATION.len(), word.trim_start().to_string());
                }
                out.push_str(&word);
                column = if c == '\n' { 0 } else { (column + word_width) % width };
                (word, word_width, in_string) = (String::new(), 0, false);
            }
            if c == '\n' {
                out.push(c)
            } else {
                word.push(c)
            }
            in_color |= c == '\x1b';
            if !in_color {
                (word_width, previous) =
                    (word_width + c.width().unwrap_or(0), if previous == '\\' { ' ' } else { c });
            }
            in_color &= c != 'm';
        }
        out.pop();
    }
}

/// `48,113`.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<&str> =
        digits.as_bytes().rchunks(3).rev().flat_map(std::str::from_utf8).collect();
    groups.join(",")
}

pub fn plural(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}

/// To three digits, such as `7.31 ms`.
pub fn duration(nanoseconds: i128, style: &Style) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, style.pick("µs", "us"))];
    let Some((scale, unit)) =
        units.into_iter().find(|(scale, _)| nanoseconds.unsigned_abs() as f64 >= scale * 0.9995)
    else {
        return format!("{nanoseconds} ns");
    };
    let value = nanoseconds as f64 / scale;
    format!(
        "{value:.*} {unit}",
        [99.95, 9.995].iter().filter(|limit| value.abs() < **limit).count()
    )
}

/// Rows in aligned columns; `alignment` has `<` or `>` for each.
pub fn table(alignment: &str, rows: &[Vec<String>]) -> String {
    const WIDEST_PADDED: usize = 60;
    let width_of = |column: usize| {
        rows.iter()
            .filter_map(|row| Some(row.get(column)?.width()))
            .max()
            .unwrap_or(0)
            .min(WIDEST_PADDED)
    };
    let widths: Vec<usize> =
        (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width_of).collect();
    let mut out = String::new();
    for row in rows {
        let cell = |(column, text): (usize, &String)| {
            let padding = " ".repeat(widths[column].saturating_sub(text.width()));
            if alignment.as_bytes().get(column) == Some(&b'>') {
                padding + text
            } else {
                format!("{text}{padding}")
            }
        };
        append_line!(
            out,
            "{}",
            row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end()
        );
    }
    out
}

/// The first row of a table.
pub fn heading(titles: &[&str]) -> Vec<Vec<String>> {
    vec![titles.iter().map(ToString::to_string).collect()]
}

/// A line of a file or a program's output: escaped, but with its tabs.
pub fn printable_line(line: &[u8]) -> String {
    line.trim_ascii_end().split(|byte| *byte == b'\t').map(printable).collect::<Vec<_>>().join("\t")
}
