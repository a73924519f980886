//! C's operators, with its promotions and conversions.

use nsdb_commands::{self as syntax, BinaryOp, Dialect, ExprKind, Span, UnaryOp};
use nsdb_dwarf::types::{Kind, Type};
use nsdb_ebpf::plan::{Expr, FloatOp, Op};

use super::access::exclusive;
use super::classes::to_common_base;
use super::{Lowered, Lowerer, error, refuse_function, truth_value};
use crate::language::{Payload, View};
use crate::operand::{Operand, Place};

/// An integer narrower than `int` becomes one.
fn promoted(operand: &Operand) -> Type {
    let size = operand.bit_size.map_or(operand.ty.size.unwrap_or(4), |bits| {
        if bits < 32 { 2 } else { bits.div_ceil(32) * 4 }
    });
    // An enum's constants are `int`s, even where the enum itself is unsigned.
    let is_int = matches!(operand.ty.resolved().kind, Kind::Enum(_))
        && size == 4
        && operand.word().constant().is_some_and(|value| value <= i32::MAX as u64);
    Type::integer(size.max(4), size < 4 || is_int || operand.ty.signedness() == Some(true))
}

fn common_type(left: &Operand, right: &Operand) -> Type {
    let float_size = |operand: &Operand| operand.ty.size.filter(|_| operand.ty.is_float());
    if let Some(size) = float_size(left).max(float_size(right)) {
        return Type::float(size);
    }
    let (left, right) = (promoted(left), promoted(right));
    let rank = |ty: &Type| (ty.size, ty.signedness() == Some(false));
    if rank(&left) >= rank(&right) { left } else { right }
}

fn wrapped(ty: Type, value: Expr) -> Operand {
    Operand::value(ty.clone(), Operand::value(ty, value).word())
}

/// The comparison as one of the plan's, and whether its operands change places.
fn comparison(op: BinaryOp, signed: bool) -> (Op, bool) {
    match op {
        BinaryOp::Equal => (Op::Equal, false),
        BinaryOp::NotEqual => (Op::NotEqual, false),
        BinaryOp::Less | BinaryOp::Greater => (Op::Less { signed }, op == BinaryOp::Greater),
        _ => (Op::LessOrEqual { signed }, op == BinaryOp::GreaterOrEqual),
    }
}

/// A function's name goes with an address or, to make another address, with a constant.
fn check_functions(op: BinaryOp, sides: [(&Operand, &syntax::Expr); 2]) -> Lowered<()> {
    const LOWEST_ADDRESS: i64 = 4096;
    for [(own, expr), (other, _)] in [sides, [sides[1], sides[0]]] {
        let is_word = other.ty.size == Some(8) && other.ty.signedness().is_some();
        let is_fitting = match other.word().constant().filter(|_| other.ty.signedness().is_some()) {
            Some(constant) => !op.is_comparison() || constant as i64 >= LOWEST_ADDRESS,
            None if other.ty.signedness().is_some() => is_word && op != BinaryOp::Add,
            None => true,
        };
        if !is_fitting && matches!(expr.kind, ExprKind::Name(_)) {
            refuse_function(own, expr.span)?;
        }
    }
    Ok(())
}

