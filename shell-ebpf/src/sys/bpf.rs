//! `bpf(2)`. Each command's attributes are laid out as in `union bpf_attr`.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use super::{checked, new_descriptor};

const PROG_LOAD: i32 = 5;
const PROG_TEST_RUN: i32 = 10;
const OBJ_GET_INFO: i32 = 15;
const RAW_TRACEPOINT_OPEN: i32 = 17;
const BTF_LOAD: i32 = 18;
const BTF_GET_FD_BY_ID: i32 = 19;
const BTF_GET_NEXT_ID: i32 = 23;
const MAP_LOOKUP_BATCH: i32 = 24;
const LINK_CREATE: i32 = 28;

pub const ATTACH_FENTRY: u32 = 24;
pub const ATTACH_FEXIT: u32 = 25;
const ATTACH_PERF_EVENT: u32 = 41;
pub const ATTACH_UPROBE_MULTI: u32 = 48;
const SLEEPABLE: u32 = 1 << 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MapCommand {
    Lookup = 1,
    Update = 2,
    LookupAndDelete = 21,
}

#[derive(Clone, Copy)]
pub enum ProgramType {
    Kprobe = 2,
    Tracepoint = 5,
    PerfEvent = 7,
    RawTracepoint = 17,
    Tracing = 26,
}

/// Zeroed attributes, filled in by byte offset.
#[repr(C, align(8))]
struct Attributes([u8; 128]);

impl Attributes {
    fn new() -> Attributes {
        Attributes([0; 128])
    }

    fn bytes(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..offset + bytes.len()].copy_from_slice(bytes);
        self
    }

    fn u32(self, offset: usize, value: u32) -> Self {
        self.bytes(offset, &value.to_ne_bytes())
    }

    fn fd(self, offset: usize, fd: BorrowedFd) -> Self {
        self.u32(offset, fd.as_raw_fd() as u32)
    }

    fn pointer<T>(self, offset: usize, pointer: *const T) -> Self {
        self.bytes(offset, &(pointer.expose_provenance() as u64).to_ne_bytes())
    }

    fn result(&self, offset: usize) -> u32 {
        crate::layout::read_u32(&self.0, offset as i16)
    }

    /// # Safety
    ///
    /// Each pointer must be valid for what `command` does with it.
    unsafe fn call(&mut self, command: i32) -> io::Result<libc::c_long> {
        // SAFETY: the attributes are as long as is stated, and the caller vouches for the pointers.
        checked(unsafe { libc::syscall(libc::SYS_bpf, command, self.0.as_mut_ptr(), self.0.len()) })
    }

    /// # Safety
    ///
    /// As for `call`, and `command` must return a new descriptor.
    unsafe fn open(mut self, command: i32) -> io::Result<OwnedFd> {
        // SAFETY: passed on to the caller.
        unsafe { new_descriptor(self.call(command)) }
    }
}

/// # Safety
///
/// `key` and `value` must have the map's sizes.
pub unsafe fn map_access(
    command: MapCommand,
    map: BorrowedFd,
    key: &[u8],
    value: &mut [u8],
) -> io::Result<()> {
    let mut attributes =
        Attributes::new().fd(0, map).pointer(8, key.as_ptr()).pointer(16, value.as_mut_ptr());
    // SAFETY: passed on to the caller.
    unsafe { attributes.call(command as i32) }.map(drop)
}

/// Reads the next entries of a hash map; gives their number, and whether they are the last.
///
/// # Safety
///
/// `keys` and `values` must each have room for `room` items of the map's sizes.
pub unsafe fn map_batch(
    map: BorrowedFd,
    position: &mut Option<u64>,
    keys: &mut [u8],
    values: &mut [u8],
    room: u32,
) -> io::Result<(usize, bool)> {
    let mut next = 0u64;
    let from = position.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    let attributes =
        Attributes::new().pointer(0, from).pointer(8, &raw mut next).pointer(16, keys.as_mut_ptr());
    let mut attributes = attributes.pointer(24, values.as_mut_ptr()).u32(32, room).fd(36, map);
    // SAFETY: a hash map's position is four bytes, and the caller vouches for the buffers.
    let is_last = match unsafe { attributes.call(MAP_LOOKUP_BATCH) } {
        Ok(_) => false,
        Err(error) if error.kind() == io::ErrorKind::NotFound => true,
        Err(error) => return Err(error),
    };
    *position = Some(next);
    Ok((attributes.result(32) as usize, is_last))
}

pub struct ProgramSpec<'a> {
    pub kind: ProgramType,
    pub attach_type: u32,
    pub sleepable: bool,
    pub words: &'a [u64],
    /// The BTF that types the functions, and for each its start and its type.
    pub functions: Option<(BorrowedFd<'a>, &'a [[u32; 2]])>,
    /// The kernel function to attach to, and the BTF of its module.
    pub target: Option<(u32, Option<BorrowedFd<'a>>)>,
}

