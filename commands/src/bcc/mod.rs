//! The probe specifiers of bcc's tools, translated into the shell's locations and expressions.

mod expression;
mod signature;

use nom::Offset;

use self::expression::translate;
use self::signature::Signature;
use crate::{Diagnostic, FormatPart, Span};

type Parsed<T> = Result<T, Diagnostic>;

/// The part that every specifier starts with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Point {
    /// As the shell writes it.
    pub location: String,
    pub function: String,
    pub is_return: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TraceProbe {
    pub point: Point,
    pub condition: Option<String>,
    pub format: Vec<FormatPart>,
    /// One for each conversion of the format.
    pub arguments: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ArgdistProbe {
    pub point: Point,
    pub condition: Option<String>,
    /// Each as it was typed, and as the shell writes it.
    pub values: Vec<(String, String)>,
    pub label: Option<String>,
}

/// The specifier, which errors point into.
#[derive(Clone, Copy)]
struct Source<'a>(&'a str);

impl Source<'_> {
    fn error<T>(self, part: &str, message: impl Into<String>) -> Parsed<T> {
        let start = self.0.offset(part);
        Err(Diagnostic::new(Span { start, end: start + part.len() }, message))
    }

    fn check_brackets(self) -> Parsed<()> {
        let mut open = Vec::new();
        for (at, c, _) in outside_strings(self.0) {
            match c {
                '(' | '{' | '[' => open.push((at, c)),
                ')' | '}' | ']'
                    if open.pop().is_none_or(|(_, own)| {
                        !["()", "{}", "[]"].contains(&format!("{own}{c}").as_str())
                    }) =>
                {
                    return self.error(&self.0[at..=at], format!("this `{c}` closes nothing"));
                }
                _ => {}
            }
        }
        open.pop().map_or(Ok(()), |(at, c)| {
            self.error(&self.0[at..=at], format!("this `{c}` is never closed"))
        })
    }
}

/// Each character that is not inside a string, with its position and how many brackets are around it.
fn outside_strings(text: &str) -> impl Iterator<Item = (usize, char, usize)> {
    let (mut quote, mut is_escaped, mut depth) = (None, false, 0usize);
    text.char_indices().filter_map(move |(at, c)| {
        if quote.is_some() {
            quote = quote.filter(|own| is_escaped || *own != c);
            is_escaped = !is_escaped && c == '\\';
            return None;
        }
        quote = Some(c).filter(|c| matches!(c, '"' | '\''));
        depth = depth.saturating_sub(usize::from(")}]".contains(c)));
        let around = depth;
        depth += usize::from("({[".contains(c));
        Some((at, c, around))
    })
}

fn find_outside(text: &str, wanted: impl Fn(char) -> bool) -> Option<usize> {
    outside_strings(text).find(|(_, c, depth)| *depth == 0 && wanted(*c)).map(|(at, ..)| at)
}

/// At most `most` trimmed parts, split where `separator` is outside brackets and strings.
fn split(mut text: &str, separator: char, most: usize) -> Vec<&str> {
    let mut parts = Vec::new();
    while let Some(at) = find_outside(text, |c| c == separator).filter(|_| parts.len() + 1 < most) {
        parts.push(text[..at].trim());
        text = &text[at + 1..];
    }
    parts.push(text.trim());
    parts
}

/// What is between the parentheses that `text` starts with, and what follows them.
fn parenthesized(text: &str) -> Option<(&str, &str)> {
    let close = find_outside(text, |c| c == ')').filter(|_| text.starts_with('('))?;
    Some((&text[1..close], &text[close + 1..]))
}

fn point(source: Source, fields: &[&str], is_regex: bool) -> Parsed<Point> {
    let (kind, library, names) = match fields {
        [_] => ("p", "", fields),
        [library, _] => ("p", *library, &fields[1..]),
        [kind @ "u", library, names @ ..] if names.len() <= 2 => (*kind, *library, names),
        [kind, library, _] => (*kind, *library, &fields[2..]),
        _ => {
            return source.error(
                fields.last().unwrap_or(&source.0),
                "too many `:`; write `{p,r,t,u}:[library]:function`",
            );
        }
    };
    let function = names[names.len() - 1];
    if function.is_empty() || function.contains(char::is_whitespace) {
        return source.error(function, "expected the name of a function or probe");
    }
    let name = if is_regex { format!("/{function}/") } else { function.to_string() };
    // These became part of libc in glibc 2.34.
    let module =
        if ["pthread", "libpthread", "dl", "rt"].contains(&library) { "c" } else { library };
    let location = match (kind, library) {
        ("t" | "u", "") => {
            return source.error(
                library,
                format!(
                    "name the {} here",
                    if kind == "t" { "tracepoint's category" } else { "library or program" }
                ),
            );
        }
        ("t", _) => format!("tracepoint:{library}:{name}"),
        ("u", _) => {
            format!("usdt:{module}:{}:{name}", if names.len() == 2 { names[0] } else { "*" })
        }
        ("" | "p" | "r", "") => name
            .strip_prefix("sys_")
            .map_or(format!("kernel:{name}"), |call| format!("syscall:{call}")),
        ("" | "p" | "r", _) => format!("{module}:{name}"),
        _ => {
            return source
                .error(kind, format!("`{kind}` is no kind of probe; the kinds are p, r, t and u"));
        }
    };
    Ok(Point { location, function: function.into(), is_return: kind == "r" })
}

