//! The statements that make a hit hold everything that a read plan will read.

use nsdb_ebpf::arch::PAGE_SIZE;
use nsdb_ebpf::plan::{Builtin, Expr, Stmt, Var};

use super::ReadPlan;
use super::read_plan::PointerTarget;
use crate::language::WideText;

/// How many pages of a wide string are copied one by one.
const MAX_PAGES: u64 = 8;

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

/// No helper stops at a wide terminator, so this copies all that the string could be. The page
/// after its end may not be mapped, so each is copied apart.
fn wide_text(text: &WideText, units: u32, [start, length, first]: [Var; 3]) -> Vec<Stmt> {
    let size = u64::from(text.unit_size());
    let count = text.count.clone().map_or(u64::from(units).into(), |own| own.at_most(units as u64));
    let limit = units.saturating_mul(size as u32);
    let mut statements = vec![start.set(text.address.clone()), length.set(count.times(size))];
    if text.is_terminated {
        for _ in 0..u64::from(limit).div_ceil(PAGE_SIZE).min(MAX_PAGES) {
            let in_page = Expr::Const(PAGE_SIZE).minus(start.get().mask(PAGE_SIZE - 1));
            let most = limit.min(PAGE_SIZE as u32);
            statements.extend([
                first.set(in_page.at_most(length)),
                Stmt::Capture { address: start.get(), length: first.get(), limit: most },
                start.set(start.get().plus(first)),
                length.set(length.get().minus(first)),
            ]);
        }
    }
    let rest = Stmt::Capture { address: start.get(), length: length.get(), limit };
    statements.push(Stmt::when(length.get(), vec![rest]));
    statements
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
            ReadPlan::WideText { text, limit, variables } => wide_text(text, limit + 1, *variables),
            ReadPlan::Pointer { address, var, target, is_covered } => match target {
                PointerTarget::Text(inner) | PointerTarget::Object(_, inner) => {
                    vec![var.set(address.clone()), Stmt::when(var.get(), inner.capture())]
                }
                _ => touch(address).filter(|_| !is_covered).into_iter().collect(),
            },
            ReadPlan::Record { fields, .. } => {
                return fields.iter().flat_map(|(_, field)| field.capture()).collect();
            }
            ReadPlan::Items(_, items) | ReadPlan::Characters { items, .. } => {
                return items.iter().flat_map(ReadPlan::capture).collect();
            }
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
            ReadPlan::Written { words, is_covered, .. } => {
                words.iter().filter(|_| !is_covered).filter_map(touch).collect()
            }
            ReadPlan::Late { key, capture, otherwise, .. } => {
                [touch(key).into_iter().collect(), otherwise.capture(), capture.clone()].concat()
            }
            ReadPlan::Prepared(statements, inner) => [statements.clone(), inner.capture()].concat(),
        })
    }
}
