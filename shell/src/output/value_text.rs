//! Values as text.

use nsdb_commands::Radix;

use super::escape::{printable, push_quoted};
use super::style::{Color, Style};
use crate::value::{Extent, Integer, ListKind, Target, Value};

/// A run of equal elements at least this long is shown once.
const REPEAT_THRESHOLD: usize = 10;

pub fn plain_text(value: &Value) -> String {
    value_text(value, None, &Style::CANONICAL)
}

pub fn value_text(value: &Value, radix: Option<Radix>, style: &Style) -> String {
    let mut out = String::new();
    ValueWriter { out: &mut out, style, radix }.value(value);
    out
}

pub(super) fn push_decimal(out: &mut String, number: Integer) {
    let mut digits = itoa::Buffer::new();
    out.push_str(match i64::try_from(number.bits as i128) {
        Ok(small) if number.signed || small >= 0 => digits.format(small),
        _ if number.signed => digits.format(number.bits as i128),
        _ => digits.format(number.bits),
    });
}

/// The shortest digits that read back as the same float.
pub(super) fn float_text(value: f64, is_single: bool) -> String {
    let text = if is_single { format!("{:?}", value as f32) } else { format!("{value:?}") };
    text.strip_suffix(".0").unwrap_or(&text).to_ascii_lowercase()
}

pub(super) struct ValueWriter<'a> {
    pub out: &'a mut String,
    pub style: &'a Style,
    pub radix: Option<Radix>,
}

