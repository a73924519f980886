//! The kinds of program that hooks need, and loading one.

use std::os::fd::{AsFd, OwnedFd};

use aya_obj::btf::{Btf, BtfParam, BtfType, Func, FuncLinkage, FuncProto, Int, IntEncoding};
use aya_obj::generated::bpf_attach_type::*;
use aya_obj::generated::bpf_func_info;
use aya_obj::generated::bpf_prog_type::*;

use crate::arch::CONTEXT_WORDS;
use crate::asm::{Alu, Encoded, Insn, Program, R0};
use crate::ir::Hook;
use crate::sys::{self, ProgramSpec};
use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ProgramKind {
    Uprobe,
    Kprobe,
    Fentry { module: Option<String>, btf_id: u32, words: u8, at_return: bool },
    RawTracepoint { words: u8 },
    Tracepoint,
    Watchpoint,
}

/// BTF that declares a static `int f(void)` and a global `int g(long, long)`, with their ids.
/// Callbacks must have a type, and any will do.
fn function_types() -> (Btf, u32, u32) {
    let mut btf = Btf::new();
    let [int, long] = [("int", 4), ("long", 8)].map(|(name, size)| {
        let name = btf.add_string(name);
        btf.add_type(BtfType::Int(Int::new(name, size, IntEncoding::Signed, 0)))
    });
    let parameters =
        ["a", "b"].map(|name| BtfParam { name_offset: btf.add_string(name), btf_type: long });
    let mut declare = |name, parameters, linkage| {
        let name = btf.add_string(name);
        let prototype = btf.add_type(BtfType::FuncProto(FuncProto::new(parameters, int)));
        btf.add_type(BtfType::Func(Func::new(name, prototype, linkage)))
    };
    let callback = declare("f", Vec::new(), FuncLinkage::Static);
    let global = declare("g", parameters.into(), FuncLinkage::Global);
    (btf, callback, global)
}

impl ProgramKind {
    pub fn of(hook: &Hook) -> ProgramKind {
        match hook.clone() {
            Hook::Uprobe { .. } => ProgramKind::Uprobe,
            Hook::Kprobe { .. } => ProgramKind::Kprobe,
            Hook::Fentry { module, btf_id, words, at_return } => {
                ProgramKind::Fentry { module, btf_id, words, at_return }
            }
            Hook::RawTracepoint { words, .. } => ProgramKind::RawTracepoint { words },
            Hook::Tracepoint { .. } => ProgramKind::Tracepoint,
            Hook::Watchpoint { .. } => ProgramKind::Watchpoint,
        }
    }

    /// Whether one program can serve many sites, telling them apart by their cookies.
    pub fn has_cookies(&self) -> bool {
        matches!(self, ProgramKind::Uprobe | ProgramKind::Kprobe)
    }

    pub fn can_sleep(&self) -> bool {
        *self == ProgramKind::Uprobe
    }

    pub fn is_in_kernel(&self) -> bool {
        !matches!(self, ProgramKind::Uprobe | ProgramKind::Watchpoint)
    }

    pub fn context_words(&self) -> i16 {
        match self {
            ProgramKind::Fentry { words, .. } | ProgramKind::RawTracepoint { words } => {
                i16::from(*words).min(CONTEXT_WORDS as i16)
            }
            ProgramKind::Tracepoint => 0,
            _ => CONTEXT_WORDS as i16,
        }
    }

    /// Loads a program that does nothing.
    pub fn load_empty(&self, flags: u32, uprobe_multi: bool) -> Result<OwnedFd> {
        let program = Program::new(vec![Insn::Alu(Alu::Mov, R0, 0.into()), Insn::Exit]);
        self.load(&program.encode(&|_| -1)?, flags, uprobe_multi)
    }

    /// `uprobe_multi` loads a uprobe program for a link with many sites rather than for perf events.
    pub fn load(&self, code: &Encoded, flags: u32, uprobe_multi: bool) -> Result<OwnedFd> {
        let refused = || Error::refused("load a BPF program");
        let (kind, attach_type) = match self {
            ProgramKind::Uprobe if uprobe_multi => {
                (BPF_PROG_TYPE_KPROBE, Some(BPF_TRACE_UPROBE_MULTI))
            }
            ProgramKind::Uprobe | ProgramKind::Kprobe => (BPF_PROG_TYPE_KPROBE, None),
            ProgramKind::Fentry { at_return: false, .. } => {
                (BPF_PROG_TYPE_TRACING, Some(BPF_TRACE_FENTRY))
            }
            ProgramKind::Fentry { at_return: true, .. } => {
                (BPF_PROG_TYPE_TRACING, Some(BPF_TRACE_FEXIT))
            }
            ProgramKind::RawTracepoint { .. } => (BPF_PROG_TYPE_RAW_TRACEPOINT, None),
            ProgramKind::Tracepoint => (BPF_PROG_TYPE_TRACEPOINT, None),
            ProgramKind::Watchpoint => (BPF_PROG_TYPE_PERF_EVENT, None),
        };
        let (function, module) = match self {
            ProgramKind::Fentry { module, btf_id, .. } => (
                Some(*btf_id),
                module.as_deref().map(sys::module_btf).transpose().map_err(refused())?,
            ),
            _ => (None, None),
        };
        let (btf, callback, global) = function_types();
        let types = (code.functions.len() > 1)
            .then(|| sys::load_btf(&btf.to_bytes()))
            .transpose()
            .map_err(refused())?;
        let functions: Vec<bpf_func_info> = code
            .functions
            .iter()
            .map(|start| bpf_func_info {
                insn_off: *start,
                type_id: if code.global == Some(*start) { global } else { callback },
            })
            .collect();
        let spec = ProgramSpec {
            kind,
            attach_type,
            flags,
            instructions: &code.instructions,
            functions: types.as_ref().map(|types| (types.as_fd(), &functions[..])),
            target: function.map(|id| (id, module.as_ref().map(AsFd::as_fd))),
        };
        sys::load_program(&spec, &mut []).map_err(|cause| {
            let mut log = vec![0; 16 << 20];
            drop(sys::load_program(&spec, &mut log));
            let log =
                String::from_utf8_lossy(log.split(|byte| *byte == 0).next().unwrap_or_default());
            if log.lines().count() > 1 && cause.raw_os_error() != Some(libc::EPERM) {
                Error::Verifier { log: log.into_owned() }
            } else {
                refused()(cause)
            }
        })
    }
}
