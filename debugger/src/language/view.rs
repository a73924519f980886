//! A container as its programmers think of it, and the pieces that its walk is built from.

use std::rc::Rc;

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Stmt, Text, Var, Vars};

use super::wide::WideText;
use crate::operand::Operand;

#[expect(clippy::large_enum_variant, reason = "a view is matched at once and never stored")]
pub enum View {
    /// A mere wrapper around this.
    Same(Operand),
    /// A smart pointer, as the raw one.
    Pointer(Operand),
    Tuple(Vec<Operand>),
    Text(Text),
    WideText(WideText),
    Slice {
        element: Type,
        address: Expr,
        count: Expr,
    },
    Indexed {
        count: Expr,
        item: Rc<dyn Fn(Expr) -> Operand>,
    },
    Walk(Walk),
    /// The first case whose condition holds.
    Choice(Vec<(Expr, Payload)>),
}

/// A type that an object may turn out to have, and the addresses of the table that marks it.
pub struct Candidate {
    pub ty: Type,
    pub table: Expr,
    pub table_size: u64,
}

/// The candidates behind a C++ base class or a Go interface.
pub type Subtypes<'a> = &'a dyn Fn(&Type) -> Vec<Candidate>;

/// A container whose items are found one after another: after `setup`, each `step` finds the next.
pub struct Walk {
    pub count: Expr,
    pub setup: Vec<Stmt>,
    pub step: Vec<Stmt>,
    /// Present for a map.
    pub key: Option<Operand>,
    pub item: Operand,
}

pub enum Payload {
    Nothing(&'static str),
    Plain(Operand),
    /// The container's own fields.
    Raw(Operand),
    /// Shown with the name of its type.
    Dynamic(Operand),
    /// A case of a Rust enum, and the struct that holds its fields.
    Variant(String, Operand),
}

impl View {
    /// The number of bytes or items.
    pub fn length(&self, vars: &mut Vars) -> Option<Expr> {
        match self {
            View::Text(text) => Some(text.length(vars)),
            View::WideText(text) => Some(text.length(vars)),
            View::Slice { count, .. } | View::Indexed { count, .. } => Some(count.clone()),
            View::Walk(walk) => Some(walk.count.clone()),
            View::Tuple(items) => Some((items.len() as u64).into()),
            View::Same(operand) => operand.array()?.1,
            View::Pointer(_) | View::Choice(_) => None,
        }
    }
}

/// Runs `body` until it breaks, at most `limit` times.
pub(super) fn repeat(limit: u32, vars: &mut Vars, body: Vec<Stmt>) -> Stmt {
    Stmt::Loop { times: u64::from(limit).into(), limit, index: vars.fresh(), body }
}

pub(super) fn break_if(condition: Expr) -> Stmt {
    Stmt::when(condition, vec![Stmt::Break])
}

/// The word that is `offset` bytes into what `var` points to.
pub(super) fn word_at(var: Var, offset: u64) -> Expr {
    var.get().plus(offset).load(8)
}

/// How far into `ty` the nearest member with one of these names is.
pub(super) fn offset_of(ty: &Type, names: &[&str]) -> Option<u64> {
    Operand::in_memory(ty.clone(), 0.into()).find(names)?.address()?.constant()
}
