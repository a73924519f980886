//! What this kernel and user allow, and the remedy for each thing that is missing.

use anyhow::{Result, anyhow};
use nsdb_ebpf::{Feature, check};
use rustix::thread::CapabilitySet;

use crate::model::LEAST_CAPABILITIES;
use crate::plan::kernel::fentry_support;
use crate::privileges::can_trace;
use crate::target::kernel;

/// One thing that nsdb needs or can use.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// What was tried.
    pub subject: &'static str,
    /// Whether nsdb is of no use without it.
    pub is_essential: bool,
    /// Why it is missing, if it is.
    pub problem: Option<String>,
    /// How to get it, or what still works without it.
    pub remedy: String,
}

/// Tries each thing. Without privileges, only those that need none are tried.
pub fn findings() -> Vec<Finding> {
    let finding = |subject, is_essential, result: Result<()>, remedy: &str| Finding {
        subject,
        is_essential,
        problem: result.err().map(|error| format!("{error:#}")),
        remedy: remedy.into(),
    };
    let has = |feature| Ok(check(feature)?);
    let holds =
        |truth: bool, otherwise: &str| if truth { Ok(()) } else { Err(anyhow!("{otherwise}")) };
    let may_read = rustix::thread::capabilities(None)
        .is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_PTRACE));
    let lockdown = std::fs::read_to_string("/sys/kernel/security/lockdown").unwrap_or_default();
    let mut all = vec![
        finding(
            "privileges to trace",
            true,
            holds(can_trace(), "this user has none"),
            &format!("Run nsdb with sudo, or give it {LEAST_CAPABILITIES}."),
        ),
        finding(
            "other users' processes",
            false,
            holds(may_read, "CAP_SYS_PTRACE is missing"),
            "Run nsdb with sudo.",
        ),
        finding(
            "kernel lockdown",
            true,
            holds(!lockdown.contains("[confidentiality]"), "it forbids BPF to read memory"),
            "Boot with lockdown=integrity or none.",
        ),
        finding(
            "kernel types (BTF)",
            false,
            kernel::types().map(drop),
            "Use a kernel with CONFIG_DEBUG_INFO_BTF, and mount /sys. Thread-locals, kernel probes and running nsdb in a container need it.",
        ),
    ];
    if !can_trace() {
        return all;
    }
    let multi = has(Feature::UprobeMulti);
    let (fentry, kprobes) = (fentry_support(), has(Feature::Kprobes));
    all.extend([
        finding("BPF programs and ring buffers", true, has(Feature::Bpf), "Use Linux 6.1 or later with CONFIG_BPF_EVENTS. In a container, allow bpf(2) in its seccomp profile."),
        finding("uprobes", true, if multi.is_ok() { Ok(()) } else { has(Feature::UprobeEvents) }, "Use a kernel with CONFIG_UPROBE_EVENTS, and mount /sys. Without uprobe_multi, CAP_SYS_ADMIN is needed too."),
        finding("sleepable uprobes", true, has(Feature::SleepableUprobes), "Use Linux 6.1 or later."),
        finding("many uprobes in one link", false, multi, "Patterns still work, but take about 100 ms a site to remove. Linux 6.10 has uprobe_multi for all threads."),
        finding("hardware watchpoints", false, has(Feature::Watchpoints), "`watch` needs CONFIG_HAVE_HW_BREAKPOINT, and perf_event_open(2) allowed."),
        finding("tracepoints and system calls", false, has(Feature::RawTracepoints), "`syscall:` and `tracepoint:` need CONFIG_BPF_EVENTS."),
        finding("kernel functions by fentry and fexit", false, fentry, "`kernel:` then uses kprobes. fentry needs CONFIG_FUNCTION_TRACER and a kernel that allows it."),
        finding("kernel functions by kprobes", false, kprobes, "`kernel:` then needs fentry. kprobes need CONFIG_KPROBE_EVENTS."),
    ]);
    all
}

/// Whether the running kernel, or a module that it has loaded, has a symbol of this name.
pub fn kernel_has(symbol: &str) -> bool {
    !kernel::symbols(&|name| name == symbol).is_empty()
}
