//! Locations: `func`, `file.c:42`, `libc:malloc`, `*0x401000`, `parse_*`, `/regex/`, `usdt:…`.

use nom::Parser;
use nom::character::complete::char;
use nom::multi::separated_list1;

use super::literal::integer;
use super::{Line, Parsed, consumed, expected, fail};
use crate::{Location, LocationKind, NamePattern};

/// One of the colon-separated fields of a location.
struct Field<'a> {
    text: &'a str,
    quoting: Quoting,
}

#[derive(PartialEq)]
enum Quoting {
    Bare,
    Quoted,
    Regex,
}

fn ends_location(rest: &str) -> bool {
    rest.chars().next().is_none_or(|c| c.is_whitespace() || c == ',')
}

fn field(input: &str) -> Parsed<'_, Field<'_>> {
    if let Some(quote) = input.chars().next().filter(|c| matches!(c, '\'' | '"')) {
        return match input[1..].split_once(quote) {
            Some((text, rest)) => Ok((rest, Field { text, quoting: Quoting::Quoted })),
            None => fail(input, format!("the closing {quote} is missing")),
        };
    }
    // A path starts with a slash too, but goes on after its next one.
    if let Some((text, rest)) = input.strip_prefix('/').and_then(|body| body.split_once('/'))
        && ends_location(rest)
    {
        return Ok((rest, Field { text, quoting: Quoting::Regex }));
    }
    let mut brackets = 0usize;
    let mut chars = input.char_indices().peekable();
    let mut end = input.len();
    while let Some((at, c)) = chars.next() {
        match c {
            '<' | '(' | '[' | '{' => brackets += 1,
            '>' | ')' | ']' | '}' => brackets = brackets.saturating_sub(1),
            ':' if chars.next_if(|(_, next)| *next == ':').is_some() => {}
            _ if c.is_whitespace() || (brackets == 0 && matches!(c, ':' | ',')) => {
                end = at;
                break;
            }
            _ => {}
        }
    }
    if end == 0 || input.starts_with(['“', '‘']) {
        return expected(input, "a location, such as `func` or `file.c:42`");
    }
    Ok((&input[end..], Field { text: &input[..end], quoting: Quoting::Bare }))
}

fn whole_integer(text: &str) -> Option<u64> {
    integer(text, "").ok().and_then(|(rest, value)| rest.is_empty().then_some(value))
}

fn outside_brackets(text: &str) -> String {
    let mut depth = 0usize;
    let is_outside = |c: &char| {
        match c {
            '[' => depth += 1,
            ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth == 0
    };
    text.chars().filter(is_outside).collect()
}

fn function(scopes: Vec<String>, last: &Field) -> LocationKind {
    let mut offset = None;
    let name = match last.quoting {
        Quoting::Regex => NamePattern::Regex(last.text.to_string()),
        Quoting::Quoted => NamePattern::Exact(last.text.to_string()),
        Quoting::Bare => {
            let mut text = last.text;
            if let Some((name, digits)) = text.rsplit_once('+')
                && let Some(bytes) = whole_integer(digits)
            {
                (text, offset) = (name.trim_start_matches('*'), Some(bytes));
            }
            // Go's `(*T)` and `F[*T]`, and C++'s `operator*`, are names, not patterns.
            if outside_brackets(text)
                .replace("(*", "")
                .replace("operator*", "")
                .contains(['*', '?'])
            {
                NamePattern::Glob(text.to_string())
            } else {
                NamePattern::Exact(text.to_string())
            }
        }
    };
    LocationKind::Function { scopes, name, offset }
}

fn classify(fields: &[Field]) -> Result<LocationKind, &'static str> {
    let texts: Vec<&str> = fields.iter().map(|field| field.text).collect();
    let owned = |text: &str| Some(text.to_string());
    let usdt =
        |module, provider, name: &str| LocationKind::Usdt { module, provider, name: name.into() };
    // The kernel's names keep a regular expression's slashes.
    let pattern = || {
        fields
            .last()
            .map(|last| {
                if last.quoting == Quoting::Regex {
                    format!("/{}/", last.text)
                } else {
                    last.text.into()
                }
            })
            .unwrap_or_default()
    };
    Ok(match texts[..] {
        ["usdt", name] => usdt(None, None, name),
        ["usdt", provider, name] => usdt(None, owned(provider), name),
        ["usdt", module, provider, name] => usdt(owned(module), owned(provider), name),
        ["syscall", _] => LocationKind::Syscall(pattern()),
        ["kernel", _] => LocationKind::Kernel(pattern()),
        ["tracepoint", category, _] => {
            LocationKind::Tracepoint { category: category.into(), name: pattern() }
        }
        ["tracepoint", _] => return Err("write `tracepoint:CATEGORY:NAME`"),
        [only] if only.strip_prefix('*').is_some_and(|rest| rest.starts_with(char::is_numeric)) => {
            LocationKind::Address(whole_integer(&only[1..]).ok_or("this is not a 64-bit address")?)
        }
        [only] if only.starts_with(['+', '-']) => {
            return Err("there is no current line to count from; write `FILE:LINE`");
        }
        [only] if only.starts_with("0x") => {
            return Err("an address takes a star, as in `*0x401000`");
        }
        [ref before @ .., last] if before.len() <= 2 => {
            if last.is_empty() {
                return Err("the name is empty");
            } else if last.bytes().all(|byte| byte.is_ascii_digit()) {
                let line = last.parse().ok().filter(|line| *line > 0);
                LocationKind::Line {
                    module: before.first().filter(|_| before.len() == 2).copied().and_then(owned),
                    file: before.last().copied().and_then(owned),
                    line: line.ok_or("there is no such line number")?,
                }
            } else {
                function(
                    before.iter().map(|text| text.to_string()).collect(),
                    &fields[before.len()],
                )
            }
        }
        _ => return Err("too many `:`; the longest form is `module:file:function`"),
    })
}

impl<'a> Line<'a> {
    pub(crate) fn location(&self, input: &'a str) -> Parsed<'a, Location> {
        let (rest, fields) = separated_list1(char(':'), field).parse(input.trim_start())?;
        let text = consumed(input, rest);
        match classify(&fields) {
            Ok(kind) => {
                Ok((rest, Location { kind, text: text.to_string(), span: self.span(text) }))
            }
            Err(message) => fail(text, message),
        }
    }
}