/// `{p,r,t,u}:[library]:function[(signature)] [(predicate)] ["format", arguments…]`
pub fn parse_trace(text: &str) -> Parsed<TraceProbe> {
    let source = Source(text);
    source.check_brackets()?;
    let text = text.trim();
    let (head, mut rest) = text.split_at(
        text.find(|c: char| c.is_whitespace() || c == '(' || c == '"').unwrap_or(text.len()),
    );
    let point = point(source, &split(head, ':', usize::MAX), false)?;
    let mut signature = Signature::default();
    if let Some((declared, after)) = parenthesized(rest) {
        (signature, rest) = (Signature::parse(source, declared)?, after);
    }
    let translated =
        |expression: &str| translate(source, expression, &signature, point.is_return, true);
    let mut condition = None;
    if let Some((predicate, after)) = parenthesized(rest.trim_start()) {
        (condition, rest) = (Some(translated(predicate)?), after);
    }
    let (format, arguments) = match &split(rest, ',', usize::MAX)[..] {
        [""] => (Vec::new(), Vec::new()),
        [literal, arguments @ ..] => action(
            source,
            literal,
            arguments.iter().map(|argument| translated(argument)).collect::<Parsed<_>>()?,
        )?,
        [] => Default::default(),
    };
    Ok(TraceProbe { point, condition, format, arguments })
}

/// The format, and each argument converted as its conversion asks.
fn action(
    source: Source,
    literal: &str,
    arguments: Vec<String>,
) -> Parsed<(Vec<FormatPart>, Vec<String>)> {
    let parsed = crate::parse::format_literal(literal, "KU");
    let not_a_format =
        || Err("expected a predicate in parentheses, or a format in double quotes".into());
    let format = parsed.unwrap_or_else(not_a_format).or_else(|why| source.error(literal, why))?;
    let conversions: Vec<_> = format
        .iter()
        .filter_map(|part| if let FormatPart::Conversion(own) = part { Some(own) } else { None })
        .collect();
    if conversions.len() != arguments.len() {
        return source.error(
            literal,
            format!(
                "the format takes {} value(s), but {} follow",
                conversions.len(),
                arguments.len()
            ),
        );
    }
    let convert = |(conversion, argument): (&&crate::Conversion, String)| match (
        conversion.letter,
        conversion.bits,
    ) {
        ('s', _) => format!("str({argument})"),
        ('K' | 'U', _) => format!("sym({argument})"),
        ('p', _) | (_, 64) => format!("(unsigned long)({argument})"),
        _ => format!("(int)({argument})"),
    };
    let arguments = conversions.iter().zip(arguments).map(convert).collect();
    Ok((format, arguments))
}

/// `{p,r,t,u}:[library]:function(signature)[:type[,…]:expression[,…][:filter]][#label]`
pub fn parse_argdist(text: &str) -> Parsed<ArgdistProbe> {
    let (text, label) = find_outside(text, |c| c == '#' || c == ';')
        .map_or((text, None), |at| (&text[..at], Some(text[at + 1..].trim().to_string())));
    let source = Source(text);
    source.check_brackets()?;
    let Some((head, (declared, rest))) =
        text.find('(').and_then(|open| Some((&text[..open], parenthesized(&text[open..])?)))
    else {
        return source.error(
            &text[text.len()..],
            "expected the function's signature in parentheses, as in `p:c:malloc(size_t size)`",
        );
    };
    let (point, signature) =
        (point(source, &split(head, ':', usize::MAX), false)?, Signature::parse(source, declared)?);
    let translated =
        |expression: &str| translate(source, expression, &signature, point.is_return, false);
    let (types, expressions, filter) = match split(rest, ':', 4)[..] {
        [""] => return Ok(ArgdistProbe { point, condition: None, values: Vec::new(), label }),
        ["", types, expressions] => (types, expressions, ""),
        ["", types, expressions, filter] => (types, expressions, filter),
        _ => return source.error(rest, "expected `:type:expression`, and optionally `:filter`"),
    };
    let (type_list, expression_list) =
        (split(types, ',', usize::MAX), split(expressions, ',', usize::MAX));
    if type_list.len() != expression_list.len() || types.is_empty() != expressions.is_empty() {
        return source.error(expressions, "there must be as many expressions as types");
    }
    let value = |(ty, typed): (&str, &str)| {
        let is_text = ty.replace("const", "").replace(' ', "") == "char*";
        Ok((
            typed.to_string(),
            if is_text {
                format!("str({})", translated(typed)?)
            } else {
                format!("({ty})({})", translated(typed)?)
            },
        ))
    };
    let values = type_list
        .into_iter()
        .zip(expression_list)
        .filter(|_| !types.is_empty())
        .map(value)
        .collect::<Parsed<_>>()?;
    let condition = (!filter.is_empty()).then(|| translated(filter)).transpose()?;
    Ok(ArgdistProbe { point, condition, values, label })
}

/// `[{p,t,u}:][library:]pattern`
pub fn parse_stackcount(text: &str, is_regex: bool) -> Parsed<Point> {
    let parsed = point(Source(text), &split(text, ':', usize::MAX), is_regex)?;
    if parsed.is_return {
        Source(text).error(&text[..1], "stackcount has no return probes")
    } else {
        Ok(parsed)
    }
}
