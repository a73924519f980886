//! The kinds of program that hooks need, and loading one.

use std::os::fd::{AsFd, OwnedFd};

use crate::arch::CONTEXT_WORDS;
use crate::asm::Encoded;
use crate::plan::Hook;
use crate::sys::{self, ProgramSpec, ProgramType};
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

/// BTF that declares one static function, `int f(void)`. Callbacks must have a type, and any will do.
fn callback_types() -> Vec<u8> {
    const STRINGS: &[u8] = b"\0int\0f\0";
    let types: [u32; 10] = [1, 1 << 24, 4, 1 << 24 | 32, 0, 13 << 24, 1, 5, 12 << 24, 2];
    let size = size_of_val(&types) as u32;
    let header = [0x0001_eb9f, 24, 0, size, size, STRINGS.len() as u32];
    header
        .into_iter()
        .chain(types)
        .flat_map(u32::to_le_bytes)
        .chain(STRINGS.iter().copied())
        .collect()
}

const CALLBACK_TYPE: u32 = 3;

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

    /// `uprobe_multi` loads a uprobe program for a link with many sites rather than for perf events.
    pub fn load(&self, code: &Encoded, sleepable: bool, uprobe_multi: bool) -> Result<OwnedFd> {
        let refused = || Error::refused("load a BPF program");
        let (kind, attach_type) = match self {
            ProgramKind::Uprobe if uprobe_multi => (ProgramType::Kprobe, sys::ATTACH_UPROBE_MULTI),
            ProgramKind::Uprobe | ProgramKind::Kprobe => (ProgramType::Kprobe, 0),
            ProgramKind::Fentry { at_return: false, .. } => {
                (ProgramType::Tracing, sys::ATTACH_FENTRY)
            }
            ProgramKind::Fentry { at_return: true, .. } => {
                (ProgramType::Tracing, sys::ATTACH_FEXIT)
            }
            ProgramKind::RawTracepoint { .. } => (ProgramType::RawTracepoint, 0),
            ProgramKind::Tracepoint => (ProgramType::Tracepoint, 0),
            ProgramKind::Watchpoint => (ProgramType::PerfEvent, 0),
        };
        let (function, module) = match self {
            ProgramKind::Fentry { module, btf_id, .. } => (
                Some(*btf_id),
                module.as_deref().map(sys::module_btf).transpose().map_err(refused())?,
            ),
            _ => (None, None),
        };
        let types = (code.functions.len() > 1)
            .then(|| sys::load_btf(&callback_types()))
            .transpose()
            .map_err(refused())?;
        let functions: Vec<[u32; 2]> =
            code.functions.iter().map(|start| [*start, CALLBACK_TYPE]).collect();
        let spec = ProgramSpec {
            kind,
            attach_type,
            sleepable,
            words: &code.words,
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
