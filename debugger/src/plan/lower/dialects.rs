//! What Go and Rust add to C's expressions, or mean differently.

use nsdb_commands::{
    self as syntax, BinaryOp, Dialect, ExprKind, SLICING, TYPE_ASSERTION, UnaryOp, Word,
};
use nsdb_dwarf::types::{Kind, Language, Type};
use nsdb_ebpf::plan::{Expr, Op, Text};

use super::access::exclusive;
use super::{Lowered, Lowerer, StringSource, error, truth_value};
use crate::language::{Payload, View};
use crate::operand::{Operand, Place};

const CASE_TESTS: [(&str, &str); 4] =
    [("is_some", "Some"), ("is_none", "None"), ("is_ok", "Ok"), ("is_err", "Err")];

/// Whether it is a truth value, which is an `int` here as it is in C.
fn is_logical(expr: &syntax::Expr) -> bool {
    match &expr.kind {
        ExprKind::Binary(BinaryOp::BitAnd | BinaryOp::BitOr | BinaryOp::BitXor, left, right) => {
            is_logical(left) || is_logical(right)
        }
        ExprKind::Binary(op, ..) => {
            op.is_comparison() || matches!(op, BinaryOp::And | BinaryOp::Or)
        }
        ExprKind::Unary(UnaryOp::Not, inner) => is_logical(inner),
        ExprKind::Call(name, _) => {
            name.text.starts_with("is_") || ["startswith", "contains"].contains(&&*name.text)
        }
        _ => false,
    }
}

