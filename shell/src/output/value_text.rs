//! Values as text, in the style of the place that they go to.

use nsdb_commands::Radix;
use nsdb_debugger::model::Value;
use nsdb_debugger::text::{ValueFormat, printable, push_value};

use super::style::{Color, Style};

pub fn value_text(value: &Value, radix: Option<Radix>, style: &Style) -> String {
    let mut out = String::new();
    ValueWriter::new(&mut out, style, radix).value(value);
    out
}

pub(super) struct ValueWriter<'a> {
    pub out: &'a mut String,
    pub style: &'a Style,
    pub format: ValueFormat,
}

impl<'a> ValueWriter<'a> {
    pub fn new(out: &'a mut String, style: &'a Style, radix: Option<Radix>) -> Self {
        let mut format = ValueFormat::default();
        (format.radix, format.is_ascii) = (radix, !style.is_unicode);
        (format.around_name, format.around_reason) =
            (style.around(Color::NAME), style.around(Color::FAINT));
        ValueWriter { out, style, format }
    }

    pub fn value(&mut self, value: &Value) {
        push_value(self.out, value, &self.format);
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
}
