//! The kernel's own functions, by fentry or by kprobes.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use nsdb_commands::{NamePattern, did_you_mean};
use nsdb_dwarf::arch::{self, Register};
use nsdb_dwarf::btf::Prototype;
use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Builtin, Expr, Hook};
use nsdb_ebpf::{Feature, check};
use syscalls::Sysno;

use super::syscalls::system_calls;
use super::{KernelLocation, pattern_of, point, tracefs, word};
use crate::arch::{REGISTER_ARGUMENTS, RESULT_REGISTER, RETURN_ADDRESS_SIZE, stack_argument};
use crate::operand::Operand;
use crate::plan::{Registers, name_matcher};
use crate::target::kernel::{self, KernelSymbol};

/// Functions that old recipes name, and that a newer kernel has dropped or no longer calls.
const MOVED: [(&str, &str); 4] = [
    ("do_sys_open", "do_sys_openat2"),
    ("__kmalloc", "__kmalloc_noprof"),
    ("_do_fork", "kernel_clone"),
    ("blk_account_io_start", "__blk_account_io_start"),
];

/// Whether fentry and fexit programs load, or else why not.
pub fn fentry_support() -> Result<()> {
    let Some(function) = kernel::types()?.function("vfs_read") else {
        bail!("the kernel's BTF lists no functions")
    };
    Ok(check(Feature::Fexit(function.id))?)
}

pub(super) fn functions(typed: &str) -> Result<Vec<KernelLocation>> {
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

fn function(
    symbol: &KernelSymbol,
    prefers_fentry: bool,
    has_kprobes: bool,
) -> Option<KernelLocation> {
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
    let location = if let Some(own) = prototype.as_ref().filter(fits_trampoline) {
        let count = own.parameters.len();
        let hook = |at_return| Hook::Fentry {
            module: symbol.module.clone(),
            btf_id: own.id,
            words: (count + usize::from(at_return && !own.returns.is_void())) as u8,
            at_return,
        };
        // Entry and exit run in one trampoline, so their context has one address.
        let at = |at_return| point(hook(at_return), None, Builtin::Context.into());
        KernelLocation {
            exit: Some((at(true), result(word(count)))),
            ..KernelLocation::new(&symbol.name, at(false), typed(&word))
        }
    } else {
        let registers = Some(Registers::probed()).filter(|_| has_kprobes)?;
        let stack = registers.get(Register::STACK_POINTER);
        let argument = |index| match arch::integer_argument(index) {
            nsdb_dwarf::LocationExpr::Register(register) => registers.get(register),
            _ => stack_argument(stack.clone(), index),
        };
        let at = |at_return, frame| {
            point(Hook::Kprobe { function: symbol.name.clone(), at_return }, None, frame)
        };
        let exit = (
            at(true, stack.clone().offset(-RETURN_ADDRESS_SIZE)),
            result(registers.get(RESULT_REGISTER)),
        );
        KernelLocation {
            exit: Some(exit),
            has_registers: true,
            ..KernelLocation::new(&symbol.name, at(false, stack.clone()), typed(&argument))
        }
    };
    Some(KernelLocation { types, ..location })
}
