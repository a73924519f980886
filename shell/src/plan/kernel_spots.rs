//! System calls, tracepoints and kernel functions, with their arguments named and typed.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_commands::{ExprKind, LocationKind, NamePattern, TypeTag, did_you_mean};
use nsdb_dwarf::Role;
use nsdb_dwarf::arch::{self, Register};
use nsdb_dwarf::btf::{Btf, Prototype};
use nsdb_dwarf::types::Type;
use nsdb_ebpf::arch::{CODE_SEGMENT, SYSCALL_ARGUMENTS, SYSCALL_NUMBER, USER_CODE_SEGMENT, Word};
use nsdb_ebpf::plan::{Builtin, Call, Expr, Hook, Text};
use nsdb_ebpf::{Feature, check};
use syscalls::Sysno;

use super::course::{Anchor, Course, Mount, Origin, Station};
use super::{Globals, Local, Lowerer, Registers, Scope, StackSource, name_matcher, tracefs};
use crate::target::kernel::{self, KernelSymbol};
use crate::value::Operand;

/// Functions that old recipes name, and that a newer kernel has dropped or no longer calls.
const MOVED: [(&str, &str); 4] = [
    ("do_sys_open", "do_sys_openat2"),
    ("__kmalloc", "__kmalloc_noprof"),
    ("_do_fork", "kernel_clone"),
    ("blk_account_io_start", "__blk_account_io_start"),
];
const REGISTER_ARGUMENTS: usize = 6;

