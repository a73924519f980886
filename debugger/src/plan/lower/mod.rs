//! Type-checking expressions and lowering them to the plan's language.

mod access;
mod arithmetic;
mod casts;
mod classes;
mod dialects;
mod interfaces;
mod names;
mod strings;
#[cfg(test)]
mod tests;
mod wide_strings;

use std::rc::Rc;

use nsdb_commands::{self as syntax, Diagnostic, Dialect, ExprKind, IntegerLiteral, Span, UnaryOp};
use nsdb_dwarf::arch::GOROUTINE_REGISTER;
use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Vars};

pub use self::access::member_names;
pub(super) use self::names::refuse_function;
pub use self::strings::StringSource;
use super::{Local, Scope};
use crate::language::go::moved_stack::MovedStack;
use crate::language::{self, DynamicTypes, View};
use crate::model::{Unavailable, Value};
use crate::operand::{Operand, Place};
use crate::value::{Fitted, Limits, ReadPlan, plan_read};

type Lowered<T> = Result<T, Diagnostic>;

pub struct Lowerer<'a> {
    scope: &'a Scope,
    pub vars: Vars,
    /// At a return: the lowerer for the call's entry, where parameters are evaluated.
    entry: Option<Box<Lowerer<'a>>>,
    /// What the entry computes for the return to use.
    saved: Vec<Expr>,
    /// Whether anything so far needs a hit, rather than only the process.
    pub needs_frame: bool,
    /// What the user has chosen, in place of the language of the code.
    dialect: Option<Dialect>,
}

fn error<T>(span: Span, message: impl Into<String>) -> Lowered<T> {
    Err(Diagnostic::new(span, message))
}

fn truth_value(value: Expr) -> Operand {
    Operand::value(Type::integer(4, true), value)
}

fn literal_type(literal: IntegerLiteral) -> Type {
    let may_be_unsigned = literal.unsigned || !literal.decimal;
    match literal.value {
        ..=0x7fff_ffff if !literal.long => Type::integer(4, !literal.unsigned),
        ..=0xffff_ffff if !literal.long && may_be_unsigned => Type::integer(4, false),
        value => Type::integer(8, !literal.unsigned && value <= i64::MAX as u64),
    }
}

impl<'a> Lowerer<'a> {
    pub fn new(scope: &'a Scope) -> Self {
        Lowerer {
            scope,
            vars: Vars::default(),
            entry: None,
            saved: Vec::new(),
            needs_frame: false,
            dialect: None,
        }
    }

    /// For a return. All of a call's returns share `entry`, one after another.
    pub fn at_return(scope: &'a Scope, entry: Lowerer<'a>) -> Self {
        Lowerer { entry: Some(entry.into()), ..Lowerer::new(scope) }
    }

