//! `perf_event_open(2)`, for the hooks that are perf events.

use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;

use super::{checked, new_descriptor};

const TYPE_TRACEPOINT: u32 = 2;
const TYPE_BREAKPOINT: u32 = 5;
const BREAK_ON_WRITE: u32 = 2;
const CLOSE_ON_EXEC: u64 = 8;

const INHERIT: u64 = 1 << 1;
const EXCLUDE_KERNEL: u64 = 1 << 5;
const EXCLUDE_HYPERVISOR: u64 = 1 << 6;
const INHERIT_THREADS_ONLY: u64 = 1 << 35;
const REMOVE_ON_EXEC: u64 = 1 << 36;

/// The start of `struct perf_event_attr`.
#[repr(C)]
#[derive(Default)]
struct EventAttributes {
    kind: u32,
    size: u32,
    config: u64,
    sample_period: u64,
    sample_type: u64,
    read_format: u64,
    flags: u64,
    wakeup_events: u32,
    breakpoint_type: u32,
    config1: u64,
    config2: u64,
}

/// Opens the event for one thread, or for every process.
fn open(attributes: EventAttributes, thread: Option<u32>) -> io::Result<OwnedFd> {
    let attributes = EventAttributes {
        size: size_of::<EventAttributes>() as u32,
        sample_period: 1,
        ..attributes
    };
    // A BPF program on a probe runs on every CPU, whichever one the event names.
    let (pid, cpu) = thread.map_or((-1, 0), |thread| (thread as i32, -1));
    // SAFETY: the attributes are as long as they say; the kernel only reads the strings that they
    // point to, and the call returns a new descriptor.
    unsafe {
        new_descriptor(checked(libc::syscall(
            libc::SYS_perf_event_open,
            &raw const attributes,
            pid,
            cpu,
            -1,
            CLOSE_ON_EXEC,
        )))
    }
}

/// The number of a dynamic event source, such as `uprobe` or `kprobe`.
pub fn event_source(name: &str) -> io::Result<u32> {
    let text = std::fs::read_to_string(format!("/sys/bus/event_source/devices/{name}/type"))?;
    text.trim().parse().map_err(io::Error::other)
}

/// The event fires for every thread that shares the memory of `thread`. It is never inherited:
/// the kernel would then read the path again in the target, and fail the target's `fork`.
pub fn open_uprobe(
    path: &CStr,
    offset: u64,
    semaphore: u64,
    at_return: bool,
    thread: Option<u32>,
) -> io::Result<OwnedFd> {
    let (config, config1) =
        (semaphore << 32 | u64::from(at_return), path.as_ptr().expose_provenance() as u64);
    open(
        EventAttributes {
            kind: event_source("uprobe")?,
            config,
            config1,
            config2: offset,
            ..Default::default()
        },
        thread,
    )
}

pub fn open_kprobe(function: &CStr, at_return: bool) -> io::Result<OwnedFd> {
    let config1 = function.as_ptr().expose_provenance() as u64;
    open(
        EventAttributes {
            kind: event_source("kprobe")?,
            config: at_return.into(),
            config1,
            ..Default::default()
        },
        None,
    )
}

pub fn open_tracepoint(id: u64) -> io::Result<OwnedFd> {
    open(EventAttributes { kind: TYPE_TRACEPOINT, config: id, ..Default::default() }, None)
}

/// Watches writes by `thread` and by the threads that it starts.
pub fn open_watchpoint(address: u64, size: u8, thread: u32) -> io::Result<OwnedFd> {
    let flags =
        INHERIT | INHERIT_THREADS_ONLY | REMOVE_ON_EXEC | EXCLUDE_KERNEL | EXCLUDE_HYPERVISOR;
    let attributes = EventAttributes {
        kind: TYPE_BREAKPOINT,
        breakpoint_type: BREAK_ON_WRITE,
        flags,
        config1: address,
        config2: size.into(),
        ..Default::default()
    };
    open(attributes, Some(thread))
}
