//! How to read one value.

use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use nsdb_ebpf::plan::{Expr, Node, Stmt, Text, Var};

use super::Scalar;
use crate::language::WideText;
use crate::model::{ListKind, Value};

#[derive(Clone, Debug)]
pub enum ReadPlan {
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
    /// `variables` are for its capture.
    WideText {
        text: WideText,
        limit: u32,
        variables: [Var; 3],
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
        fields: Vec<(Arc<str>, ReadPlan)>,
    },
    Items(ListKind, Vec<ReadPlan>),
    /// The characters of an array that is not in one place in memory, as the `Text` that they are.
    Characters {
        items: Vec<ReadPlan>,
        trims_zeros: bool,
    },
    /// For each of `count` items, up to `limit`: `step` runs, and then `item` is read.
    Sequence {
        kind: ListKind,
        count: Expr,
        limit: u32,
        index: Var,
        step: Vec<Stmt>,
        item: Box<ReadPlan>,
    },
    /// The first case whose condition holds.
    Choice(Vec<(Expr, ReadPlan)>),
    Variant {
        name: Arc<str>,
        payload: Option<Box<ReadPlan>>,
    },
    Dynamic {
        type_name: Arc<str>,
        value: Box<ReadPlan>,
    },
    /// `raw` is what programs are given instead of the text.
    Written {
        words: Vec<Expr>,
        write: fn(&[u64]) -> Option<String>,
        raw: Option<Box<ReadPlan>>,
        is_covered: bool,
    },
    /// Planned only when it is decoded, and `key` is known. `capture` guesses at what that will read.
    Late {
        key: Expr,
        capture: Vec<Stmt>,
        planner: LatePlanner,
        otherwise: Box<ReadPlan>,
    },
    /// Statements that set variables, or capture in one piece what `inner` reads.
    Prepared(Vec<Stmt>, Box<ReadPlan>),
}

/// Gives the name of the type that a key stands for, and how to read it.
#[derive(Clone)]
pub struct LatePlanner(pub Rc<dyn Fn(u64) -> LatePlan>);
pub type LatePlan = Option<Rc<(Arc<str>, ReadPlan)>>;

impl fmt::Debug for LatePlanner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("LatePlanner")
    }
}

#[derive(Clone, Debug)]
pub enum PointerTarget {
    None,
    Code,
    /// Shown as the string itself.
    Text(Box<ReadPlan>),
    /// The name of its type tells a cycle from an object's first member.
    Object(Arc<str>, Box<ReadPlan>),
}

impl ReadPlan {
    /// Visits everything that decoding evaluates.
    pub fn visit(&self, visitor: &mut dyn FnMut(Node)) {
        let (exprs, statements, read_plans): (Vec<&Expr>, &[Stmt], Vec<&ReadPlan>) = match self {
            ReadPlan::Constant(_) => return,
            ReadPlan::Scalar { low, high, .. } => {
                ([low].into_iter().chain(high).collect(), &[], vec![])
            }
            ReadPlan::Text { text, .. } => (text.operands(), &[], vec![]),
            ReadPlan::WideText { text, .. } => {
                ([&text.address].into_iter().chain(&text.count).collect(), &[], vec![])
            }
            ReadPlan::Pointer {
                address,
                target: PointerTarget::Text(inner) | PointerTarget::Object(_, inner),
                ..
            } => (vec![address], &[], vec![inner]),
            ReadPlan::Pointer { address, .. } => (vec![address], &[], vec![]),
            ReadPlan::Record { fields, .. } => {
                (vec![], &[], fields.iter().map(|(_, field)| field).collect())
            }
            ReadPlan::Items(_, items) | ReadPlan::Characters { items, .. } => {
                (vec![], &[], items.iter().collect())
            }
            ReadPlan::Sequence { count, step, item, .. } => (vec![count], step, vec![item]),
            ReadPlan::Choice(cases) => (
                cases.iter().map(|case| &case.0).collect(),
                &[],
                cases.iter().map(|case| &case.1).collect(),
            ),
            ReadPlan::Variant { payload, .. } => {
                (vec![], &[], payload.as_deref().into_iter().collect())
            }
            ReadPlan::Dynamic { value, .. } => (vec![], &[], vec![value]),
            ReadPlan::Written { words, raw, .. } => {
                (words.iter().collect(), &[], raw.as_deref().into_iter().collect())
            }
            ReadPlan::Late { key, capture, otherwise, .. } => (vec![key], capture, vec![otherwise]),
            ReadPlan::Prepared(statements, inner) => (vec![], statements, vec![inner]),
        };
        exprs.into_iter().for_each(|expr| expr.visit(visitor));
        statements.iter().for_each(|statement| statement.visit(visitor));
        read_plans.into_iter().for_each(|read_plan| read_plan.visit(visitor));
    }

    pub fn after(self, statements: Vec<Stmt>) -> ReadPlan {
        ReadPlan::Prepared(statements, self.into())
    }
}
