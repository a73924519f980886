//! The system calls that aya 0.14 does not offer, or offers only through its ELF loader, whose
//! first use costs 70 ms.

mod bpf;
mod perf;

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

pub(crate) use bpf::*;
pub(crate) use perf::*;

/// A pointer as the kernel's structures hold it.
fn address<T>(pointer: *const T) -> u64 {
    pointer.expose_provenance() as u64
}

fn checked(result: libc::c_long) -> io::Result<libc::c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// # Safety
///
/// `result` must be that of a call which returns a new descriptor.
unsafe fn new_descriptor(result: io::Result<libc::c_long>) -> io::Result<OwnedFd> {
    // SAFETY: the caller promises that nothing else owns it.
    result.map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
}
