//! Strings, and the built-in functions.

use nsdb_commands::{self as syntax, Span, Word, did_you_mean};
use nsdb_dwarf::types::{Language, Type};
use nsdb_ebpf::plan::{Expr, Text};

use super::{Lowered, Lowerer, error, truth_value};
use crate::language::{View, WideText};
use crate::operand::{Operand, Place};

const FUNCTIONS: [(&str, &str); 7] = [
    ("startswith", "startswith(STRING, \"prefix\")"),
    ("contains", "contains(STRING, \"part\")"),
    ("len", "len(STRING or CONTAINER)"),
    ("str", "str(POINTER) or str(POINTER, LENGTH)"),
    ("buf", "buf(POINTER, LENGTH)"),
    ("sym", "sym(ADDRESS)"),
    ("at_return", "at_return(EXPR)"),
];
const MAX_PATTERN: usize = 1024;

/// A string that is known while planning, or one to be read.
pub enum StringSource {
    Known(Vec<u8>),
    Read(Text),
}

fn is_byte(ty: &Type) -> bool {
    ty.size == Some(1) && ty.signedness().is_some()
}

const MAX_WIDE_PATTERN: usize = 256;

/// A string in quotes, as the code units that `text` would hold.
pub(super) fn wide_pattern(text: &WideText, pattern: &[u8], span: Span) -> Lowered<Vec<u32>> {
    match str::from_utf8(pattern).map(|pattern| text.encode(pattern)) {
        Ok(units) if units.len() <= MAX_WIDE_PATTERN => Ok(units),
        Ok(_) => error(
            span,
            format!("a wide string compares with {MAX_WIDE_PATTERN} characters at most"),
        ),
        Err(_) => error(span, "a wide string compares only with valid UTF-8"),
    }
}