pub struct KernelSpot {
    name: String,
    entry: Anchor,
    /// Where calls end, and the result there.
    pub exit: Option<(Anchor, Option<Operand>)>,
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

fn anchor(hook: Hook, guard: Option<Expr>, frame: Expr) -> Anchor {
    Anchor { mount: Mount::Hook(hook), guard, call: Some(Call { stack: 0.into(), frame }) }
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

impl KernelSpot {
    fn new(name: &str, entry: Anchor, parameters: Vec<(String, Operand)>) -> KernelSpot {
        let numbered = parameters.iter().map(|(_, operand)| as_numbered(operand)).collect();
        let parameters = parameters.into_iter().filter(|(name, _)| !name.is_empty()).collect();
        KernelSpot {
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
            .map(|(name, operand)| Local {
                name: name.as_str().into(),
                operand: operand.clone(),
                role: Role::Parameter,
            })
            .collect();
        (1..).zip(&self.numbered).for_each(|(number, operand)| {
            scope.set_special(&format!("arg{number}"), operand.clone())
        });
        scope
    }

    pub(super) fn course(&self, returns: bool) -> Course {
        let station = |anchor: &Anchor, scope: Scope| Station {
            anchor: anchor.clone(),
            scope: scope.into(),
            stack: StackSource::Kernel,
            frames: None,
        };
        let exit = |(anchor, result): &(Anchor, Option<Operand>)| {
            let mut scope = self.bare_scope();
            scope.set_special("latency", Operand::value(Type::integer(8, true), Builtin::Latency));
            result.iter().for_each(|result| scope.set_special("retval", result.clone()));
            station(anchor, scope)
        };
        Course {
            origin: Origin {
                function: self.name.as_str().into(),
                source: None,
                is_inlined: false,
                module: None,
            },
            start: station(&self.entry, self.scope()),
            exits: self.exit.iter().filter(|_| returns).map(exit).collect(),
            relays: Vec::new(),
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
pub fn resolve(kind: &LocationKind, mentions: &dyn Fn(&str) -> bool) -> Result<Vec<KernelSpot>> {
    match kind {
        LocationKind::Syscall(name) => system_calls(name),
        LocationKind::Tracepoint { category, name } => tracepoints(category, name, mentions),
        LocationKind::Kernel(name) => functions(name),
        _ => Ok(Vec::new()),
    }
}

fn system_calls(typed: &str) -> Result<Vec<KernelSpot>> {
    let matches = name_matcher(&pattern_of(typed))?;
    let spots: Vec<KernelSpot> =
        Sysno::iter().filter(|call| matches(call.name())).map(system_call).collect();
    if spots.is_empty() {
        bail!(
            "there is no system call `{typed}`{}",
            did_you_mean(typed, Sysno::iter().map(|call| call.name()))
        );
    }
    Ok(spots)
}

/// Every system call passes the same two tracepoints, whose first argument is the user's registers.
fn system_call(call: Sysno) -> KernelSpot {
    let saved = |own: Word| word(0).plus(u64::from(own.0) * 8).load(8);
    let hook = |name: &str| Hook::RawTracepoint { name: name.to_string(), words: 2 };
    let (name, number) = (call.name(), call.id() as u64);
    let described = ["", "new"]
        .iter()
        .find_map(|prefix| tracefs::event("syscalls", &format!("sys_enter_{prefix}{name}")));
    let declared: Option<Vec<(String, Type)>> = described.map(|event| {
        let typed = |field: tracefs::Field| {
            let untyped = if field.type_name.contains('*') {
                Type::void().pointer_to()
            } else {
                Type::integer(8, false)
            };
            // A buffer has not been filled yet, or need not end in a zero: it is no string.
            let is_buffer = field.name.contains("buf") && field.type_name.ends_with("char *");
            (field.name, spelled_type(&field.type_name).filter(|_| !is_buffer).unwrap_or(untyped))
        };
        event.fields.into_iter().map(typed).collect()
    });
    let declared = declared
        .or_else(|| Some(kernel::types().ok()?.function(&format!("__do_sys_{name}"))?.parameters));
    let declared = declared
        .unwrap_or_else(|| vec![(String::new(), Type::integer(8, false)); SYSCALL_ARGUMENTS.len()]);
    let parameters = declared
        .into_iter()
        .zip(SYSCALL_ARGUMENTS)
        .map(|((name, ty), own)| (name, Operand::value(ty, saved(own))));
    let is_this_call = word(1).equals(number).and(saved(CODE_SEGMENT).equals(USER_CODE_SEGMENT));
    let exit = anchor(hook("sys_exit"), Some(saved(SYSCALL_NUMBER).equals(number)), word(0));
    KernelSpot {
        exit: Some((exit, Some(Operand::value(Type::integer(8, true), word(1))))),
        ..KernelSpot::new(
            name,
            anchor(hook("sys_enter"), Some(is_this_call), word(0)),
            parameters.collect(),
        )
    }
}

fn tracepoints(
    category: &str,
    typed: &str,
    mentions: &dyn Fn(&str) -> bool,
) -> Result<Vec<KernelSpot>> {
    let known: Vec<(String, String)> = match tracefs::read("available_events") {
        Some(events) => events
            .lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(own, name)| (own.into(), name.into()))
            .collect(),
        None => kernel::types()?
            .typedef_names()
            .filter_map(|name| Some((category.into(), name.strip_prefix("btf_trace_")?.into())))
            .collect(),
    };
    let (in_category, matches) =
        (name_matcher(&pattern_of(category))?, name_matcher(&pattern_of(typed))?);
    let spots: Vec<KernelSpot> = known
        .iter()
        .filter(|(own, name)| in_category(own) && matches(name))
        .filter_map(|(own, name)| tracepoint(own, name, mentions))
        .collect();
    if spots.is_empty() {
        let typed = format!("{category}:{typed}");
        bail!(
            "there is no tracepoint `{typed}`{}",
            did_you_mean(&typed, known.iter().map(|(own, name)| format!("{own}:{name}")))
        );
    }
    Ok(spots)
}

/// A tracepoint has typed arguments, and a record of fields made from them. A probe gets the one or
/// the other, by the names that its expressions use.
fn tracepoint(category: &str, name: &str, mentions: &dyn Fn(&str) -> bool) -> Option<KernelSpot> {
    let types = kernel::types().ok();
    let named = ["__probestub_", "__traceiter_", "__bpf_trace_"]
        .iter()
        .find_map(|prefix| types?.function(&format!("{prefix}{name}")));
    let raw = named.or_else(|| types?.callback(&format!("btf_trace_{name}")));
    let is_argument = |field: &str| {
        raw.iter().flat_map(|raw| &raw.parameters).any(|(own, _)| own == field) && !mentions("args")
    };
    let event = tracefs::event(category, name).filter(|event| {
        raw.is_none()
            || event.fields.iter().any(|field| mentions(&field.name) && !is_argument(&field.name))
    });
    let Some(event) = event else {
        let parameters: Vec<_> = raw?
            .parameters
            .into_iter()
            .skip(1)
            .enumerate()
            .map(|(index, (name, ty))| (name, Operand::value(ty, word(index))))
            .collect();
        return Some(KernelSpot::new(
            name,
            anchor(
                Hook::RawTracepoint { name: name.to_string(), words: parameters.len() as u8 },
                None,
                0.into(),
            ),
            parameters,
        ));
    };
    let field = |field: tracefs::Field| {
        let address = Expr::from(Builtin::Context).plus(field.offset);
        let size = field.size / field.length.unwrap_or(1).max(1);
        let element = spelled_type(&field.type_name).filter(|ty| {
            ty.size <= Some(size) && (ty.size == Some(size) || category == "syscalls")
        });
        let element = element.unwrap_or_else(|| Type::integer(size.clamp(1, 8), field.signed));
        let operand = match field.length {
            // The field holds where in the record the string is.
            _ if field.type_name.starts_with("__data_loc char") => {
                Operand::text(Text::Terminated {
                    address: Expr::from(Builtin::Context).plus(address.load(2)),
                    capacity: None,
                })
            }
            Some(length) => Operand::in_memory(element.array_of(Some(length)), address),
            None => Operand::in_memory(element, address),
        };
        (field.name, operand)
    };
    Some(KernelSpot::new(
        name,
        anchor(Hook::Tracepoint { id: event.id }, None, 0.into()),
        event.fields.into_iter().map(field).collect(),
    ))
}

/// Whether fentry and fexit programs load, or else why not.
pub fn fentry_support() -> Result<()> {
    let Some(function) = kernel::types()?.function("vfs_read") else {
        bail!("the kernel's BTF lists no functions")
    };
    Ok(check(Feature::Fexit(function.id))?)
}

fn functions(typed: &str) -> Result<Vec<KernelSpot>> {
    if let Some(call) = typed.strip_prefix("sys_").filter(|call| call.parse::<Sysno>().is_ok()) {
        return system_calls(call);
    }
    let (has_kprobes, fentry) = (check(Feature::Kprobes).is_ok(), fentry_support());
    if let (false, Err(why)) = (has_kprobes, &fentry) {
        bail!(
            "this kernel cannot probe its own functions: it has no kprobes (CONFIG_KPROBES), and no fentry or fexit ({why}). \
             `syscall:NAME` and `tracepoint:CATEGORY:NAME` work here"
        );
    }
    let pattern = pattern_of(typed);
    let matches = name_matcher(&pattern)?;
    let is_meant = |name: &str| {
        matches(nsdb_dwarf::names::without_clone_suffix(name))
            && !nsdb_dwarf::names::is_fragment(name)
            && !name.starts_with("__pfx_")
    };
    let mut symbols = kernel::symbols(&is_meant);
    // Functions that the tracer itself depends on cannot be probed, and are not on this list.
    let traceable = tracefs::read("available_filter_functions");
    let traceable: Option<BTreeSet<&str>> = traceable.as_ref().map(|list| {
        list.lines()
            .filter_map(|line| line.split(' ').next())
            .filter(|name| is_meant(name))
            .collect()
    });
    let (exists, mut seen) = (!symbols.is_empty(), BTreeSet::new());
    symbols.retain(|symbol| {
        symbol.is_code
            && traceable.as_ref().is_none_or(|list| list.contains(&*symbol.name))
            && seen.insert(symbol.name.clone())
    });
    if let Some((_, successor)) = MOVED
        .iter()
        .find(|(old, new)| *old == typed && !kernel::symbols(&|name| name == *new).is_empty())
    {
        bail!(
            "in this kernel `{typed}` is {}; use `{successor}`",
            if exists { "bypassed by inlining" } else { "gone" }
        );
    } else if symbols.is_empty() && exists {
        bail!("the kernel does not allow `{typed}` to be probed");
    } else if symbols.is_empty() {
        let related = kernel::symbols(&|name| {
            name.len().abs_diff(typed.len()) <= 3 || name == format!("{typed}_noprof")
        });
        let renamed = related
            .iter()
            .find(|symbol| symbol.name.ends_with("_noprof") && symbol.name.starts_with(typed));
        let hint = renamed.map_or_else(
            || did_you_mean(typed, related.iter().map(|symbol| &symbol.name)),
            |symbol| format!("; it is now `{}`", symbol.name),
        );
        bail!(
            "there is no kernel function `{typed}`: it may be inlined, or in a module that is not loaded{hint}"
        );
    }
    // Many kprobes share one program and attach quickly; each fentry needs its own.
    let prefers_fentry =
        fentry.is_ok() && (matches!(pattern, NamePattern::Exact(_)) || !has_kprobes);
    Ok(symbols.iter().filter_map(|symbol| function(symbol, prefers_fentry, has_kprobes)).collect())
}

fn function(symbol: &KernelSymbol, prefers_fentry: bool, has_kprobes: bool) -> Option<KernelSpot> {
    let types = symbol.module.as_deref().map_or(kernel::types().ok(), kernel::module_types);
    let is_word = |ty: &Type| ty.size.is_some_and(|size| size <= 8) && ty.composite().is_none();
    let prototype = types
        .and_then(|types| types.function(&symbol.name))
        .filter(|own| own.parameters.iter().all(|(_, ty)| is_word(ty)));
    let fits_trampoline = |own: &&Prototype| {
        let loads = || symbol.module.is_some() || check(Feature::Fexit(own.id)).is_ok();
        prefers_fentry
            && own.parameters.len() <= REGISTER_ARGUMENTS
            && (own.returns.is_void() || is_word(&own.returns))
            && loads()
    };
    let result = |value: Expr| match &prototype {
        Some(own) => is_word(&own.returns).then(|| Operand::value(own.returns.clone(), value)),
        None => Some(Operand::value(Type::integer(8, true), value)),
    };
    let typed = |value: &dyn Fn(usize) -> Expr| {
        let unknown = vec![(String::new(), Type::integer(8, false)); REGISTER_ARGUMENTS];
        let declared = prototype.as_ref().map_or(unknown, |own| own.parameters.clone());
        declared
            .into_iter()
            .enumerate()
            .map(|(index, (name, ty))| (name, Operand::value(ty, value(index))))
            .collect()
    };
    let spot = if let Some(own) = prototype.as_ref().filter(fits_trampoline) {
        let count = own.parameters.len();
        let hook = |at_return| Hook::Fentry {
            module: symbol.module.clone(),
            btf_id: own.id,
            words: (count + usize::from(at_return && !own.returns.is_void())) as u8,
            at_return,
        };
        // Entry and exit run in one trampoline, so their context has one address.
        let at = |at_return| anchor(hook(at_return), None, Builtin::Context.into());
        KernelSpot {
            exit: Some((at(true), result(word(count)))),
            ..KernelSpot::new(&symbol.name, at(false), typed(&word))
        }
    } else {
        let registers = Some(Registers::probed()).filter(|_| has_kprobes)?;
        let stack = registers.get(Register::STACK_POINTER);
        let argument = |index| match arch::integer_argument(index) {
            nsdb_dwarf::Term::Register(register) => registers.get(register),
            _ => stack.clone().plus(8 * (index + 1 - REGISTER_ARGUMENTS) as u64).load(8),
        };
        let at = |at_return, frame| {
            anchor(Hook::Kprobe { function: symbol.name.clone(), at_return }, None, frame)
        };
        let exit = (at(true, stack.clone().offset(-8)), result(registers.get(Register::RAX)));
        KernelSpot {
            exit: Some(exit),
            has_registers: true,
            ..KernelSpot::new(&symbol.name, at(false, stack.clone()), typed(&argument))
        }
    };
    Some(KernelSpot { types, ..spot })
}
