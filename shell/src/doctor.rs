//! `nsdb doctor`: what this kernel and user allow, and the remedy for each thing that is missing.

use anyhow::{Result, anyhow};
use nsdb_ebpf::{Feature, check};
use rustix::thread::CapabilitySet;
use serde_json::json;

use crate::output::{Output, Report};
use crate::plan::kernel_spots::fentry_support;
use crate::privileges::{LEAST_CAPABILITIES, can_trace};
use crate::target::kernel;

struct Finding {
    subject: &'static str,
    /// Whether nsdb is of no use without it.
    is_essential: bool,
    result: Result<()>,
    remedy: String,
}

fn findings() -> Vec<Finding> {
    let finding = |subject, is_essential, result, remedy: &str| Finding {
        subject,
        is_essential,
        result,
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

/// Says whether nsdb can work here.
pub fn examine(output: &mut Output) -> bool {
    let findings = findings();
    let mut text = format!("Linux {}\n", rustix::system::uname().release().to_string_lossy());
    for Finding { subject, result, remedy, .. } in &findings {
        text += &result.as_ref().map_or_else(
            |error| format!("missing  {subject}: {error:#}\n         {remedy}\n"),
            |()| format!("ok       {subject}\n"),
        );
    }
    let is_usable = findings.iter().all(|finding| finding.result.is_ok() || !finding.is_essential);
    text += if is_usable {
        "nsdb can trace processes here."
    } else {
        "nsdb cannot trace here yet. `ptype`, `list`, `info functions` and `nsdb open` work without tracing."
    };
    let data = findings.iter().map(|own| json!({"subject": own.subject, "ok": own.result.is_ok(), "remedy": own.result.is_err().then_some(&own.remedy)}));
    output.emit(Report::Listing { text: &text, key: "checks", data: data.collect() });
    is_usable
}