impl Lowerer<'_> {
    /// The operand as a string. With `loosely`, bytes that are not declared as characters count too.
    pub fn string_of(&mut self, operand: &Operand, loosely: bool) -> Option<StringSource> {
        let operand = self.through_references(operand.clone());
        let holds_text = |element: &Type| element.is_character() || (loosely && is_byte(element));
        let text = match (self.view(&operand), &operand.place, operand.array()) {
            (_, Place::Text(text), _) => text.clone(),
            (Some(View::Text(text)), ..) => text,
            (Some(View::Slice { element, address, count }), ..) if holds_text(&element) => {
                Text::Counted { address, length: count }
            }
            (Some(View::Same(inner)), ..) => return self.string_of(&inner, loosely),
            (Some(_), ..) => return None,
            (None, Place::Bytes(bytes), Some((element, _))) if holds_text(&element) => {
                return Some(StringSource::Known(
                    bytes.strip_suffix(&[0]).unwrap_or(bytes).to_vec(),
                ));
            }
            (None, _, Some((element, length))) if holds_text(&element) => {
                let address =
                    operand.address().unwrap_or_else(|| Expr::fail("it is not in memory"));
                Text::Terminated {
                    address,
                    capacity: length.filter(|length| *length != Expr::Const(0)),
                }
            }
            _ => Text::Terminated {
                address: operand.word(),
                capacity: operand.ty.pointee().filter(holds_text).map(|_| None)?,
            },
        };
        Some(StringSource::Read(text))
    }

    fn as_string(&mut self, operand: &Operand, span: Span) -> Lowered<StringSource> {
        self.string_of(operand, true).map_or_else(|| not_a_string(operand, span), Ok)
    }

    /// Equality by content, if these are strings.
    pub(super) fn text_equality(
        &mut self,
        left: &Operand,
        right: &Operand,
        span: Span,
    ) -> Lowered<Option<Expr>> {
        if let Some(is_equal) = self.wide_equality(left, right, span)? {
            return Ok(Some(is_equal));
        }
        let has_literal = [left, right]
            .iter()
            .any(|side| matches!(side.place, Place::Bytes(_)) && side.array().is_some());
        Ok(Some(match (self.string_of(left, has_literal), self.string_of(right, has_literal)) {
            (Some(StringSource::Known(a)), Some(StringSource::Known(b))) => {
                u64::from(a == b).into()
            }
            (Some(StringSource::Read(text)), Some(StringSource::Known(pattern)))
            | (Some(StringSource::Known(pattern)), Some(StringSource::Read(text))) => {
                text.is(checked(&pattern, span)?, &mut self.vars)
            }
            (Some(StringSource::Read(a)), Some(StringSource::Read(b))) => {
                // Two of C's pointers are equal if their addresses are, as in `p == end`.
                let is_address = |side: &Operand| {
                    side.ty.resolved().language != Language::Rust
                        && side.ty.pointee().is_some_and(|own| own.signedness().is_some())
                };
                if is_address(left) && is_address(right) {
                    return Ok(None);
                }
                a.equals(&b, &mut self.vars)
            }
            (None, Some(StringSource::Known(_))) => return not_a_string(left, span),
            (Some(StringSource::Known(_)), None) => return not_a_string(right, span),
            _ => return Ok(None),
        }))
    }

    pub(super) fn call(&mut self, name: &Word, arguments: &[syntax::Expr]) -> Lowered<Operand> {
        match (name.text.as_str(), arguments) {
            (test @ ("startswith" | "contains"), [subject, wanted]) => {
                let pattern = self.lower(wanted)?;
                let StringSource::Known(pattern) = self.as_string(&pattern, wanted.span)? else {
                    return error(wanted.span, "this must be a string in quotes");
                };
                let operand = self.lower(subject)?;
                if let Some(text) = self.wide_string_of(&operand) {
                    let pattern = wide_pattern(&text, &pattern, wanted.span)?;
                    return Ok(truth_value(match test {
                        "startswith" => text.starts_with(&pattern, &mut self.vars),
                        _ => text.contains(&pattern, &mut self.vars),
                    }));
                }
                let pattern = checked(&pattern, wanted.span)?;
                Ok(truth_value(match (self.as_string(&operand, subject.span)?, test) {
                    (StringSource::Known(text), "startswith") => {
                        u64::from(text.starts_with(pattern)).into()
                    }
                    (StringSource::Known(text), _) => {
                        u64::from((0..=text.len()).any(|at| text[at..].starts_with(pattern))).into()
                    }
                    (StringSource::Read(text), "startswith") => {
                        text.starts_with(pattern, &mut self.vars)
                    }
                    (StringSource::Read(text), _) => text.contains(pattern, &mut self.vars),
                }))
            }
            ("len" | "strlen", [subject]) => {
                Ok(Operand::value(Type::integer(8, true), self.length(subject)?))
            }
            ("str", [subject, limit @ ..]) if limit.len() <= 1 => self.str(subject, limit.first()),
            ("buf", [subject, length]) => self.buf(subject, length),
            ("sym", [address]) => Ok(Operand::value(
                Type::unknown_function().pointer_to(),
                self.scalar(address)?.word(),
            )),
            ("at_return", [subject]) => self.lower_at_return(subject),
            ("strcmp" | "strncmp" | "streq", _) => error(
                name.span,
                "`str(a) == str(b)` and `a == \"text\"` compare by content; see also `startswith`",
            ),
            (own, _) => match FUNCTIONS.iter().find(|(known, _)| *known == own) {
                Some((_, usage)) => error(name.span, format!("write it as {usage}")),
                None => {
                    let hint = did_you_mean(own, FUNCTIONS.map(|(known, _)| known));
                    error(
                        name.span,
                        format!(
                            "nsdb never runs the target's code, so it cannot call `{own}`; `trace {own}` shows its calls{hint}"
                        ),
                    )
                }
            },
        }
    }

    pub(super) fn length(&mut self, subject: &syntax::Expr) -> Lowered<Expr> {
        let operand = self.lower(subject)?;
        let operand = self.through_references(operand);
        if let Some(text) = self.wide_string_of(&operand) {
            return Ok(text.length(&mut self.vars));
        }
        let length = match (self.string_of(&operand, false), self.view(&operand)) {
            (Some(StringSource::Known(bytes)), _) => Some((bytes.len() as u64).into()),
            (Some(StringSource::Read(text)), _) => Some(text.length(&mut self.vars)),
            (None, Some(view)) => view.length(&mut self.vars),
            (None, None) => operand.array().and_then(|(_, length)| length),
        };
        length.map_or_else(
            || error(subject.span, format!("this is {}, which has no length", operand.ty)),
            Ok,
        )
    }

    fn given_length(&mut self, length: &syntax::Expr) -> Lowered<Expr> {
        let length = self.integer(length)?;
        let is_signed = length.ty.signedness() == Some(true);
        let is_negative = if is_signed { length.word().is_negative() } else { 0.into() };
        Ok(is_negative.select(Expr::fail("the length is negative"), length.word()))
    }

    /// Exactly `length` bytes, even if some are zero.
    fn buf(&mut self, subject: &syntax::Expr, length: &syntax::Expr) -> Lowered<Operand> {
        let (operand, length) = (self.lower(subject)?, self.given_length(length)?);
        Ok(Operand::text(match self.string_of(&operand, true) {
            Some(StringSource::Read(Text::Counted { address, length: own })) => {
                Text::Counted { address, length: length.at_most(own) }
            }
            Some(StringSource::Read(Text::Terminated { address, .. })) => {
                Text::Counted { address, length }
            }
            Some(_) => return error(subject.span, "this is not in the target's memory"),
            None => {
                Text::Counted { address: self.scalar_of(operand, subject.span)?.word(), length }
            }
        }))
    }

    fn str(&mut self, subject: &syntax::Expr, limit: Option<&syntax::Expr>) -> Lowered<Operand> {
        let operand = self.lower(subject)?;
        let limit = limit.map(|limit| self.given_length(limit)).transpose()?;
        let shorter =
            |own: Option<Expr>| own.into_iter().chain(limit.clone()).reduce(Expr::at_most);
        match self.wide_string_of(&operand) {
            Some(_) if limit.is_none() => return Ok(operand),
            Some(WideText { element, address, count, .. }) => {
                let array = Operand::in_memory(element.array_of(None), address);
                return Ok(Operand { length: shorter(count), ..array });
            }
            None => {}
        }
        Ok(Operand::text(match self.string_of(&operand, true) {
            Some(StringSource::Known(_) | StringSource::Read(Text::ThreadName)) => {
                return Ok(operand);
            }
            Some(StringSource::Read(Text::Counted { address, length })) => {
                Text::Counted { address, length: shorter(Some(length.clone())).unwrap_or(length) }
            }
            Some(StringSource::Read(Text::Terminated { address, capacity })) => {
                Text::Terminated { address, capacity: shorter(capacity) }
            }
            None => Text::Terminated {
                address: self.scalar_of(operand, subject.span)?.word(),
                capacity: shorter(None),
            },
        }))
    }
}

fn not_a_string<T>(operand: &Operand, span: Span) -> Lowered<T> {
    let could_point = operand.ty.is_pointer()
        || (operand.ty.signedness().is_some() && operand.ty.size == Some(8));
    error(
        span,
        format!(
            "this is {}, not a string{}",
            operand.ty,
            if could_point { "; `str(…)` reads it as one" } else { "" }
        ),
    )
}

fn checked(pattern: &[u8], span: Span) -> Lowered<&[u8]> {
    if pattern.len() > MAX_PATTERN {
        error(span, format!("a string to compare with may be {MAX_PATTERN} bytes at most"))
    } else {
        Ok(pattern)
    }
}
