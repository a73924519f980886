//! Variables, `$` names and type names.

use nsdb_commands::{Derivation, ExprKind, Span, TypeName, TypeOrExpr, did_you_mean};
use nsdb_dwarf::arch::Register;
use nsdb_dwarf::types::{Kind, Type};
use nsdb_ebpf::plan::{Builtin, Expr, Text};

use super::{Lowered, Lowerer, error};
use crate::arch;
use crate::operand::Operand;

const EVERYWHERE: [&str; 6] = ["pid", "tid", "comm", "uid", "gid", "cpu"];

/// A variable that is out of scope often has a function's name, such as `link` or `index`.
pub fn refuse_function(operand: &Operand, span: Span) -> Lowered<()> {
    match operand.ty.resolved().kind {
        Kind::Function { .. } => error(
            span,
            "this is a function, and no variable of its name is in scope; `&` gives its address",
        ),
        _ => Ok(()),
    }
}

impl Lowerer<'_> {
    pub(super) fn name(&mut self, name: &str, span: Span) -> Lowered<Operand> {
        if let Some(local) = self.scope.local(name) {
            self.needs_frame = true;
            return Ok(local);
        }
        match name {
            "true" | "false" => return Ok(Operand::value(Type::bool(), u64::from(name == "true"))),
            "NULL" | "nullptr" | "nil" => return Ok(Operand::value(Type::void().pointer_to(), 0)),
            _ => {}
        }
        if let Some(global) = self.global(name, span)? {
            return Ok(global);
        }
        let scope = self.entry.as_ref().map_or(self.scope, |entry| entry.scope);
        let mut known: Vec<String> =
            scope.locals.iter().map(|local| local.name.to_string()).collect();
        known.extend(scope.globals.variable_names(&|other| other.len().abs_diff(name.len()) <= 3));
        let hint = match (did_you_mean(name, known), scope.globals.advice()) {
            (suggestion, Some(advice)) if suggestion.is_empty() => format!(": {advice}"),
            (suggestion, _) => suggestion,
        };
        error(span, format!("there is no `{name}` {}{hint}", scope.description))
    }

    pub(super) fn global(&mut self, name: &str, span: Span) -> Lowered<Option<Operand>> {
        let global = self.scope.globals.value(name).or_else(|message| error(span, message))?;
        let is_thread_local =
            |address: Expr| address.any(&|part| *part == Builtin::ThreadPointer.into());
        self.needs_frame |= global.as_ref().and_then(Operand::address).is_some_and(is_thread_local);
        Ok(global)
    }

    pub(super) fn dollar(&mut self, name: &str, span: Span) -> Lowered<Operand> {
        self.needs_frame = true;
        let number =
            |builtin: Builtin, signed| Ok(Operand::value(Type::integer(4, signed), builtin));
        match name {
            _ if let Some(special) = self.scope.special(name) => Ok(special),
            "pid" => number(Builtin::Pid, true),
            "tid" => number(Builtin::Tid, true),
            "uid" => number(Builtin::Uid, false),
            "gid" => number(Builtin::Gid, false),
            "cpu" => number(Builtin::Cpu, true),
            "cgroup" => Ok(Operand::value(Type::integer(8, false), Builtin::Cgroup)),
            "comm" => Ok(Operand::text(Text::ThreadName)),
            "task" => {
                match crate::target::kernel::types().map(|types| types.tagged_type("task_struct")) {
                    Ok(Some(task)) => Ok(Operand::value(task.pointer_to(), Builtin::Task)),
                    _ => error(span, "`$task` needs the kernel's BTF"),
                }
            }
            _ if let Some(register) = arch::register_named(name) => self.register(register, span),
            "retval" if self.scope.special("latency").is_some() => error(
                span,
                format!("there is no `$retval` {}, which returns nothing", self.scope.description),
            ),
            "retval" | "latency" => error(
                span,
                format!("`${name}` is known only when a function returns; use `trace FUNC`"),
            ),
            "old" | "new" => {
                error(span, format!("`${name}` belongs in the condition of a `watch`"))
            }
            _ if name.bytes().all(|byte| byte.is_ascii_digit()) => error(
                span,
                "earlier results cannot be used in an expression; write the expression again",
            ),
            _ => {
                let own = self.scope.specials.iter().map(|(own, _)| own.as_str());
                let known = EVERYWHERE
                    .into_iter()
                    .chain(["retval", "latency"])
                    .chain(own)
                    .map(|known| format!("${known}"));
                let hint = if name == "arg0" {
                    "; arguments count from `$arg1`".into()
                } else {
                    did_you_mean(&format!("${name}"), known)
                };
                error(span, format!("there is no `${name}` {}{hint}", self.scope.description))
            }
        }
    }

    fn register(
        &self,
        (register, lowest, bits): (Register, u8, u8),
        span: Span,
    ) -> Lowered<Operand> {
        if self.scope.registers.0.is_empty() {
            return error(span, format!("there are no registers {}", self.scope.description));
        }
        let is_address = [Register::INSTRUCTION_POINTER, Register::STACK_POINTER]
            .contains(&register)
            && bits == 64;
        let ty = if is_address {
            Type::void().pointer_to()
        } else {
            Type::integer((bits / 8).into(), true)
        };
        Ok(Operand::value(
            ty,
            match self.scope.registers.get(register) {
                _ if !register.is_readable() => Expr::fail(format!("in {register}")),
                Expr::Fail(_) => Expr::fail("not saved"),
                value => value.shift_right(u64::from(lowest)),
            },
        ))
    }

    pub fn type_named(&self, name: &TypeName) -> Lowered<Type> {
        let built_in = Type::from_keywords(&name.name).filter(|_| name.tag.is_none());
        let Some(base) = built_in.or_else(|| self.scope.globals.type_named(name.tag, &name.name))
        else {
            let advice =
                self.scope.globals.advice().map(|advice| format!(": {advice}")).unwrap_or_default();
            return error(name.span, format!("there is no type `{}`{advice}", name.name));
        };
        Ok(name.derivations.iter().fold(base, |ty, derivation| match derivation {
            Derivation::Pointer => ty.pointer_to(),
            Derivation::Array(length) => ty.array_of(Some(*length)),
        }))
    }

    /// The type of an expression, or the type that was named, and which of the two it was.
    pub fn type_of(&mut self, subject: &TypeOrExpr) -> Lowered<(Type, Option<Operand>)> {
        let expr = match subject {
            TypeOrExpr::Type(name) => return Ok((self.type_named(name)?, None)),
            TypeOrExpr::Expr(expr) => expr,
        };
        let needed_frame = self.needs_frame;
        let lowered = match &expr.kind {
            ExprKind::Name(name) if self.entry.is_none() => self.name(name, expr.span),
            _ => self.lower(expr),
        };
        self.needs_frame = needed_frame;
        match (lowered, &expr.kind) {
            (Ok(operand), _) => Ok((operand.ty.clone(), Some(operand))),
            (Err(_), ExprKind::Name(name))
                if let Some(ty) = self.scope.globals.type_named(None, name) =>
            {
                Ok((ty, None))
            }
            (Err(_), ExprKind::Member(package, name))
                if let ExprKind::Name(package) = &package.kind
                    && let Some(ty) = self
                        .scope
                        .globals
                        .type_named(None, &format!("{package}.{}", name.text)) =>
            {
                Ok((ty, None))
            }
            (Err(failure), _) => Err(failure),
        }
    }

    pub(super) fn size_of(&mut self, subject: &TypeOrExpr, span: Span) -> Lowered<Operand> {
        let (ty, operand) = self.type_of(subject)?;
        let operand = operand.map(Operand::dereferenced);
        let Some(size) = operand.map_or(ty.size.map(Expr::Const), |own| own.size()) else {
            return error(span, format!("the size of {ty} is not known"));
        };
        self.needs_frame |= size.constant().is_none();
        Ok(Operand::value(Type::integer(8, false), size))
    }
}
