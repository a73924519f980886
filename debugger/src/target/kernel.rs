//! The running kernel's types and symbols.

use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;

use anyhow::{Context, Result};
use blazesym::symbolize::source::{Kernel, Source};
use blazesym::symbolize::{Input, Symbolizer};
use nsdb_dwarf::btf::Btf;
use nsdb_ebpf::{MappingLayout, TaskLayout};

use crate::arch;
use crate::model::FrameLabel;

const BTF_DIRECTORY: &str = "/sys/kernel/btf";
/// The kernel gives its initial pid namespace this inode.
const INITIAL_PID_NAMESPACE: u64 = 0xefff_fffc;
/// kallsyms has no sizes, so its last symbol would name every address after it.
const LARGEST_SYMBOL: usize = 256 << 10;

fn read_types(name: &str, base: Option<&'static Btf>) -> Option<&'static Btf> {
    Btf::parse(std::fs::read(format!("{BTF_DIRECTORY}/{name}")).ok()?.leak(), base).ok()
}

pub fn types() -> Result<&'static Btf> {
    static TYPES: OnceLock<Option<&'static Btf>> = OnceLock::new();
    TYPES
        .get_or_init(|| read_types("vmlinux", None))
        .context("this needs the kernel's BTF, and /sys/kernel/btf/vmlinux cannot be read")
}

pub fn module_types(module: &str) -> Option<&'static Btf> {
    read_types(module, Some(types().ok()?))
}

fn pid_namespace() -> u64 {
    std::fs::metadata("/proc/self/ns/pid").map_or(INITIAL_PID_NAMESPACE, |stat| stat.ino())
}

pub fn is_in_pid_namespace() -> bool {
    pid_namespace() != INITIAL_PID_NAMESPACE
}

pub fn offset(structure: &str, path: &[&str]) -> Option<u32> {
    types().ok()?.member_offset(structure, path)
}

pub fn mapping_layout() -> Option<MappingLayout> {
    Some(MappingLayout {
        end: offset("vm_area_struct", &["vm_end"])?,
        flags: offset("vm_area_struct", &["vm_flags"])?,
        file: offset("vm_area_struct", &["vm_file"])?,
        userfaultfd: offset("vm_area_struct", &["vm_userfaultfd_ctx", "ctx"]),
        inode: offset("file", &["f_inode"])?,
        super_block: offset("inode", &["i_sb"])?,
        magic: offset("super_block", &["s_magic"])?,
    })
}

pub fn task_layout() -> Option<TaskLayout> {
    Some(TaskLayout {
        thread_pointer: offset("task_struct", arch::THREAD_POINTER_MEMBER)?,
        memory: offset("task_struct", &["mm"])?,
        group_leader: offset("task_struct", &["group_leader"])?,
        thread_pid: offset("task_struct", &["thread_pid"])?,
        start_stack: offset("mm_struct", &["start_stack"])?,
        pid_level: offset("pid", &["level"])?,
        pid_numbers: offset("pid", &["numbers"])?,
        namespace_inode: offset("pid_namespace", &["ns", "inum"])?,
        own_namespace: pid_namespace(),
    })
}

pub struct KernelSymbol {
    pub name: String,
    /// Zero where the kernel hides its addresses.
    pub address: u64,
    pub is_code: bool,
    pub module: Option<String>,
}

/// The symbols whose name is `wanted`, read afresh because modules come and go.
pub fn symbols(wanted: &dyn Fn(&str) -> bool) -> Vec<KernelSymbol> {
    let symbol = |line: &str| {
        let mut fields = line.split_ascii_whitespace();
        let (address, kind, name) =
            (fields.next()?, fields.next()?, fields.next().filter(|name| wanted(name))?);
        let module = fields.next().map(|module| module.trim_matches(['[', ']']).to_string());
        Some(KernelSymbol {
            name: name.to_string(),
            address: u64::from_str_radix(address, 16).ok()?,
            is_code: "tTwW".contains(kind),
            module,
        })
    };
    std::fs::read_to_string("/proc/kallsyms")
        .unwrap_or_default()
        .lines()
        .filter_map(symbol)
        .collect()
}

pub fn label(address: u64) -> FrameLabel {
    thread_local!(static SYMBOLIZER: Symbolizer = Symbolizer::new());
    let source =
        Source::Kernel(Kernel { vmlinux: blazesym::MaybeDefault::None, ..Kernel::default() });
    let found = SYMBOLIZER.with(|symbolizer| {
        let symbol =
            symbolizer.symbolize_single(&source, Input::AbsAddr(address)).ok()?.into_sym()?;
        let is_inside = symbol.offset < symbol.size.unwrap_or(LARGEST_SYMBOL);
        is_inside.then(|| (symbol.name.as_ref().into(), symbol.offset as u64))
    });
    let (function, offset) = found.unzip();
    FrameLabel {
        function: function.unwrap_or("??".into()),
        module: Some("kernel".into()),
        offset,
        ..FrameLabel::unknown(address)
    }
}

/// A stack as the kernel gave it, without the frames of the tracing machinery on top.
pub fn stack_labels(addresses: &[u64]) -> Vec<FrameLabel> {
    const MACHINERY: [&str; 6] = [
        "bpf_prog_",
        "bpf_trampoline",
        "bpf_trace_run",
        "__bpf_trace_",
        "__traceiter_",
        "bpf_get_stack",
    ];
    let is_machinery = |label: &FrameLabel| {
        MACHINERY.iter().any(|prefix| label.function.starts_with(prefix))
            || &*label.function == "??"
    };
    let labels: Vec<FrameLabel> = addresses.iter().map(|address| label(*address)).collect();
    let start = labels.iter().position(|label| !is_machinery(label)).unwrap_or(0);
    labels[start..].to_vec()
}
