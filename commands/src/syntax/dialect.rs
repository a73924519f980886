//! Where Go and Rust read an expression differently from C.
//!
//! An expression is parsed before it is known what code it is about, so the parser accepts the
//! syntax of every language, with C's precedence, and the operators are grouped again later.

use super::{BinaryOp, Expr, ExprKind};

/// The language that an expression is read in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    C,
    Cpp,
    Rust,
    Go,
}

/// `x.(T)` is a call of this with `x` and the text `T`. No function can have the name.
pub const TYPE_ASSERTION: &str = ".()";
/// `s[low:high]` is a call of this with `s`, `low` and, if it was given, `high`.
pub const SLICING: &str = "[:]";

impl Dialect {
    pub(crate) fn precedence(self, op: BinaryOp) -> u8 {
        use BinaryOp::*;
        match (self, op) {
            (_, Or) => 1,
            (_, And) => 2,
            (Dialect::Go | Dialect::Rust, _) if op.is_comparison() => 3,
            (Dialect::Go, BitOr | BitXor) => 10,
            (Dialect::Go, BitAnd | ShiftLeft | ShiftRight) => 11,
            (Dialect::Rust, BitOr) => 4,
            (Dialect::Rust, BitXor) => 5,
            (Dialect::Rust, BitAnd) => 6,
            (_, BitOr) => 3,
            (_, BitXor) => 4,
            (_, BitAnd) => 5,
            (_, Equal | NotEqual) => 6,
            (_, Less | LessOrEqual | Greater | GreaterOrEqual) => 7,
            (_, ShiftLeft | ShiftRight) => 8,
            (_, Add | Subtract) => 10,
            (_, Multiply | Divide | Remainder) => 11,
        }
    }
}

/// Operands in the order written, and the operators between them.
#[derive(Default)]
struct Chain<'a> {
    operands: Vec<&'a Expr>,
    operators: Vec<BinaryOp>,
}

impl<'a> Chain<'a> {
    fn add(&mut self, expr: &'a Expr, is_root: bool) {
        match &expr.kind {
            // Parentheses leave no node, but they are part of a span.
            ExprKind::Binary(op, left, right)
                if left.span.end < right.span.start
                    && (is_root || expr.span == left.span.to(right.span)) =>
            {
                self.add(left, false);
                self.operators.push(*op);
                self.add(right, false);
            }
            _ => self.operands.push(expr),
        }
    }
}

fn grouped(operands: &[&Expr], operators: &[BinaryOp], dialect: Dialect) -> Expr {
    let loosest = operators.iter().enumerate().rev().min_by_key(|(_, op)| dialect.precedence(**op));
    let Some((at, op)) = loosest else { return operands[0].clone() };
    let left = grouped(&operands[..=at], &operators[..at], dialect);
    let right = grouped(&operands[at + 1..], &operators[at + 1..], dialect);
    Expr { span: left.span.to(right.span), kind: ExprKind::Binary(*op, left.into(), right.into()) }
}

impl Expr {
    /// The expression with its outermost run of operators grouped as `dialect` groups them, if
    /// that is another way.
    pub fn regrouped(&self, dialect: Dialect) -> Option<Expr> {
        let mut chain = Chain::default();
        chain.add(self, true);
        let is_the_same_everywhere = |op: &BinaryOp| {
            use BinaryOp::*;
            matches!(op, Or | And | Add | Subtract | Multiply | Divide | Remainder)
        };
        if chain.operators.len() < 2 || chain.operators.iter().all(is_the_same_everywhere) {
            return None;
        }
        let kind = grouped(&chain.operands, &chain.operators, dialect).kind;
        (kind != self.kind).then_some(Expr { kind, span: self.span })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(expr: &Expr, dialect: Dialect) -> String {
        let expr = expr.regrouped(dialect).unwrap_or(expr.clone());
        assert_eq!(expr.regrouped(dialect), None);
        match &expr.kind {
            ExprKind::Binary(_, a, b) => format!("({} {})", shape(a, dialect), shape(b, dialect)),
            ExprKind::Name(name) => name.clone(),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn each_language_groups_in_its_own_way() {
        for (text, c, rust, go) in [
            ("a&b != c", "(a (b c))", "((a b) c)", "((a b) c)"),
            ("a & (b != c)", "(a (b c))", "(a (b c))", "(a (b c))"),
            ("(a) & (b) != (c)", "(a (b c))", "((a b) c)", "((a b) c)"),
            ("a << b + c", "(a (b c))", "(a (b c))", "((a b) c)"),
            ("a + b & c", "((a b) c)", "((a b) c)", "(a (b c))"),
            ("a | b ^ c", "(a (b c))", "(a (b c))", "((a b) c)"),
            ("a - b - c | d", "(((a b) c) d)", "(((a b) c) d)", "(((a b) c) d)"),
            ("a && (b | c == d)", "(a (b (c d)))", "(a ((b c) d))", "(a ((b c) d))"),
        ] {
            let expr = crate::parse_expression(text, &|_| false).unwrap().expr;
            let shapes = [Dialect::C, Dialect::Rust, Dialect::Go].map(|own| shape(&expr, own));
            assert_eq!(shapes, [c, rust, go], "{text}");
        }
    }
}