    /// Gives back the entry's lowerer, which now knows what it has to save.
    pub fn into_entry(self) -> Option<Lowerer<'a>> {
        self.entry.map(|entry| *entry)
    }

    pub fn take_saved(&mut self) -> Vec<Expr> {
        std::mem::take(&mut self.saved)
    }

    /// Whether the expression makes a probe fire at return.
    pub fn needs_return(expr: &syntax::Expr) -> bool {
        expr.any(&|kind| match kind {
            ExprKind::Dollar(name) => name == "retval" || name == "latency",
            ExprKind::Call(name, _) => name.text == "at_return",
            _ => false,
        })
    }

    /// Whether the expression is about the call's parameters, and needs nothing of its return.
    pub fn belongs_to_entry(expr: &syntax::Expr, entry: &Scope) -> bool {
        let is_parameter = |kind: &ExprKind| match kind {
            ExprKind::Name(name) => entry.local(name).is_some(),
            ExprKind::Dollar(name) => name.starts_with("arg"),
            _ => false,
        };
        !Self::needs_return(expr) && expr.any(&is_parameter)
    }

    pub fn read_plan(&self, operand: &Operand, limits: Limits) -> ReadPlan {
        plan_read(operand, limits, &self.dynamic_types(), &self.vars).read_plan
    }

    pub fn dynamic_types(&self) -> Rc<dyn DynamicTypes> {
        self.scope.globals.clone()
    }

    pub fn fit_variable(&self, variable: &Local, limits: Limits) -> Fitted {
        let unset = || ReadPlan::Constant(Value::Unavailable(Unavailable::NotInitialized));
        match variable.is_initialized {
            true => plan_read(&variable.operand, limits, &self.dynamic_types(), &self.vars),
            false => Fitted { read_plan: unset(), reads: 0, is_whole: true },
        }
    }

    pub fn view(&mut self, operand: &Operand) -> Option<View> {
        match language::view(operand, &self.dynamic_types(), &mut self.vars)? {
            View::Same(inner) => self.view(&inner).or(Some(View::Same(inner))),
            view => Some(view),
        }
    }

    pub fn lower(&mut self, expr: &syntax::Expr) -> Lowered<Operand> {
        match &mut self.entry {
            Some(entry) if Self::belongs_to_entry(expr, entry.scope) => {
                let operand = entry.lower(expr)?;
                Ok(entry.save(operand, false))
            }
            _ => self.lower_here(expr),
        }
    }

    pub fn entry(&mut self) -> Option<&mut Lowerer<'a>> {
        self.entry.as_deref_mut()
    }

    /// Has this entry compute a value, and gives the expression by which a return reads it.
    pub fn keep(&mut self, value: Expr) -> Expr {
        if matches!(value, Expr::Const(_) | Expr::Fail(_)) {
            return value;
        }
        let slot = self.saved.iter().position(|saved| *saved == value).unwrap_or_else(|| {
            self.saved.push(value.clone());
            self.saved.len() - 1
        });
        Expr::AtEntry { slot: slot as u32, value: value.into() }
    }

    /// The operand as a return sees it: a scalar by its value here, anything else by its place.
    fn save(&mut self, operand: Operand, is_register: bool) -> Operand {
        let is_word = operand.ty.size.is_some_and(|size| size <= 8)
            && operand.ty.composite().is_none()
            && operand.array().is_none();
        let place = match operand.place {
            Place::Memory(_) if is_word => Place::Value(operand.word()),
            ref other => other.clone(),
        };
        let may_move = self.scope.special("goroutine").is_some()
            && MovedStack::concerns(&operand.ty, &place, is_register);
        let goroutine = self.scope.registers.get(GOROUTINE_REGISTER);
        let mut keep = |value| self.keep(value);
        let mut place = place.mapped(&mut keep);
        if may_move {
            place = MovedStack::new(goroutine, &mut keep).place(&operand.ty, &place);
        }
        Operand {
            place,
            length: operand.length.clone().map(&mut keep),
            inner_lengths: operand.inner_lengths.iter().cloned().map(&mut keep).collect(),
            ..operand
        }
    }

    /// Evaluates `expr` at the return, with only the parameters themselves from the entry.
    fn lower_at_return(&mut self, expr: &syntax::Expr) -> Lowered<Operand> {
        let Some(mut entry) = self.entry.take() else { return self.lower(expr) };
        let mut scope = self.scope.clone();
        let is_used = |name: &str| {
            expr.any(&|kind| matches!(kind, ExprKind::Name(own) | ExprKind::Dollar(own) if own == name || name == "this"))
        };
        let outer = entry.scope;
        for local in outer.locals.iter().filter(|local| is_used(&local.name)) {
            scope
                .locals
                .push(Local { operand: entry.save(local.operand.clone(), false), ..local.clone() });
        }
        for (name, operand) in
            outer.specials.iter().filter(|(name, _)| name.starts_with("arg") && is_used(name))
        {
            scope.set_special(name, entry.save(operand.clone(), true));
        }
        self.entry = Some(entry);
        let mut inner =
            Lowerer { vars: self.vars.clone(), dialect: self.dialect, ..Lowerer::new(&scope) };
        let operand = inner.lower(expr);
        self.vars = inner.vars;
        operand
    }

    fn lower_here(&mut self, expr: &syntax::Expr) -> Lowered<Operand> {
        Ok(match &expr.kind {
            ExprKind::Integer(literal) => Operand::value(literal_type(*literal), literal.value),
            ExprKind::Float { value, single: false } => {
                Operand::value(Type::float(8), value.to_bits())
            }
            ExprKind::Float { value, single: true } => {
                Operand::value(Type::float(4), u64::from((*value as f32).to_bits()))
            }
            ExprKind::Char(byte) => Operand::value(Type::char(), u64::from(*byte)),
            ExprKind::Text(bytes) => Operand::literal(bytes),
            ExprKind::Duration(nanoseconds) => Operand::value(Type::integer(8, true), *nanoseconds),
            ExprKind::Name(name) => self.name(name, expr.span)?.dereferenced(),
            ExprKind::Dollar(name) => self.dollar(name, expr.span)?,
            ExprKind::Unary(UnaryOp::Dereference, pointer) => self.dereference(pointer)?,
            ExprKind::Unary(UnaryOp::AddressOf, object) => self.address_of(object)?,
            ExprKind::Unary(UnaryOp::Not, operand)
                if let Some(bits) = self.bitwise_not(operand)? =>
            {
                bits
            }
            ExprKind::Unary(op, operand) => self.unary(*op, operand)?,
            ExprKind::Binary(..) if let Some(regrouped) = self.regrouped(expr) => {
                self.lower_here(&regrouped)?
            }
            ExprKind::Binary(op, left, right) => self.binary(*op, left, right)?,
            ExprKind::Conditional(condition, then, otherwise) => {
                self.conditional(condition, then, otherwise)?
            }
            ExprKind::Member(object, member) => self.member(object, member)?.dereferenced(),
            ExprKind::Index(object, index) => self.index(object, index)?,
            ExprKind::Repeat(first, count) => self.repeat(first, count)?,
            ExprKind::Cast(name, operand) => self.cast(name, operand)?,
            ExprKind::SizeOf(subject) => self.size_of(subject, expr.span)?,
            ExprKind::Call(name, arguments) => match self.dialect_call(name, arguments)? {
                Some(result) => result,
                None => self.call(name, arguments)?,
            },
        })
    }
}
