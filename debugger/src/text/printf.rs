//! C's `printf` conversions, applied to values.

use nsdb_commands::{Conversion, FormatPart};

use super::printable;
use crate::model::{Extent, Integer, Message, NamedValue, Value};

/// The line that a `dprintf` format makes of these values.
pub fn format_message(format: &[FormatPart], values: &[NamedValue]) -> Message {
    let mut message = Message { exact: String::new(), escaped: String::new() };
    let mut values = values.iter();
    for part in format {
        let (text, is_the_targets) = match part {
            FormatPart::Literal(text) => (text.clone(), false),
            FormatPart::Conversion(conversion) => (
                values.next().map(|named| convert(conversion, &named.value)).unwrap_or_default(),
                true,
            ),
        };
        message.escaped.push_str(&if is_the_targets {
            printable(&text)
        } else {
            text.as_str().into()
        });
        message.exact.push_str(&text);
    }
    message
}

fn lossless(bytes: &[u8]) -> String {
    bytes
        .utf8_chunks()
        .map(|chunk| chunk.valid().to_string() + &printable(chunk.invalid()))
        .collect()
}

fn convert(conversion: &Conversion, value: &Value) -> String {
    let has = |flag| conversion.flags.contains(flag);
    let float = match value {
        Value::Float { value, .. } => Some(*value),
        other => other.integer().map(|number| {
            if number.signed { number.bits as i128 as f64 } else { number.bits as f64 }
        }),
    };
    let integer = value.integer().or(float.map(|float| Integer::of(float as i128)));
    let (sign, digits) = match (conversion.letter, value, integer, float) {
        ('s', Value::Text { bytes, extent, .. }, ..) => {
            let shown = &bytes[..bytes.len().min(conversion.precision.unwrap_or(usize::MAX))];
            (
                None,
                lossless(shown)
                    + if *extent != Extent::Whole
                        && conversion.precision.is_none_or(|most| most > shown.len())
                    {
                        "..."
                    } else {
                        ""
                    },
            )
        }
        ('s', Value::Pointer { address: 0, .. }, ..) => (None, "(null)".into()),
        ('c', _, Some(number), _) => (None, lossless(&[number.bits as u8])),
        ('p', _, Some(number), _) => (None, format!("{:#x}", number.unsigned())),
        ('d' | 'i' | 'u' | 'x' | 'X' | 'o', _, Some(number), _) => {
            integer_digits(conversion, number)
        }
        ('f' | 'F' | 'e' | 'E' | 'g' | 'G', _, _, Some(float)) => (
            Some(sign_of(float.is_sign_negative(), conversion)),
            float_digits(conversion, float.abs()),
        ),
        _ => (None, value.to_string()),
    };
    let padding =
        conversion.width.saturating_sub(sign.map_or(0, str::len) + digits.chars().count());
    let is_zero_padded = has('0')
        && sign.is_some()
        && (conversion.precision.is_none() || !"diuxXo".contains(conversion.letter));
    match sign.unwrap_or_default() {
        sign if has('-') => format!("{sign}{digits}{}", " ".repeat(padding)),
        sign if is_zero_padded => format!("{sign}{}{digits}", "0".repeat(padding)),
        sign => format!("{}{sign}{digits}", " ".repeat(padding)),
    }
}

fn sign_of(is_negative: bool, conversion: &Conversion) -> &'static str {
    if is_negative {
        "-"
    } else {
        ["+", " "].into_iter().find(|sign| conversion.flags.contains(sign)).unwrap_or("")
    }
}

/// C would cut a `long` given to `%d` to 32 bits, and show a wrong value. Only `h` narrows here.
fn integer_digits(conversion: &Conversion, number: Integer) -> (Option<&'static str>, String) {
    let size = conversion.bits as u8 / 8;
    let number = Integer { size: if size < 4 { size } else { size.max(number.size) }, ..number };
    let prefix =
        |own| if conversion.flags.contains('#') && number.unsigned() != 0 { own } else { "" };
    let (sign, digits) = match conversion.letter {
        'd' | 'i' => (
            sign_of(number.as_signed() < 0, conversion),
            number.as_signed().unsigned_abs().to_string(),
        ),
        'x' => (prefix("0x"), format!("{:x}", number.unsigned())),
        'X' => (prefix("0X"), format!("{:X}", number.unsigned())),
        'o' => (prefix("0"), format!("{:o}", number.unsigned())),
        _ => ("", number.unsigned().to_string()),
    };
    (Some(sign), format!("{digits:0>width$}", width = conversion.precision.unwrap_or(0)))
}

fn float_digits(conversion: &Conversion, magnitude: f64) -> String {
    let precision = conversion.precision.unwrap_or(6);
    let scientific = |places: usize| {
        let text = format!("{magnitude:.places$e}");
        let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
        (mantissa.to_string(), exponent.parse::<i32>().unwrap_or(0))
    };
    let trimmed = |digits: String| {
        if digits.contains('.') {
            digits.trim_end_matches('0').trim_end_matches('.').to_string()
        } else {
            digits
        }
    };
    let text = match conversion.letter.to_ascii_lowercase() {
        _ if !magnitude.is_finite() => magnitude.to_string().to_lowercase(),
        'f' => format!("{magnitude:.precision$}"),
        'e' => Some(scientific(precision))
            .map(|(mantissa, exponent)| format!("{mantissa}e{exponent:+03}"))
            .unwrap_or_default(),
        _ => match scientific(precision.max(1) - 1) {
            (_, exponent) if (-4..precision.max(1) as i32).contains(&exponent) => trimmed(format!(
                "{magnitude:.*}",
                (precision.max(1) as i32 - 1 - exponent) as usize
            )),
            (mantissa, exponent) => format!("{}e{exponent:+03}", trimmed(mantissa)),
        },
    };
    if conversion.letter.is_ascii_uppercase() { text.to_uppercase() } else { text }
}
