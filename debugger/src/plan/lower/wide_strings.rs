//! Wide strings, and their comparison with each other and with strings in quotes.

use nsdb_commands::Span;
use nsdb_ebpf::plan::Expr;

use super::strings::{StringSource, wide_pattern};
use super::{Lowered, Lowerer, error};
use crate::language::{View, WideText, is_wide_character};
use crate::operand::Operand;

impl Lowerer<'_> {
    pub fn wide_string_of(&mut self, operand: &Operand) -> Option<WideText> {
        let (element, address, capacity) = match (self.view(operand), operand.array()) {
            (Some(View::WideText(text)), _) => return Some(text),
            (Some(View::Same(inner)), _) => return self.wide_string_of(&inner),
            (Some(_), _) => return None,
            (None, Some((element, length))) => {
                let address = operand.address().unwrap_or(Expr::fail("it is not in memory"));
                (element, address, length.filter(|length| *length != Expr::Const(0)))
            }
            (None, None) => (operand.ty.pointee()?, operand.word(), None),
        };
        is_wide_character(&element).then(|| WideText::terminated(element, address, capacity))
    }

    /// Equality by content, if these are two strings and one of them is wide.
    pub(super) fn wide_equality(
        &mut self,
        left: &Operand,
        right: &Operand,
        span: Span,
    ) -> Lowered<Option<Expr>> {
        let (text, other) = match (self.wide_string_of(left), self.wide_string_of(right)) {
            (Some(a), Some(b)) if a.unit_size() == b.unit_size() => {
                let (first, second) = (a.bytes(&mut self.vars), b.bytes(&mut self.vars));
                let is_same = first.equals(&second, &mut self.vars);
                return Ok(Some(match left.ty.is_pointer() && right.ty.is_pointer() {
                    true => {
                        let both = a.address.clone().and(b.address.clone());
                        a.address.equals(b.address).or(both.and(is_same))
                    }
                    false => is_same,
                }));
            }
            (Some(_), Some(_)) => return error(span, "these strings have different encodings"),
            (Some(text), None) => (text, right),
            (None, Some(text)) => (text, left),
            (None, None) => return Ok(None),
        };
        match self.string_of(other, false) {
            Some(StringSource::Known(pattern)) => {
                Ok(Some(text.is(&wide_pattern(&text, &pattern, span)?, &mut self.vars)))
            }
            Some(StringSource::Read(_)) => error(span, "these strings have different encodings"),
            None => Ok(None),
        }
    }
}