/// With a non-empty `log`, the verifier explains itself there.
pub fn load_program(spec: &ProgramSpec, log: &mut [u8]) -> io::Result<OwnedFd> {
    // The kernel offers its tracing helpers only to programs under a GPL-compatible licence.
    const LICENCE: &CStr = c"Dual MIT/GPL";
    let mut attributes = Attributes::new()
        .u32(0, spec.kind as u32)
        .u32(4, spec.words.len() as u32)
        .pointer(8, spec.words.as_ptr())
        .pointer(16, LICENCE.as_ptr())
        .u32(44, if spec.sleepable { SLEEPABLE } else { 0 })
        .bytes(48, b"nsdb")
        .u32(68, spec.attach_type);
    if !log.is_empty() {
        attributes = attributes.u32(24, 1).u32(28, log.len() as u32).pointer(32, log.as_mut_ptr());
    }
    if let Some((btf, functions)) = spec.functions {
        attributes = attributes
            .fd(72, btf)
            .u32(76, 8)
            .pointer(80, functions.as_ptr())
            .u32(88, functions.len() as u32);
    }
    if let Some((id, module)) = spec.target {
        attributes = attributes.u32(108, id).u32(112, module.map_or(0, |fd| fd.as_raw_fd() as u32));
    }
    loop {
        // SAFETY: each pointer is to a live slice whose length is given beside it.
        match unsafe { new_descriptor(attributes.call(PROG_LOAD)) } {
            // A signal interrupts the verifier.
            Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => {}
            result => return result,
        }
    }
}

pub fn load_btf(btf: &[u8]) -> io::Result<OwnedFd> {
    // SAFETY: the pointer is to a live slice whose length is given beside it.
    unsafe { Attributes::new().pointer(0, btf.as_ptr()).u32(16, btf.len() as u32).open(BTF_LOAD) }
}

/// The BTF of the loaded kernel module called `name`.
pub fn module_btf(name: &str) -> io::Result<OwnedFd> {
    let mut id = 0;
    loop {
        let mut next = Attributes::new().u32(0, id);
        // SAFETY: neither command takes a pointer, and the second returns a descriptor.
        let opened = unsafe {
            next.call(BTF_GET_NEXT_ID)?;
            id = next.result(4);
            Attributes::new().u32(0, id).open(BTF_GET_FD_BY_ID)
        };
        let Ok(btf) = opened else { continue };
        let mut own_name = [0u8; 64];
        let mut info =
            Attributes::new().pointer(16, own_name.as_mut_ptr()).u32(24, own_name.len() as u32);
        let mut request = Attributes::new()
            .fd(0, std::os::fd::AsFd::as_fd(&btf))
            .u32(4, 32)
            .pointer(8, info.0.as_mut_ptr());
        // SAFETY: `info` is a `bpf_btf_info` that points to `own_name`, and both outlive the call.
        let described = unsafe { request.call(OBJ_GET_INFO) }.is_ok();
        if described && own_name.split(|byte| *byte == 0).next() == Some(name.as_bytes()) {
            return Ok(btf);
        }
    }
}

/// Runs a raw-tracepoint program once, on this thread, and gives its result.
pub fn run_once(program: BorrowedFd) -> io::Result<u32> {
    let mut attributes = Attributes::new().fd(0, program);
    // SAFETY: no pointer is passed.
    unsafe { attributes.call(PROG_TEST_RUN) }?;
    Ok(attributes.result(4))
}

/// Attaches to a raw tracepoint or, without a name, to the function that the program was loaded for.
pub fn attach_raw(program: BorrowedFd, name: Option<&CStr>) -> io::Result<OwnedFd> {
    let name = name.map_or(std::ptr::null(), CStr::as_ptr);
    // SAFETY: the name is null or a live C string.
    unsafe { Attributes::new().pointer(0, name).fd(8, program).open(RAW_TRACEPOINT_OPEN) }
}

pub fn attach_to_event(program: BorrowedFd, event: BorrowedFd, cookie: u64) -> io::Result<OwnedFd> {
    let attributes = Attributes::new()
        .fd(0, program)
        .fd(4, event)
        .u32(8, ATTACH_PERF_EVENT)
        .bytes(16, &cookie.to_ne_bytes());
    // SAFETY: no pointer is passed.
    unsafe { attributes.open(LINK_CREATE) }
}

/// Attaches to many places in one file: each an offset, a semaphore's offset or zero, and a cookie.
/// A `pid` of zero means every process.
pub fn attach_uprobes(
    program: BorrowedFd,
    path: &CStr,
    places: &[[u64; 3]],
    at_return: bool,
    pid: u32,
) -> io::Result<OwnedFd> {
    let [offsets, semaphores, cookies] =
        [0, 1, 2].map(|field| places.iter().map(|place| place[field]).collect::<Vec<u64>>());
    let attributes = Attributes::new()
        .fd(0, program)
        .u32(8, ATTACH_UPROBE_MULTI)
        .pointer(16, path.as_ptr())
        .pointer(24, offsets.as_ptr())
        .pointer(32, semaphores.as_ptr())
        .pointer(40, cookies.as_ptr())
        .u32(48, places.len() as u32)
        .u32(52, at_return.into())
        .u32(56, pid);
    // SAFETY: the path is a live C string, and the three arrays have the stated length.
    unsafe { attributes.open(LINK_CREATE) }
}
