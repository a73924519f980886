//! `perf_event_open(2)`, for the hooks that are perf events.

use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;

use aya_obj::generated::perf_type_id::{PERF_TYPE_BREAKPOINT, PERF_TYPE_TRACEPOINT};
use aya_obj::generated::{HW_BREAKPOINT_W, PERF_FLAG_FD_CLOEXEC, perf_event_attr};

use super::{address, checked, new_descriptor};

/// The fields of a probe's `config`. No header has them: the kernel lists them in sysfs, under
/// the event source's `format`.
const RETPROBE_SHIFT: u32 = 0;
const REF_CTR_OFFSET_SHIFT: u32 = 32;

/// An event that fires every time.
fn event(source: u32, config: u64) -> perf_event_attr {
    // SAFETY: every field is made of integers.
    let mut attr: perf_event_attr = unsafe { std::mem::zeroed() };
    attr.type_ = source;
    attr.size = size_of::<perf_event_attr>() as u32;
    attr.config = config;
    attr.__bindgen_anon_1.sample_period = 1;
    attr
}

/// Opens the event for one thread, or for every process.
fn open(mut attr: perf_event_attr, thread: Option<u32>) -> io::Result<OwnedFd> {
    // A BPF program on a probe runs on every CPU, whichever one the event names.
    let (pid, cpu) = thread.map_or((-1, 0), |thread| (thread as i32, -1));
    let flags = libc::c_ulong::from(PERF_FLAG_FD_CLOEXEC);
    // SAFETY: the attributes are as long as they say; the kernel only reads the strings that they
    // point to, and the call returns a new descriptor.
    unsafe {
        let result = libc::syscall(libc::SYS_perf_event_open, &raw mut attr, pid, cpu, -1, flags);
        new_descriptor(checked(result))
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
    let config = semaphore << REF_CTR_OFFSET_SHIFT | u64::from(at_return) << RETPROBE_SHIFT;
    let mut attr = event(event_source("uprobe")?, config);
    attr.__bindgen_anon_3.uprobe_path = address(path.as_ptr());
    attr.__bindgen_anon_4.probe_offset = offset;
    open(attr, thread)
}

pub fn open_kprobe(function: &CStr, at_return: bool) -> io::Result<OwnedFd> {
    let mut attr = event(event_source("kprobe")?, u64::from(at_return) << RETPROBE_SHIFT);
    attr.__bindgen_anon_3.kprobe_func = address(function.as_ptr());
    open(attr, None)
}

pub fn open_tracepoint(id: u64) -> io::Result<OwnedFd> {
    open(event(PERF_TYPE_TRACEPOINT as u32, id), None)
}

/// Watches writes by `thread` and by the threads that it starts; with `in_kernel`, also those
/// that the kernel makes for them.
pub fn open_watchpoint(
    address: u64,
    size: u8,
    thread: u32,
    in_kernel: bool,
) -> io::Result<OwnedFd> {
    let mut attr = event(PERF_TYPE_BREAKPOINT as u32, 0);
    attr.bp_type = HW_BREAKPOINT_W;
    attr.__bindgen_anon_3.bp_addr = address;
    attr.__bindgen_anon_4.bp_len = size.into();
    attr.set_inherit(1);
    attr.set_inherit_thread(1);
    attr.set_remove_on_exec(1);
    attr.set_exclude_kernel((!in_kernel).into());
    attr.set_exclude_hv(1);
    open(attr, Some(thread))
}
