//! What this kernel and this user allow, found by trying it on nothing but nsdb itself.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;

use aya_obj::generated::{BPF_F_SLEEPABLE, BPF_F_TEST_REG_INVARIANTS};

use crate::hook::ProgramKind;
use crate::{Error, Result, maps, sys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Tracing programs and ring buffers at all.
    Bpf,
    SleepableUprobes,
    /// Many uprobes in one link, with a filter that covers all of a process's threads.
    UprobeMulti,
    UprobeEvents,
    Watchpoints,
    RawTracepoints,
    Kprobes,
    /// On the kernel function with this BTF id.
    Fexit(u32),
}

/// The load flags, where this kernel has them, that make the verifier reject a program on which it
/// contradicts itself. Without them some kernels carry on silently, and later ones warn.
pub(crate) fn strict_flags() -> u32 {
    static FLAGS: OnceLock<u32> = OnceLock::new();
    let flags = BPF_F_TEST_REG_INVARIANTS;
    *FLAGS.get_or_init(|| ProgramKind::Kprobe.load_empty(flags, false).map_or(0, |_| flags))
}

fn expect_error(result: io::Result<OwnedFd>, expected: i32, action: &str) -> Result<()> {
    match result {
        Err(error) if error.raw_os_error() != Some(expected) => Err(Error::refused(action)(error)),
        _ => Ok(()),
    }
}

pub fn check(feature: Feature) -> Result<()> {
    match feature {
        Feature::Bpf => {
            ProgramKind::Kprobe.load_empty(0, false)?;
            maps::create("check", maps::Kind::Ring, 0, 0, 4096).map(drop)
        }
        Feature::SleepableUprobes => {
            ProgramKind::Uprobe.load_empty(BPF_F_SLEEPABLE, false).map(drop)
        }
        Feature::UprobeMulti => {
            let program = ProgramKind::Uprobe.load_empty(0, true)?;
            let attach = |pid| sys::attach_uprobes(program.as_fd(), c"/", &[[0; 3]], false, pid);
            // A directory is refused as such only by a kernel that knows the link. A negative pid
            // is refused first only since the fix that made the filter cover every thread.
            expect_error(attach(std::process::id()), libc::EBADF, "create a uprobe_multi link")?;
            expect_error(attach(u32::MAX), libc::EINVAL, "filter a uprobe_multi link by process")
        }
        Feature::UprobeEvents => expect_error(
            sys::open_uprobe(c"/", 0, 0, false, Some(0)),
            libc::EINVAL,
            "open a uprobe event",
        ),
        Feature::Watchpoints => {
            static UNWRITTEN: u64 = 0;
            let event = sys::open_watchpoint((&raw const UNWRITTEN).addr() as u64, 8, 0, true);
            event.map(drop).map_err(Error::refused("set a hardware watchpoint"))
        }
        Feature::RawTracepoints => {
            let program = ProgramKind::RawTracepoint { words: 0 }.load_empty(0, false)?;
            expect_error(
                sys::attach_raw(program.as_fd(), Some(c"no such tracepoint")),
                libc::ENOENT,
                "attach to a tracepoint",
            )
        }
        Feature::Kprobes => {
            sys::event_source("kprobe").map(drop).map_err(Error::refused("offer kprobes"))
        }
        Feature::Fexit(btf_id) => {
            ProgramKind::Fentry { module: None, btf_id, words: 0, at_return: true }
                .load_empty(0, false)
                .map(drop)
        }
    }
}
