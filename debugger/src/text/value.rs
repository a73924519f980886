//! Values as text.

use std::fmt::{self, Write};

use nsdb_commands::Radix;

use super::escape::{printable, push_quoted};
use crate::model::{Extent, Integer, ListKind, Pointee, Value};

/// A run of equal elements at least this long is shown once.
const REPEAT_THRESHOLD: usize = 10;

/// How a value is written.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ValueFormat {
    /// The base or style of its numbers, as in `print/x`.
    pub radix: Option<Radix>,
    /// Whether arrows and ellipses are spelled in ASCII.
    pub is_ascii: bool,
    /// What goes before and after a member's name, such as a colour.
    pub around_name: [&'static str; 2],
    /// What goes before and after the reason that a value is unavailable.
    pub around_reason: [&'static str; 2],
}

/// Appends a value, on one line and with the target's strings escaped.
#[inline]
pub fn push_value(out: &mut String, value: &Value, format: &ValueFormat) {
    ValueWriter { out, format }.value(value);
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut text = String::new();
        push_value(&mut text, self, &ValueFormat::default());
        f.pad(&text)
    }
}

/// Appends an integer in decimal.
#[inline]
pub fn push_decimal(out: &mut String, number: Integer) {
    let mut digits = itoa::Buffer::new();
    out.push_str(match i64::try_from(number.bits as i128) {
        Ok(small) if number.signed || small >= 0 => digits.format(small),
        _ if number.signed => digits.format(number.bits as i128),
        _ => digits.format(number.bits),
    });
}

/// The shortest digits that read back as the same float.
pub fn float_text(value: f64, is_single: bool) -> String {
    let text = if is_single { format!("{:?}", value as f32) } else { format!("{value:?}") };
    text.strip_suffix(".0").unwrap_or(&text).to_ascii_lowercase()
}

struct ValueWriter<'a> {
    out: &'a mut String,
    format: &'a ValueFormat,
}

impl ValueWriter<'_> {
    fn append(&mut self, text: fmt::Arguments) {
        // Writing to a `String` cannot fail.
        let _ = self.out.write_fmt(text);
    }

    fn pick(&self, unicode: &'static str, ascii: &'static str) -> &'static str {
        if self.format.is_ascii { ascii } else { unicode }
    }

    fn value(&mut self, value: &Value) {
        let is_plain_number = !matches!(
            value,
            Value::Text { .. } | Value::Pointer { target: Pointee::Symbol(_), .. }
        ) || !matches!(self.format.radix, Some(Radix::Address | Radix::Char));
        if let Some((radix, number)) = self
            .format
            .radix
            .filter(|radix| *radix != Radix::Text && is_plain_number)
            .zip(value.integer())
        {
            return self.in_radix(number, radix);
        }
        match value {
            Value::Integer(number) => push_decimal(self.out, *number),
            Value::Char(number) => self.character(*number),
            Value::Bool(truth) => self.out.push_str(if *truth { "true" } else { "false" }),
            Value::Float { value, is_single } => self.out.push_str(&float_text(*value, *is_single)),
            Value::Enum { name, .. } if name.contains(" | ") => {
                self.append(format_args!("({})", printable(&**name)))
            }
            Value::Enum { name, .. }
            | Value::Nothing(name)
            | Value::Variant { name, payload: None } => self.out.push_str(&printable(&**name)),
            Value::Text { bytes, .. }
                if let Some(
                    Radix::Hex | Radix::Signed | Radix::Unsigned | Radix::Octal | Radix::Binary,
                ) = self.format.radix =>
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
                    writer.member(name, field)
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
            Value::Written { text, .. } => {
                self.out.push_str(&printable(&text.replace('µ', self.pick("µ", "u"))))
            }
            Value::Dynamic { type_name, value } => {
                self.append(format_args!("({}) ", printable(&**type_name)));
                self.value(value);
            }
            Value::Unavailable(why) => {
                let [before, after] = self.format.around_reason;
                self.out.extend([before, "<", &printable(&why.to_string()), ">", after]);
            }
        }
    }

    fn member(&mut self, name: &str, value: &Value) {
        let [before, after] = self.format.around_name;
        self.out.extend([before, &printable(name), after, " = "]);
        self.value(value);
    }

    #[inline]
    fn separated<T>(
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
            Radix::Hex | Radix::Address => self.append(format_args!("{bits:#x}")),
            Radix::Signed => self.append(format_args!("{}", number.as_signed())),
            Radix::Unsigned | Radix::Text => self.append(format_args!("{bits}")),
            Radix::Binary => self.append(format_args!("{bits:b}")),
            Radix::Octal => {
                self.append(format_args!("{}{bits:o}", if bits == 0 { "" } else { "0" }))
            }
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

    fn pointer(&mut self, address: u64, target: &Pointee) {
        self.append(format_args!("{address:#x}"));
        let arrow = self.pick(" → ", " -> ");
        match target {
            Pointee::NotFollowed => {}
            Pointee::Symbol(name) => self.append(format_args!(" <{}>", printable(name))),
            Pointee::Cycle => self.out.extend([arrow, "<cycle>"]),
            Pointee::Value(value) => self.separated(arrow, [&**value], "", Self::value),
        }
    }

    fn ellipsis(&mut self, extent: Extent, before: &str, unit: &str) {
        if let Extent::Cut(length) = extent {
            self.out.extend([before, self.pick("…", "...")]);
            length.iter().for_each(|length| self.append(format_args!(" ({length} {unit})")));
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
                    writer.append(format_args!(" <repeats {} times>", run.len()));
                }
            }
        });
        self.ellipsis(extent, if items.is_empty() { "" } else { ", " }, "in all");
        self.out.push_str(close);
    }
}
