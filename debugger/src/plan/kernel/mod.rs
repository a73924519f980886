//! System calls, tracepoints and kernel functions, with their arguments named and typed.

mod functions;
mod syscalls;
mod tracefs;
mod tracepoints;

use std::rc::Rc;

use anyhow::Result;
use nsdb_commands::{ExprKind, LocationKind, NamePattern, TypeTag};
use nsdb_dwarf::btf::Btf;
use nsdb_dwarf::types::Type;
use nsdb_ebpf::arch::Word;
use nsdb_ebpf::plan::{Builtin, Call, Expr, Hook};

pub use self::functions::fentry_support;
use super::layout::{AttachPoint, AttachTarget, CaptureSite, Origin, ProbeLayout};
use super::{Globals, Local, Lowerer, Registers, Scope, StackSource};
use crate::operand::Operand;
use crate::target::kernel;

pub struct KernelLocation {
    name: String,
    entry: AttachPoint,
    /// Where calls end, and the result there.
    pub exit: Option<(AttachPoint, Option<Operand>)>,
    parameters: Vec<(String, Operand)>,
    /// The words that `$arg1`… stand for.
    numbered: Vec<Operand>,
    has_registers: bool,
    types: Option<&'static Btf>,
}

pub struct KernelGlobals(pub Option<&'static Btf>);

impl KernelGlobals {
    fn sources(&self) -> impl Iterator<Item = &'static Btf> {
        self.0.into_iter().chain(kernel::types().ok())
    }
}

impl crate::language::DynamicTypes for KernelGlobals {}

impl Globals for KernelGlobals {
    fn value(&self, name: &str) -> Result<Option<Operand>, String> {
        let constant = self
            .sources()
            .find_map(|types| types.enumerator(name))
            .map(|(ty, value)| Operand::value(ty, value));
        let variable =
            || kernel::symbols(&|own| own == name).pop().filter(|symbol| symbol.address != 0);
        Ok(constant
            .or_else(|| Some(Operand::in_memory(Type::untyped(8), variable()?.address.into()))))
    }

    fn type_named(&self, tag: Option<TypeTag>, name: &str) -> Option<Type> {
        let named = self.sources().filter(|_| tag.is_none()).find_map(|types| types.typedef(name));
        named
            .or_else(|| Type::from_common_name(name))
            .or_else(|| self.sources().find_map(|types| types.tagged_type(name)))
    }
}

fn point(hook: Hook, guard: Option<Expr>, frame: Expr) -> AttachPoint {
    AttachPoint {
        target: AttachTarget::Hook(hook),
        guard,
        call: Some(Call { stack: 0.into(), frame }),
    }
}

fn word(index: usize) -> Expr {
    Expr::Word(Word(index as u8))
}

/// An integer keeps its width and sign; anything else is a plain word, as in bcc.
fn as_numbered(operand: &Operand) -> Operand {
    let integer = operand
        .ty
        .size
        .zip(operand.ty.signedness())
        .map(|(size, signed)| Type::integer(size, signed));
    operand.retyped(integer.unwrap_or(Type::integer(8, false)))
}

/// A type as the kernel spells it in an event's format.
fn spelled_type(spelling: &str) -> Option<Type> {
    let phrase =
        nsdb_commands::parse_expression(&format!("({})0", spelling.replace("__user", "")), &|_| {
            true
        })
        .ok()?;
    let ExprKind::Cast(name, _) = &phrase.expr.kind else { return None };
    Lowerer::new(&Scope::of_globals(Rc::new(KernelGlobals(None)))).type_named(name).ok()
}

impl KernelLocation {
    fn new(name: &str, entry: AttachPoint, parameters: Vec<(String, Operand)>) -> KernelLocation {
        let numbered = parameters.iter().map(|(_, operand)| as_numbered(operand)).collect();
        let parameters = parameters.into_iter().filter(|(name, _)| !name.is_empty()).collect();
        KernelLocation {
            name: name.to_string(),
            entry,
            exit: None,
            parameters,
            numbered,
            has_registers: false,
            types: None,
        }
    }

    pub fn has_names(&self) -> bool {
        !self.parameters.is_empty() || self.numbered.is_empty()
    }

    fn bare_scope(&self) -> Scope {
        let registers = if self.has_registers { Registers::probed() } else { Registers::default() };
        let mut scope = Scope {
            registers,
            description: format!("in {}", self.name),
            ..Scope::of_globals(Rc::new(KernelGlobals(self.types)))
        };
        scope.set_special("func", Operand::literal(self.name.as_bytes()));
        scope
    }

    pub fn scope(&self) -> Scope {
        let mut scope = self.bare_scope();
        scope.locals = self
            .parameters
            .iter()
            .map(|(name, operand)| Local::parameter(name, operand.clone()))
            .collect();
        (1..).zip(&self.numbered).for_each(|(number, operand)| {
            scope.set_special(&format!("arg{number}"), operand.clone())
        });
        scope
    }

    pub(super) fn layout(&self, returns: bool) -> ProbeLayout {
        let capture_site = |point: &AttachPoint, scope: Scope| CaptureSite {
            point: point.clone(),
            scope: scope.into(),
            stack: StackSource::Kernel,
            frames: None,
        };
        let exit = |(point, result): &(AttachPoint, Option<Operand>)| {
            let mut scope = self.bare_scope();
            scope.set_special("latency", Operand::value(Type::integer(8, true), Builtin::Latency));
            result.iter().for_each(|result| scope.set_special("retval", result.clone()));
            capture_site(point, scope)
        };
        ProbeLayout {
            origin: Origin {
                function: self.name.as_str().into(),
                source: None,
                is_inlined: false,
                module: None,
            },
            start: capture_site(&self.entry, self.scope()),
            exits: self.exit.iter().filter(|_| returns).map(exit).collect(),
            tail_calls: Vec::new(),
            entry: None,
            return_address: None,
        }
    }
}

fn pattern_of(text: &str) -> NamePattern {
    match text.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
        Some(regex) => NamePattern::Regex(regex.to_string()),
        None if text.contains(['*', '?']) => NamePattern::Glob(text.to_string()),
        None => NamePattern::Exact(text.to_string()),
    }
}

/// `mentions` says whether the command's expressions use a name.
pub fn resolve(
    kind: &LocationKind,
    mentions: &dyn Fn(&str) -> bool,
) -> Result<Vec<KernelLocation>> {
    match kind {
        LocationKind::Syscall(name) => syscalls::system_calls(name),
        LocationKind::Tracepoint { category, name } => {
            tracepoints::tracepoints(category, name, mentions)
        }
        LocationKind::Kernel(name) => functions::functions(name),
        _ => Ok(Vec::new()),
    }
}
