//! What only a real compiler's output can show. Nothing is run, so no privileges are needed.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use nsdb_dwarf::{Binary, Elf, FileAddress, Files, Function};

struct NoFiles;

impl Files for NoFiles {
    fn open(&self, _: &Path) -> Vec<File> {
        Vec::new()
    }

    fn debug_directories(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    fn download(&self, _: &str) -> Option<File> {
        None
    }

    fn warn(&self, message: String) {
        panic!("{message}")
    }
}

fn compile(compiler: &str, file_name: &str, text: &str) -> &'static Binary {
    let source = Path::new(env!("CARGO_TARGET_TMPDIR")).join(file_name);
    let library = source.with_extension(format!("{compiler}.so"));
    std::fs::write(&source, text).unwrap();
    let mut command = Command::new(compiler);
    command.args(["-g", "-O2", "-shared", "-fPIC", "-fcf-protection=none", "-o"]);
    assert!(command.arg(&library).arg(source).status().unwrap().success());
    let elf = Elf::open(&File::open(&library).unwrap()).unwrap();
    Binary::new(elf, &library, Arc::new(NoFiles)).unwrap()
}

fn function(binary: &'static Binary, name: &str) -> Function {
    binary.functions_named(name).remove(0)
}

#[test]
fn a_removed_parameter_is_a_changed_signature() {
    let text = "
        __attribute__((noinline)) static int trimmed(int unused, int n) { return n * 7; }
        int exported(int unused, int n) { return trimmed(unused, n) + 1; }";
    for compiler in ["gcc", "clang"] {
        let binary = compile(compiler, "signatures.c", text);
        let changed = ["trimmed", "exported"]
            .map(|name| binary.has_changed_signature(&function(binary, name)));
        assert_eq!(changed, [true, false], "{compiler}");
    }
}

#[test]
fn a_call_is_probed_in_place_only_without_a_shadow_stack() {
    let binary =
        compile("gcc", "calls.c", "int inner(void); int outer(void) { return inner() + 1; }");
    // The call follows `sub $8,%rsp`.
    let entry = function(binary, "outer").entry;
    let call = FileAddress(entry.0 + 4);
    assert_eq!(binary.placements(call, true).unwrap()[0].address, call);
    assert_eq!(
        binary.placements_with(call, true, nsdb_dwarf::arch::ShadowStack::InUse).unwrap()[0]
            .address,
        entry
    );
}

#[test]
fn a_probe_does_not_move_onto_a_landing_pad() {
    let template = r#"asm(
        ".text; .globl guarded; .type guarded,@function; guarded:"
        ".cfi_startproc; .cfi_lsda 0x1b, .Ltable; mov %edi,%eax; nop; ret; .cfi_endproc;"
        ".size guarded, .-guarded; .section .gcc_except_table,\"a\";"
        ".Ltable: .byte 0xff, 0xff, 1, 4, 0, 2, PAD, 0; .text");"#;
    for (pad, moved_by) in [("0", 2), ("2", 0)] {
        let binary = compile("gcc", &format!("pad{pad}.c"), &template.replace("PAD", pad));
        let entry = function(binary, "guarded").entry;
        assert_eq!(binary.placements(entry, true).unwrap()[0].address.0 - entry.0, moved_by);
    }
}
