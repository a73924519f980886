//! How to read one value.

use std::sync::Arc;

use nsdb_ebpf::plan::{Expr, Node, Stmt, Text, Var};

use super::{ListKind, Scalar, Value};

#[derive(Clone, Debug)]
pub enum Shape {
    Constant(Value),
    /// `is_covered` says that an enclosing `Prepared` has captured its bytes.
    Scalar {
        scalar: Scalar,
        low: Expr,
        high: Option<Expr>,
        is_covered: bool,
    },
    /// With `trims_zeros`, the zero bytes at its end are padding.
    Text {
        text: Text,
        limit: u32,
        trims_zeros: bool,
        results: (Var, Var),
    },
    /// `target` finds the address in `var`.
    Pointer {
        address: Expr,
        var: Var,
        target: PointerTarget,
        is_covered: bool,
    },
    Record {
        name: Option<Arc<str>>,
        fields: Vec<(Arc<str>, Shape)>,
    },
    Items(ListKind, Vec<Shape>),
    /// For each of `count` items, up to `limit`: `step` runs, and then `item` is read.
    Sequence {
        kind: ListKind,
        count: Expr,
        limit: u32,
        index: Var,
        step: Vec<Stmt>,
        item: Box<Shape>,
    },
    /// The first case whose condition holds.
    Choice(Vec<(Expr, Shape)>),
    Variant {
        name: Arc<str>,
        payload: Option<Box<Shape>>,
    },
    Dynamic {
        type_name: Arc<str>,
        value: Box<Shape>,
    },
    /// Statements that set variables, or capture in one piece what `inner` reads.
    Prepared(Vec<Stmt>, Box<Shape>),
}

#[derive(Clone, Debug)]
pub enum PointerTarget {
    None,
    Code,
    /// Shown as the string itself.
    Text(Box<Shape>),
    /// The name of its type tells a cycle from an object's first member.
    Object(Arc<str>, Box<Shape>),
}

impl Shape {
    /// Visits everything that decoding evaluates.
    pub fn visit(&self, visitor: &mut dyn FnMut(Node)) {
        let (exprs, statements, shapes): (Vec<&Expr>, &[Stmt], Vec<&Shape>) = match self {
            Shape::Constant(_) => return,
            Shape::Scalar { low, high, .. } => {
                ([low].into_iter().chain(high).collect(), &[], vec![])
            }
            Shape::Text { text, .. } => (text.operands(), &[], vec![]),
            Shape::Pointer {
                address,
                target: PointerTarget::Text(inner) | PointerTarget::Object(_, inner),
                ..
            } => (vec![address], &[], vec![inner]),
            Shape::Pointer { address, .. } => (vec![address], &[], vec![]),
            Shape::Record { fields, .. } => {
                (vec![], &[], fields.iter().map(|(_, field)| field).collect())
            }
            Shape::Items(_, items) => (vec![], &[], items.iter().collect()),
            Shape::Sequence { count, step, item, .. } => (vec![count], step, vec![item]),
            Shape::Choice(cases) => (
                cases.iter().map(|case| &case.0).collect(),
                &[],
                cases.iter().map(|case| &case.1).collect(),
            ),
            Shape::Variant { payload, .. } => {
                (vec![], &[], payload.as_deref().into_iter().collect())
            }
            Shape::Dynamic { value, .. } => (vec![], &[], vec![value]),
            Shape::Prepared(statements, inner) => (vec![], statements, vec![inner]),
        };
        exprs.into_iter().for_each(|expr| expr.visit(visitor));
        statements.iter().for_each(|statement| statement.visit(visitor));
        shapes.into_iter().for_each(|shape| shape.visit(visitor));
    }

    pub fn after(self, statements: Vec<Stmt>) -> Shape {
        Shape::Prepared(statements, self.into())
    }
}