impl Lowerer<'_> {
    /// An integer, float or pointer. Arrays and functions decay, and wrappers fall away.
    pub fn scalar_of(&mut self, operand: Operand, span: Span) -> Lowered<Operand> {
        let operand = match self.view(&operand) {
            Some(View::Same(inner) | View::Pointer(inner)) => inner,
            _ => operand,
        };
        if let Some(nanoseconds) = crate::language::nanoseconds(&operand) {
            return Ok(Operand::value(Type::integer(8, true), nanoseconds));
        }
        let decayed = |target: &Type| {
            let address = operand.address().unwrap_or_else(|| Expr::fail("it is not in memory"));
            let inner_lengths = operand.inner_lengths.clone();
            Operand { inner_lengths, ..Operand::value(target.pointer_to(), address) }
        };
        match &operand.ty.resolved().kind {
            Kind::Array { element, .. } => Ok(decayed(element)),
            Kind::Function { .. } => Ok(decayed(&operand.ty)),
            Kind::Opaque(why) => error(span, format!("this cannot be computed with: {why}")),
            Kind::Composite(_) | Kind::Complex | Kind::Void => {
                error(span, format!("this is {}, where a number or pointer is needed", operand.ty))
            }
            _ if operand.ty.size.is_some_and(|size| size > 8) => error(
                span,
                format!(
                    "{} is wider than 64 bits: it can be printed, but not computed with",
                    operand.ty
                ),
            ),
            _ => Ok(operand),
        }
    }

    pub fn scalar(&mut self, expr: &syntax::Expr) -> Lowered<Operand> {
        let operand = self.lower(expr)?;
        self.scalar_of(operand, expr.span)
    }

    pub(super) fn integer(&mut self, expr: &syntax::Expr) -> Lowered<Operand> {
        let operand = self.scalar(expr)?;
        if operand.ty.signedness().is_some() {
            Ok(operand)
        } else {
            error(expr.span, format!("this is {}, where an integer is needed", operand.ty))
        }
    }

    /// Non-zero when the expression holds.
    pub fn condition(&mut self, expr: &syntax::Expr) -> Lowered<Expr> {
        // Even in Rust, where `!` of an integer is no condition at all.
        if let ExprKind::Unary(UnaryOp::Not, inner) = &expr.kind {
            return Ok(self.condition(inner)?.equals(0));
        }
        let operand = self.lower(expr)?;
        refuse_function(&operand, expr.span)?;
        if let Some(is_empty) =
            self.is_case(&operand, &|name| matches!(name, "nil" | "nullopt" | "None"))
        {
            return Ok(is_empty.equals(0));
        }
        let operand = self.scalar_of(operand, expr.span)?;
        // Shifting the sign out makes both of a float's zeros false.
        Ok(if operand.ty.is_float() { self.double(&operand).shift_left(1) } else { operand.word() })
    }

    /// Whether a Rust enum, an optional or an interface is in the case whose name is `wanted`.
    pub(super) fn is_case(
        &mut self,
        operand: &Operand,
        wanted: &dyn Fn(&str) -> bool,
    ) -> Option<Expr> {
        let operand = self.through_references(operand.clone());
        let View::Choice(cases) = self.view(&operand)? else { return None };
        let is_wanted = |payload: &Payload| match payload {
            Payload::Variant(name, _) => wanted(name),
            Payload::Nothing(name) => wanted(name),
            _ => false,
        };
        exclusive(cases)
            .into_iter()
            .find(|(_, payload)| is_wanted(payload))
            .map(|(condition, _)| condition)
    }

    pub(super) fn unary(&mut self, op: UnaryOp, expr: &syntax::Expr) -> Lowered<Operand> {
        if op == UnaryOp::Not {
            return Ok(truth_value(self.condition(expr)?.equals(0)));
        }
        let operand = self.scalar(expr)?;
        let sign_bit = 1 << (operand.ty.size.unwrap_or(8).clamp(1, 8) * 8 - 1);
        Ok(match (op, operand.ty.is_float()) {
            (UnaryOp::Plus, true) => operand,
            (UnaryOp::Negate, true) => {
                Operand::value(operand.ty.clone(), operand.word().binary(Op::Xor, sign_bit))
            }
            _ if operand.ty.signedness().is_none() => {
                return error(
                    expr.span,
                    format!("this is {}, where an integer is needed", operand.ty),
                );
            }
            (UnaryOp::Negate, _) => wrapped(promoted(&operand), operand.word().negated()),
            (UnaryOp::Complement, _) => {
                wrapped(promoted(&operand), operand.word().binary(Op::Xor, u64::MAX))
            }
            _ => wrapped(promoted(&operand), operand.word()),
        })
    }

    pub(super) fn binary(
        &mut self,
        op: BinaryOp,
        left: &syntax::Expr,
        right: &syntax::Expr,
    ) -> Lowered<Operand> {
        let span = left.span.to(right.span);
        if matches!(op, BinaryOp::And | BinaryOp::Or) {
            let (left, right) = (self.condition(left)?, self.condition(right)?.differs(0));
            return Ok(truth_value(if op == BinaryOp::And {
                left.and(right)
            } else {
                left.or(right)
            }));
        }
        if matches!(op, BinaryOp::Equal | BinaryOp::NotEqual) {
            let is_pattern = matches!(&left.kind, ExprKind::Call(name, _) if name.text.rsplit("::").next().is_some_and(|own| own.starts_with(char::is_uppercase)))
                || matches!(&left.kind, ExprKind::Name(name) if name == "None");
            let (left, right) = if is_pattern && self.dialect_of(right) == Dialect::Rust {
                (right, left)
            } else {
                (left, right)
            };
            let first = self.lower(left)?;
            let is_equal = self.is_equal_to(first, Some(left), right)?;
            return Ok(truth_value(if op == BinaryOp::Equal {
                is_equal
            } else {
                is_equal.equals(0)
            }));
        }
        if op.is_comparison()
            && [left, right].iter().any(|side| matches!(side.kind, ExprKind::Text(_)))
        {
            return error(
                span,
                "strings compare with `==` and `!=` only; see also `startswith` and `contains`",
            );
        }
        let mut first = self.lower(left)?;
        // Only C fixes a literal's width before it is shifted.
        if op == BinaryOp::ShiftLeft
            && matches!(left.kind, ExprKind::Integer(_))
            && matches!(self.dialect_of(right), Dialect::Go | Dialect::Rust)
        {
            first =
                Operand::value(Type::integer(8, first.ty.signedness() == Some(true)), first.word());
        }
        let second = self.beside(&first, right)?;
        check_functions(op, [(&first, left), (&second, right)])?;
        let (first, second) =
            (self.scalar_of(first, left.span)?, self.scalar_of(second, right.span)?);
        self.operate(op, first, second, span)
    }

    /// 1 if `first`, which was written as `left` if at all, equals `right`, and 0 if not.
    pub(super) fn is_equal_to(
        &mut self,
        first: Operand,
        left: Option<&syntax::Expr>,
        right: &syntax::Expr,
    ) -> Lowered<Expr> {
        let case = match &right.kind {
            ExprKind::Name(name) => {
                self.is_case(&first, &|own| name.rsplit("::").next() == Some(own))
            }
            _ => self.is_variant(&first, right)?,
        };
        if let Some(condition) = case {
            return Ok(condition.differs(0));
        }
        let (second, left) = (self.beside(&first, right)?, left.unwrap_or(right));
        check_functions(BinaryOp::Equal, [(&first, left), (&second, right)])?;
        let span = if left.span.start < right.span.start {
            left.span.to(right.span)
        } else {
            right.span.to(left.span)
        };
        self.equality(first, second, span)
    }

    /// Beside an enum, a name is that of its own constant before any other global's.
    fn beside(&mut self, other: &Operand, expr: &syntax::Expr) -> Lowered<Operand> {
        let scope = self.entry.as_ref().map_or(self.scope, |entry| entry.scope);
        if let (Kind::Enum(own), ExprKind::Name(name)) = (&other.ty.resolved().kind, &expr.kind)
            && let Some((_, value)) = own.members.iter().find(|(constant, _)| constant == name)
            && scope.local(name).is_none()
        {
            return Ok(Operand::value(other.ty.clone(), *value));
        }
        self.lower(expr)
    }

    /// 1 if the operands are equal, and 0 if not.
    pub(super) fn equality(&mut self, left: Operand, right: Operand, span: Span) -> Lowered<Expr> {
        if let Some(is_equal) = self.interface_equality(&left, &right, span)? {
            return Ok(is_equal);
        } else if let Some(is_equal) = self.text_equality(&left, &right, span)? {
            return Ok(is_equal);
        }
        // Go compares a slice with nil.
        let left = match (self.view(&left), right.ty.is_pointer()) {
            (Some(View::Slice { address, .. }), true) => Operand::value(right.ty.clone(), address),
            _ => left,
        };
        let (left, right) = (self.scalar_of(left, span)?, self.scalar_of(right, span)?);
        Ok(self.operate(BinaryOp::Equal, left, right, span)?.word())
    }

    fn operate(
        &mut self,
        op: BinaryOp,
        left: Operand,
        right: Operand,
        span: Span,
    ) -> Lowered<Operand> {
        if left.ty.is_pointer() || right.ty.is_pointer() {
            return self.operate_on_pointer(op, left, right, span);
        }
        let is_shift = matches!(op, BinaryOp::ShiftLeft | BinaryOp::ShiftRight);
        let ty = if is_shift && !left.ty.is_float() && !right.ty.is_float() {
            promoted(&left)
        } else {
            common_type(&left, &right)
        };
        let signed = ty.signedness() == Some(true);
        let (a, b) = (self.convert(&left, &ty), self.convert(&right, &ty));
        if op.is_comparison() {
            let (op, is_swapped) = comparison(op, signed);
            let (a, b) = if is_swapped { (b, a) } else { (a, b) };
            return Ok(truth_value(match ty.is_float() {
                true => {
                    let (a, b) = (self.double(&a), self.double(&b));
                    a.compare_floats(op, b, &mut self.vars)
                }
                false => a.word().binary(op, b.word()),
            }));
        }
        let (op, float_op) = match op {
            BinaryOp::Add => (Op::Add, Some(FloatOp::Add)),
            BinaryOp::Subtract => (Op::Subtract, Some(FloatOp::Subtract)),
            BinaryOp::Multiply => (Op::Multiply, Some(FloatOp::Multiply)),
            BinaryOp::Divide => (Op::Divide { signed }, Some(FloatOp::Divide)),
            BinaryOp::Remainder => (Op::Remainder { signed }, None),
            BinaryOp::BitAnd => (Op::And, None),
            BinaryOp::BitOr => (Op::Or, None),
            BinaryOp::BitXor => (Op::Xor, None),
            BinaryOp::ShiftLeft => (Op::ShiftLeft, None),
            _ => (Op::ShiftRight { signed }, None),
        };
        match float_op {
            Some(float_op) if ty.is_float() => {
                let (a, b) = (self.double(&a), self.double(&b));
                Ok(self.convert(&Operand::value(Type::float(8), a.float(float_op, b)), &ty))
            }
            None if ty.is_float() => error(span, "this operator needs integers"),
            // C leaves a count beyond the width undefined; the processor wraps it.
            _ if is_shift => Ok(wrapped(
                ty.clone(),
                a.word().binary(op, right.word().mask(ty.size.unwrap_or(8) * 8 - 1)),
            )),
            _ => Ok(wrapped(ty, a.word().binary(op, b.word()))),
        }
    }

    fn operate_on_pointer(
        &mut self,
        op: BinaryOp,
        left: Operand,
        right: Operand,
        span: Span,
    ) -> Lowered<Operand> {
        let [left, right] = to_common_base(left, right, span)?;
        let stride = || match left.target() {
            Some(target) if target.array().is_some() || target.ty.composite().is_some() => {
                let unknown = || format!("the size of {} is not known", target.ty);
                target.size().map_or_else(|| error(span, unknown()), Ok)
            }
            // As in GNU C, a pointer to void or to a function moves by bytes.
            target => Ok(target.and_then(|target| target.ty.size).unwrap_or(1).max(1).into()),
        };
        let moved = |address| Operand { place: Place::Value(address), ..left.clone() };
        Ok(match (op, left.ty.is_pointer(), right.ty.is_pointer()) {
            _ if left.ty.is_float() || right.ty.is_float() => {
                return error(span, "a pointer and a float cannot be combined");
            }
            _ if op.is_comparison() => match comparison(op, false) {
                (op, true) => truth_value(right.word().binary(op, left.word())),
                (op, false) => truth_value(left.word().binary(op, right.word())),
            },
            (BinaryOp::Add, true, false) => moved(left.word().plus(right.word().times(stride()?))),
            (BinaryOp::Add, false, true) => return self.operate_on_pointer(op, right, left, span),
            (BinaryOp::Subtract, true, false) => {
                moved(left.word().minus(right.word().times(stride()?)))
            }
            (BinaryOp::Subtract, true, true) => Operand::value(
                Type::integer(8, true),
                left.word().minus(right.word()).binary(Op::Divide { signed: true }, stride()?),
            ),
            _ => {
                return error(
                    span,
                    "this operator does not apply to a pointer; cast it first, as in `(unsigned long)p`",
                );
            }
        })
    }

    pub(super) fn conditional(
        &mut self,
        condition: &syntax::Expr,
        then: &syntax::Expr,
        otherwise: &syntax::Expr,
    ) -> Lowered<Operand> {
        let span = then.span.to(otherwise.span);
        if [then, otherwise].iter().any(|branch| matches!(branch.kind, ExprKind::Text(_))) {
            return error(
                span,
                "`?:` cannot choose a string literal, which is not in the target's memory",
            );
        }
        let (condition, then, otherwise) =
            (self.condition(condition)?, self.scalar(then)?, self.scalar(otherwise)?);
        let [then, otherwise] = to_common_base(then, otherwise, span)?;
        let is_enum = |operand: &Operand| matches!(operand.ty.resolved().kind, Kind::Enum(_));
        let ty = match [&then, &otherwise].into_iter().find(|branch| branch.ty.is_pointer()) {
            Some(pointer) => pointer.ty.clone(),
            None if is_enum(&then) && then.ty.resolved().name == otherwise.ty.resolved().name => {
                then.ty.clone()
            }
            None => common_type(&then, &otherwise),
        };
        let (then, otherwise) = (self.convert(&then, &ty), self.convert(&otherwise, &ty));
        Ok(Operand::value(ty, condition.select(then.word(), otherwise.word())))
    }
}