impl Lowerer<'_> {
    /// Has expressions read in this language, whatever that of the code.
    pub fn speak(&mut self, dialect: Option<Dialect>) {
        self.dialect = dialect;
        self.entry.iter_mut().for_each(|entry| entry.speak(dialect));
    }

    /// Where there is no code, as among the globals, the first variable tells the language.
    pub(super) fn dialect_of(&self, expr: &syntax::Expr) -> Dialect {
        let language = || self.scope.globals.language().or_else(|| self.language_of_names(expr));
        self.dialect.unwrap_or_else(|| match language() {
            Some(Language::Go) => Dialect::Go,
            Some(Language::Rust) => Dialect::Rust,
            _ => Dialect::C,
        })
    }

    fn language_of_names(&self, expr: &syntax::Expr) -> Option<Language> {
        let of_name = |name: &str| {
            let operand =
                self.scope.local(name).or_else(|| self.scope.globals.value(name).ok()?)?;
            Some(operand.ty.resolved().language)
        };
        match &expr.kind {
            ExprKind::Name(name) => of_name(name),
            ExprKind::Member(object, member)
                if let ExprKind::Name(package) = &object.kind
                    && let Some(language) = of_name(&format!("{package}.{}", member.text)) =>
            {
                Some(language)
            }
            _ => expr.operands().into_iter().find_map(|operand| self.language_of_names(operand)),
        }
    }

    pub(super) fn regrouped(&self, expr: &syntax::Expr) -> Option<syntax::Expr> {
        // Finding the language can mean a search for a name.
        expr.regrouped(Dialect::Go).or_else(|| expr.regrouped(Dialect::Rust))?;
        expr.regrouped(self.dialect_of(expr))
    }

    /// Rust's `!` of an integer.
    pub(super) fn bitwise_not(&mut self, expr: &syntax::Expr) -> Lowered<Option<Operand>> {
        if is_logical(expr) || self.dialect_of(expr) != Dialect::Rust {
            return Ok(None);
        }
        let operand = self.lower(expr)?;
        let is_computed_truth =
            matches!(expr.kind, ExprKind::Unary(UnaryOp::Not, _) | ExprKind::Binary(..))
                && self.has_booleans(expr);
        Ok((matches!(operand.ty.resolved().kind, Kind::Integer { .. }) && !is_computed_truth).then(
            || {
                let flipped =
                    Operand::value(operand.ty.clone(), operand.word().binary(Op::Xor, u64::MAX));
                Operand::value(operand.ty.clone(), flipped.word())
            },
        ))
    }

    /// Whether `!`, `&`, `|` and `^` are applied here to booleans, which makes them `int`s.
    fn has_booleans(&mut self, expr: &syntax::Expr) -> bool {
        match &expr.kind {
            ExprKind::Unary(UnaryOp::Not, inner)
            | ExprKind::Binary(BinaryOp::BitAnd | BinaryOp::BitOr | BinaryOp::BitXor, inner, _) => {
                self.has_booleans(inner)
            }
            _ => self.lower(expr).is_ok_and(|own| matches!(own.ty.resolved().kind, Kind::Bool)),
        }
    }

    /// `None` if the name is none of those that the dialects add.
    pub(super) fn dialect_call(
        &mut self,
        name: &Word,
        arguments: &[syntax::Expr],
    ) -> Lowered<Option<Operand>> {
        Ok(Some(match (name.text.as_str(), arguments) {
            (TYPE_ASSERTION, [subject, syntax::Expr { kind: ExprKind::Text(ty), .. }]) => {
                self.assertion(subject, &String::from_utf8_lossy(ty), name.span)?
            }
            (SLICING, [subject, low, high @ ..]) => self.slicing(subject, low, high.first())?,
            ("is_empty", [subject]) => truth_value(self.length(subject)?.equals(0)),
            ("cap", [subject]) => Operand::value(Type::integer(8, true), self.capacity(subject)?),
            (test, [subject])
                if let Some((_, case)) = CASE_TESTS.iter().find(|own| own.0 == test) =>
            {
                let operand = self.lower(subject)?;
                match self.is_case(&operand, &|own| own == *case) {
                    Some(holds) => truth_value(holds.differs(0)),
                    None => {
                        return error(
                            subject.span,
                            format!("this is {}, which is never `{case}`", operand.ty),
                        );
                    }
                }
            }
            ("string", [subject]) => {
                match self.lower(subject).map(|own| self.string_of(&own, true))? {
                    Some(StringSource::Read(text)) => Operand::text(text),
                    _ => return error(subject.span, "`string(…)` takes a slice of bytes"),
                }
            }
            (own, [subject])
                if let Some(ty) = go_number(own)
                    && self.dialect_of(subject) == Dialect::Go =>
            {
                let number = self.scalar(subject)?;
                self.convert(&number, &ty)
            }
            _ => return Ok(None),
        }))
    }

    fn capacity(&mut self, subject: &syntax::Expr) -> Lowered<Expr> {
        let operand = self.lower(subject)?;
        let operand = self.through_references(operand);
        match (self.view(&operand), operand.member("cap")) {
            (Some(View::Channel(channel)), _) => Ok(channel.header.and(channel.capacity)),
            (Some(View::Slice { .. }), Some(capacity)) => Ok(capacity.word()),
            _ => error(
                subject.span,
                format!("this is {}; `cap` takes a Go slice or channel", operand.ty),
            ),
        }
    }

    fn slicing(
        &mut self,
        subject: &syntax::Expr,
        low: &syntax::Expr,
        high: Option<&syntax::Expr>,
    ) -> Lowered<Operand> {
        let operand = self.lower(subject)?;
        let operand = self.through_references(operand);
        let (element, start, count) = match (
            self.view(&operand),
            operand.array(),
            operand.address(),
        ) {
            (Some(View::Slice { element, address, count }), ..) => (Some(element), address, count),
            (Some(View::Text(Text::Counted { address, length })), ..) => (None, address, length),
            (None, Some((element, Some(count))), Some(address)) => (Some(element), address, count),
            _ => {
                let message = format!(
                    "this is {}, which cannot be sliced; `p[0]@n` takes n elements at a pointer",
                    operand.ty
                );
                return error(subject.span, message);
            }
        };
        let Some(size) = element.as_ref().map_or(Some(1), |own| own.size) else {
            return error(subject.span, "the size of its elements is not known");
        };
        let low = self.integer(low)?.word();
        let high =
            high.map_or(Ok(count.clone()), |high| self.integer(high).map(|own| own.word()))?;
        let is_outside = high.clone().below(low.clone()).or(count.below(high.clone()));
        let length =
            is_outside.select(Expr::fail("the bounds are out of range"), high.minus(low.clone()));
        let address = start.plus(low.times(size));
        Ok(match element {
            Some(element) => Operand {
                length: Some(length),
                ..Operand::new(element.array_of(None), Place::Memory(address))
            },
            None => Operand::text(Text::Counted { address, length }),
        })
    }

    /// Whether a Rust enum is the variant that `pattern` writes out, as `Some(3)` does.
    pub(super) fn is_variant(
        &mut self,
        operand: &Operand,
        pattern: &syntax::Expr,
    ) -> Lowered<Option<Expr>> {
        let ExprKind::Call(name, arguments) = &pattern.kind else { return Ok(None) };
        let operand = self.through_references(operand.clone());
        let Some(View::Choice(cases)) = self.view(&operand) else { return Ok(None) };
        let named = |(condition, payload)| match payload {
            Payload::Variant(own, fields) if name.text.rsplit("::").next() == Some(&own) => {
                Some((condition, fields))
            }
            _ => None,
        };
        let Some((mut holds, fields)) = exclusive(cases).into_iter().find_map(named) else {
            return Ok(None);
        };
        if fields.members().len() != arguments.len() {
            return error(
                pattern.span,
                format!("the number of fields in `{}` is {}", name.text, fields.members().len()),
            );
        }
        for (member, argument) in fields.members().iter().zip(arguments) {
            if !matches!(&argument.kind, ExprKind::Name(name) if name == "_") {
                holds = holds.and(self.is_equal_to(fields.part(member), None, argument)?);
            }
        }
        Ok(Some(holds.differs(0)))
    }
}

fn go_number(name: &str) -> Option<Type> {
    let name = match name {
        "byte" => "uint8",
        "rune" => "int32",
        other => other,
    };
    let digits = name.trim_start_matches(char::is_alphabetic);
    let size = match (name, digits) {
        ("int" | "uint" | "uintptr", _) => 8,
        (_, "8" | "16" | "32" | "64") => digits.parse::<u64>().ok()? / 8,
        _ => return None,
    };
    match &name[..name.len() - digits.len()] {
        "int" => Some(Type::integer(size, true)),
        "uint" | "uintptr" => Some(Type::integer(size, false)),
        "float" if size >= 4 => Some(Type::float(size)),
        _ => None,
    }
}
