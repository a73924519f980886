//! Where the C library's calls that change mappings are intercepted.

use std::rc::Rc;

use nsdb_dwarf::FileAddress;
use nsdb_ebpf::MappingCall;

use crate::arch;
use crate::target::Module;

/// Each with how many of its arguments matter, and whether it may be held after the system call.
const FUNCTIONS: [(&str, MappingCall, usize, bool); 7] = [
    ("mmap", MappingCall::Mmap, 6, false),
    ("mremap", MappingCall::Mremap, 5, false),
    ("shmat", MappingCall::Shmat, 2, true),
    ("mprotect", MappingCall::Mprotect, 3, true),
    ("execve", MappingCall::Unload, 0, false),
    ("dlclose", MappingCall::Unload, 0, false),
    ("_exit", MappingCall::Exit, 0, false),
];

/// Every call of these functions pays for the trap, so an emulated instruction is worth finding.
fn address(
    module: &Module,
    entry: FileAddress,
    arguments: usize,
    may_be_after: bool,
) -> Option<FileAddress> {
    let binary = module.binary();
    let branch = binary.elf().bytes_at(entry).and_then(arch::branch_after_system_call);
    if let Some(distance) = branch.filter(|_| may_be_after) {
        return Some(FileAddress(entry.0 + distance));
    }
    let placements = binary.placements(entry, true).ok()?;
    let mut usable = placements.iter().filter(|placement| {
        let mut registers = arch::ARGUMENT_REGISTERS[..arguments].iter();
        registers.all(|own| placement.recovery.source_of(*own) == Some((*own, 0)))
    });
    usable.next().map(|placement| placement.address)
}

/// `modules` begin with the executable, which holds the C library if that is linked statically.
pub fn sites(modules: &[Rc<Module>]) -> Vec<(Rc<Module>, FileAddress, MappingCall)> {
    let is_libc = |module: &&Rc<Module>| {
        module.short_name() == "libc" || module.file_name().starts_with("ld-musl")
    };
    let is_static = |module: &&Rc<Module>| {
        module.binary().elf().interpreter().is_none() && !module.binary().is_go()
    };
    let libraries = modules.iter().filter(is_libc).chain(modules.first().filter(is_static));
    let mut sites = Vec::new();
    for module in libraries {
        for symbol in module.binary().own_symbols() {
            let Some((_, call, arguments, may_be_after)) =
                FUNCTIONS.iter().find(|(name, ..)| symbol.name == *name)
            else {
                continue;
            };
            let found = address(module, symbol.address, *arguments, *may_be_after);
            let is_new = |at: &FileAddress| {
                !sites.iter().any(|(own, known, _)| Rc::ptr_eq(own, module) && known == at)
            };
            sites.extend(found.filter(is_new).map(|address| (module.clone(), address, *call)));
        }
    }
    sites
}