impl ValueWriter<'_> {
    pub fn value(&mut self, value: &Value) {
        let is_plain_number =
            !matches!(value, Value::Text { .. } | Value::Pointer { target: Target::Symbol(_), .. })
                || !matches!(self.radix, Some(Radix::Address | Radix::Char));
        if let Some((radix, number)) =
            self.radix.filter(|radix| *radix != Radix::Text && is_plain_number).zip(value.integer())
        {
            return self.in_radix(number, radix);
        }
        match value {
            Value::Integer(number) => push_decimal(self.out, *number),
            Value::Char(number) => self.character(*number),
            Value::Bool(truth) => self.out.push_str(if *truth { "true" } else { "false" }),
            Value::Float { value, is_single } => self.out.push_str(&float_text(*value, *is_single)),
            Value::Enum { name, .. } if name.contains(" | ") => {
                append!(self.out, "({})", printable(&**name))
            }
            Value::Enum { name, .. }
            | Value::Nothing(name)
            | Value::Variant { name, payload: None } => self.out.push_str(&printable(&**name)),
            Value::Text { bytes, .. }
                if let Some(
                    Radix::Hex | Radix::Signed | Radix::Unsigned | Radix::Octal | Radix::Binary,
                ) = self.radix =>
            {
                let items: Vec<Value> = bytes
                    .iter()
                    .map(|byte| {
                        Value::Integer(Integer { bits: (*byte).into(), size: 1, signed: false })
                    })
                    .collect();
                self.list(ListKind::Array, &items, Extent::Whole);
            }
            Value::Text { bytes, extent, .. } => {
                push_quoted(self.out, bytes, '"');
                self.ellipsis(*extent, "", "bytes");
            }
            Value::Pointer { address, target } => self.pointer(*address, target),
            Value::Record { name, fields } => {
                name.iter().for_each(|name| self.out.extend([&*printable(&**name), " "]));
                self.separated("{", fields, "}", |writer, (name, field)| {
                    writer.named(name, " = ", field)
                });
            }
            Value::List { kind, items, extent } => self.list(*kind, items, *extent),
            Value::Variant { name, payload: Some(payload) } => {
                self.out.push_str(&printable(&**name));
                match &**payload {
                    Value::List { kind: ListKind::Tuple, .. } => self.value(payload),
                    Value::Record { name: None, .. } => {
                        self.separated(" ", std::slice::from_ref(&**payload), "", Self::value)
                    }
                    other => self.separated("(", std::slice::from_ref(other), ")", Self::value),
                }
            }
            Value::Dynamic { type_name, value } => {
                append!(self.out, "({}) ", printable(&**type_name));
                self.value(value);
            }
            Value::Unavailable(why) => self.style.paint(self.out, Color::FAINT, |out| {
                append!(out, "<{}>", printable(&why.to_string()))
            }),
        }
    }

    #[inline]
    pub fn named(&mut self, name: &str, sign: &str, value: &Value) {
        self.style.paint(self.out, Color::NAME, |out| out.push_str(&printable(name)));
        self.out.push_str(sign);
        self.value(value);
    }

    #[inline]
    pub fn separated<T>(
        &mut self,
        open: &str,
        items: impl IntoIterator<Item = T>,
        close: &str,
        mut write: impl FnMut(&mut Self, T),
    ) {
        self.out.push_str(open);
        for (index, item) in items.into_iter().enumerate() {
            if index > 0 {
                self.out.push_str(", ");
            }
            write(self, item);
        }
        self.out.push_str(close);
    }

    fn in_radix(&mut self, number: Integer, radix: Radix) {
        let bits = number.unsigned();
        match radix {
            Radix::Hex | Radix::Address => append!(self.out, "{bits:#x}"),
            Radix::Signed => append!(self.out, "{}", number.as_signed()),
            Radix::Unsigned | Radix::Text => append!(self.out, "{bits}"),
            Radix::Binary => append!(self.out, "{bits:b}"),
            Radix::Octal => append!(self.out, "{}{bits:o}", if bits == 0 { "" } else { "0" }),
            Radix::Char => {
                let byte = Integer { size: 1, ..number };
                self.character(Integer {
                    bits: if byte.signed { byte.as_signed() as u128 } else { byte.unsigned() },
                    ..byte
                })
            }
        }
    }

    fn character(&mut self, number: Integer) {
        push_decimal(self.out, number);
        self.out.push(' ');
        match char::from_u32(number.unsigned() as u32).filter(|_| number.size > 1) {
            Some(wide) => push_quoted(self.out, wide.to_string().as_bytes(), '\''),
            None => push_quoted(self.out, &[number.bits as u8], '\''),
        }
    }

    fn pointer(&mut self, address: u64, target: &Target) {
        append!(self.out, "{address:#x}");
        let arrow = self.style.pick(" → ", " -> ");
        match target {
            Target::NotFollowed => {}
            Target::Symbol(name) => append!(self.out, " <{}>", printable(name)),
            Target::Cycle => self.out.extend([arrow, "<cycle>"]),
            Target::Value(value) => self.separated(arrow, [&**value], "", Self::value),
        }
    }

    fn ellipsis(&mut self, extent: Extent, before: &str, unit: &str) {
        if let Extent::Cut(length) = extent {
            self.out.extend([before, self.style.pick("…", "...")]);
            length.iter().for_each(|length| append!(self.out, " ({length} {unit})"));
        }
    }

    fn list(&mut self, kind: ListKind, items: &[Value], extent: Extent) {
        let (open, close) = match kind {
            ListKind::Array => ("[", "]"),
            ListKind::Tuple => ("(", ")"),
            ListKind::Map => ("{", "}"),
        };
        let runs = items.chunk_by(|a, b| kind == ListKind::Array && a == b);
        let runs = runs
            .flat_map(|run| run.chunks(if run.len() < REPEAT_THRESHOLD { 1 } else { run.len() }));
        self.separated(open, runs, "", |writer, run| match &run[0] {
            Value::List { items, .. } if let ([key, value], ListKind::Map) = (&items[..], kind) => {
                writer.value(key);
                writer.separated(": ", [value], "", Self::value);
            }
            item => {
                writer.value(item);
                if run.len() > 1 {
                    append!(writer.out, " <repeats {} times>", run.len());
                }
            }
        });
        self.ellipsis(extent, if items.is_empty() { "" } else { ", " }, "in all");
        self.out.push_str(close);
    }
}
