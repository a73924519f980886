//! The statements that make a hit hold everything that a read plan will read.

use nsdb_ebpf::plan::{Builtin, Expr, Stmt};

use super::ReadPlan;
use super::read_plan::PointerTarget;

/// Evaluates an expression only for what it leaves in the record.
fn touch(expr: &Expr) -> Option<Stmt> {
    let reads = expr.any(&|part| {
        matches!(
            part,
            Expr::Load { .. }
                | Expr::Block(..)
                | Expr::Builtin(Builtin::ThreadPointer | Builtin::Task)
        )
    });
    reads.then(|| Stmt::when(expr.clone(), Vec::new()))
}

fn attempt(statements: Vec<Stmt>) -> Vec<Stmt> {
    if statements.is_empty() { statements } else { vec![Stmt::Try(statements)] }
}

impl ReadPlan {
    /// They never fail: one unreadable field does not cost the others.
    pub fn capture(&self) -> Vec<Stmt> {
        attempt(match self {
            ReadPlan::Constant(_)
            | ReadPlan::Scalar { is_covered: true, .. }
            | ReadPlan::Variant { payload: None, .. } => Vec::new(),
            ReadPlan::Scalar { low, high, .. } => {
                [low].into_iter().chain(high).filter_map(touch).collect()
            }
            ReadPlan::Text { text, limit, results, .. } => {
                vec![Stmt::ReadText {
                    text: text.clone(),
                    limit: limit + 1,
                    start: results.0,
                    length: results.1,
                }]
            }
            ReadPlan::Pointer { address, var, target, is_covered } => match target {
                PointerTarget::Text(inner) | PointerTarget::Object(_, inner) => {
                    vec![var.set(address.clone()), Stmt::when(var.get(), inner.capture())]
                }
                _ => touch(address).filter(|_| !is_covered).into_iter().collect(),
            },
            ReadPlan::Record { fields, .. } => {
                return fields.iter().flat_map(|(_, field)| field.capture()).collect();
            }
            ReadPlan::Items(_, items) => return items.iter().flat_map(ReadPlan::capture).collect(),
            ReadPlan::Sequence { count, limit, index, step, item, .. } => {
                match [step.clone(), item.capture()].concat() {
                    body if body.is_empty() => touch(count).into_iter().collect(),
                    body => vec![Stmt::Loop {
                        times: count.clone(),
                        limit: *limit,
                        index: *index,
                        body,
                    }],
                }
            }
            ReadPlan::Choice(cases) => {
                cases.iter().rev().fold(Vec::new(), |rest, (condition, case)| {
                    vec![Stmt::If(condition.clone(), case.capture(), rest)]
                })
            }
            ReadPlan::Variant { payload: Some(inner), .. }
            | ReadPlan::Dynamic { value: inner, .. } => {
                return inner.capture();
            }
            ReadPlan::Prepared(statements, inner) => [statements.clone(), inner.capture()].concat(),
        })
    }
}
