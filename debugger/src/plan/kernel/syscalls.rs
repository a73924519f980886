//! System calls.

use anyhow::{Result, bail};
use nsdb_commands::did_you_mean;
use nsdb_dwarf::types::Type;
use nsdb_ebpf::arch::{CODE_SEGMENT, SYSCALL_ARGUMENTS, SYSCALL_NUMBER, USER_CODE_SEGMENT, Word};
use nsdb_ebpf::plan::Hook;
use syscalls::Sysno;

use super::{KernelLocation, pattern_of, point, spelled_type, tracefs, word};
use crate::operand::Operand;
use crate::plan::name_matcher;
use crate::target::kernel;

pub(super) fn system_calls(typed: &str) -> Result<Vec<KernelLocation>> {
    let matches = name_matcher(&pattern_of(typed))?;
    let locations: Vec<KernelLocation> =
        Sysno::iter().filter(|call| matches(call.name())).map(system_call).collect();
    if locations.is_empty() {
        bail!(
            "there is no system call `{typed}`{}",
            did_you_mean(typed, Sysno::iter().map(|call| call.name()))
        );
    }
    Ok(locations)
}

/// Every system call passes the same two tracepoints, whose first argument is the user's registers.
fn system_call(call: Sysno) -> KernelLocation {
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
    let exit = point(hook("sys_exit"), Some(saved(SYSCALL_NUMBER).equals(number)), word(0));
    KernelLocation {
        exit: Some((exit, Some(Operand::value(Type::integer(8, true), word(1))))),
        ..KernelLocation::new(
            name,
            point(hook("sys_enter"), Some(is_this_call), word(0)),
            parameters.collect(),
        )
    }
}
