//! Guards for the variables of a library that may have been closed, or may have replaced one.

use std::rc::Rc;

use nsdb_ebpf::plan::Expr;

use super::LocationLowerer;
use crate::target::Module;

/// How many of the parts of glibc's list of thread-local modules are searched. Each has 62 or more.
const LIST_PARTS: usize = 3;
/// What glibc tells debuggers of a member: its size, its count and then this, its offset.
const LIST_DESCRIPTOR: &str = "_thread_db_rtld_global__dl_tls_dtv_slotinfo_list";

/// Whether the program does not name the library, so that `dlopen` may have loaded it.
pub(super) fn may_come_and_go(module: &Module, modules: &[Rc<Module>]) -> bool {
    let mut programs = modules.iter().map(|own| own.binary().elf().dynamic());
    let program = programs.find(|dynamic| dynamic.is_executable);
    !module.binary().elf().dynamic().is_executable
        && !program.is_some_and(|own| own.needed.iter().any(|name| module.answers_to(name)))
}

/// The module's load bias, while it is still what is loaded there. nsdb learns of a `dlclose` late.
pub(super) fn checked_bias(module: &Module) -> Expr {
    let bias = Expr::ModuleBias(module.number);
    let Some((address, word)) = module.binary().fingerprint() else { return bias };
    let is_there = bias.clone().plus(address.0).load(8).equals(word);
    is_there.select(bias, Expr::fail("its module is not loaded"))
}

/// The address of the dynamic linker's list of the modules that have thread-local blocks.
fn module_list(modules: &[Rc<Module>]) -> Option<Expr> {
    let find = |name: &str| {
        let mut system = modules.iter().filter(|module| {
            let file = module.file_name();
            ["ld-", "libc.", "libc-", "libpthread"].iter().any(|own| file.starts_with(own))
        });
        system.find_map(|module| {
            let symbol = module.binary().own_symbols().iter().find(|own| own.name == name)?;
            Some((module, symbol.address))
        })
    };
    let ((libc, descriptor), (linker, state)) = (find(LIST_DESCRIPTOR)?, find("_rtld_global")?);
    let offset = libc.binary().elf().bytes_at(descriptor)?.get(8..)?.first_chunk()?;
    let address = state.0.wrapping_add(u32::from_le_bytes(*offset).into());
    Some(Expr::ModuleBias(linker.number).plus(address).load(8))
}

/// A part of the list is its length, the next part, and then a generation and a link map for each.
fn generation_in(part: Expr, index: Expr, parts: usize) -> Expr {
    if parts == 0 {
        return Expr::fail("too many libraries have thread-local variables");
    }
    let length = part.clone().load(8);
    let own = part.clone().plus(16).plus(index.clone().times(16)).load(8);
    let later = generation_in(part.plus(8).load(8), index.clone().minus(length.clone()), parts - 1);
    index.below(length).select(own, later)
}

/// `address`, which is in a library's thread-local block, if the thread's vector of blocks is as new
/// as the library. Until the thread next uses it, it may hold the block of one that was closed.
pub(super) fn checked_thread_local(
    address: Expr,
    lowerer: &LocationLowerer,
    modules: &[Rc<Module>],
) -> Expr {
    let Some((index, known)) = lowerer.binary.thread_local_index() else { return address };
    let Some(list) = module_list(modules) else {
        return Expr::fail("this C library does not tell whether the thread has used it");
    };
    let loaded = generation_in(list, lowerer.expr(&index), LIST_PARTS);
    lowerer
        .expr(&known)
        .below(loaded)
        .select(Expr::fail("this thread has not used it yet"), address)
}
