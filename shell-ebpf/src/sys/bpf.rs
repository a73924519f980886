//! `bpf(2)`. Each command fills its own member of `union bpf_attr`.

use std::ffi::{CStr, c_char};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use aya_obj::generated::bpf_attach_type::{BPF_PERF_EVENT, BPF_TRACE_UPROBE_MULTI};
use aya_obj::generated::{
    BPF_F_UPROBE_MULTI_RETURN, bpf_attach_type, bpf_attr, bpf_btf_info, bpf_cmd, bpf_func_info,
    bpf_insn, bpf_link_info, bpf_prog_info, bpf_prog_type,
};

use super::{address, checked, new_descriptor};

fn zeroed() -> bpf_attr {
    // SAFETY: every member is made of integers. The kernel requires unused bytes to be zero.
    unsafe { std::mem::zeroed() }
}

fn number(fd: BorrowedFd) -> u32 {
    fd.as_raw_fd() as u32
}

/// # Safety
///
/// Each address in `attr` must be valid for what `command` does with it.
unsafe fn call(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<libc::c_long> {
    let attr = std::ptr::from_mut(attr);
    // SAFETY: the attributes are as long as is stated, and the caller vouches for the addresses.
    checked(unsafe { libc::syscall(libc::SYS_bpf, command as u32, attr, size_of::<bpf_attr>()) })
}

/// # Safety
///
/// As for `call`, and `command` must return a new descriptor.
unsafe fn open(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<OwnedFd> {
    // SAFETY: passed on to the caller.
    unsafe { new_descriptor(call(command, attr)) }
}

/// # Safety
///
/// `command` must be one on a single element, and `key` and `value` must have the map's sizes.
pub unsafe fn map_access(
    command: bpf_cmd,
    map: BorrowedFd,
    key: &[u8],
    value: &mut [u8],
) -> io::Result<()> {
    let mut attr = zeroed();
    attr.__bindgen_anon_2.map_fd = number(map);
    attr.__bindgen_anon_2.key = address(key.as_ptr());
    attr.__bindgen_anon_2.__bindgen_anon_1.value = address(value.as_mut_ptr());
    // SAFETY: passed on to the caller.
    unsafe { call(command, &mut attr) }.map(drop)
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
    let mut attr = zeroed();
    attr.batch.in_batch = position.as_ref().map_or(0, |from| address(from));
    attr.batch.out_batch = address(&raw mut next);
    attr.batch.keys = address(keys.as_mut_ptr());
    attr.batch.values = address(values.as_mut_ptr());
    attr.batch.count = room;
    attr.batch.map_fd = number(map);
    // SAFETY: a hash map's position is four bytes, and the caller vouches for the buffers.
    let is_last = match unsafe { call(bpf_cmd::BPF_MAP_LOOKUP_BATCH, &mut attr) } {
        Ok(_) => false,
        Err(error) if error.kind() == io::ErrorKind::NotFound => true,
        Err(error) => return Err(error),
    };
    *position = Some(next);
    // SAFETY: this is the member that was filled.
    Ok((unsafe { attr.batch.count } as usize, is_last))
}

pub struct ProgramSpec<'a> {
    pub kind: bpf_prog_type,
    pub attach_type: Option<bpf_attach_type>,
    pub flags: u32,
    pub instructions: &'a [bpf_insn],
    /// The BTF that types the functions, and for each its start and its type.
    pub functions: Option<(BorrowedFd<'a>, &'a [bpf_func_info])>,
    /// The kernel function to attach to, and the BTF of its module.
    pub target: Option<(u32, Option<BorrowedFd<'a>>)>,
}

/// With a non-empty `log`, the verifier explains itself there.
pub fn load_program(spec: &ProgramSpec, log: &mut [u8]) -> io::Result<OwnedFd> {
    // The kernel offers its tracing helpers only to programs under a GPL-compatible licence.
    const LICENCE: &CStr = c"Dual MIT/GPL";
    let mut attr = zeroed();
    // SAFETY: zero is valid for every field of every member.
    let load = unsafe { &mut attr.__bindgen_anon_3 };
    load.prog_type = spec.kind as u32;
    load.insn_cnt = spec.instructions.len() as u32;
    load.insns = address(spec.instructions.as_ptr());
    load.license = address(LICENCE.as_ptr());
    load.prog_flags = spec.flags;
    load.prog_name.iter_mut().zip(b"nsdb").for_each(|(slot, byte)| *slot = *byte as c_char);
    load.expected_attach_type = spec.attach_type.map_or(0, |kind| kind as u32);
    if !log.is_empty() {
        load.log_level = 1;
        load.log_size = log.len() as u32;
        load.log_buf = address(log.as_mut_ptr());
    }
    if let Some((btf, functions)) = spec.functions {
        load.prog_btf_fd = number(btf);
        load.func_info_rec_size = size_of::<bpf_func_info>() as u32;
        load.func_info = address(functions.as_ptr());
        load.func_info_cnt = functions.len() as u32;
    }
    if let Some((id, module)) = spec.target {
        load.attach_btf_id = id;
        load.__bindgen_anon_1.attach_btf_obj_fd = module.map_or(0, number);
    }
    loop {
        // SAFETY: each address is of a live slice whose length is given beside it.
        match unsafe { open(bpf_cmd::BPF_PROG_LOAD, &mut attr) } {
            // A signal interrupts the verifier.
            Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => {}
            result => return result,
        }
    }
}

pub fn load_btf(btf: &[u8]) -> io::Result<OwnedFd> {
    let mut attr = zeroed();
    attr.__bindgen_anon_7.btf = address(btf.as_ptr());
    attr.__bindgen_anon_7.btf_size = btf.len() as u32;
    // SAFETY: the address is of a live slice whose length is given beside it.
    unsafe { open(bpf_cmd::BPF_BTF_LOAD, &mut attr) }
}

fn next_btf_id(id: u32) -> io::Result<u32> {
    let mut attr = zeroed();
    attr.__bindgen_anon_6.__bindgen_anon_1.start_id = id;
    // SAFETY: no address is passed, and the member that is read is the one that was filled.
    unsafe { call(bpf_cmd::BPF_BTF_GET_NEXT_ID, &mut attr).map(|_| attr.__bindgen_anon_6.next_id) }
}

fn open_btf(id: u32) -> io::Result<OwnedFd> {
    let mut attr = zeroed();
    attr.__bindgen_anon_6.__bindgen_anon_1.btf_id = id;
    // SAFETY: no address is passed.
    unsafe { open(bpf_cmd::BPF_BTF_GET_FD_BY_ID, &mut attr) }
}

/// # Safety
///
/// `T` must be the kernel's description of this kind of object, and each address in it be valid.
unsafe fn describe<T>(object: BorrowedFd, info: &mut T) -> io::Result<()> {
    let mut attr = zeroed();
    attr.info.bpf_fd = number(object);
    attr.info.info_len = size_of::<T>() as u32;
    attr.info.info = address(std::ptr::from_mut(info));
    // SAFETY: `info` has the stated length, and the caller vouches for the rest.
    unsafe { call(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, &mut attr) }.map(drop)
}

/// How often the kernel did not run the program, because a program was running on that processor.
pub fn recursion_misses(program: BorrowedFd) -> io::Result<u64> {
    // SAFETY: every field is an integer, and no address is passed.
    unsafe {
        let mut info: bpf_prog_info = std::mem::zeroed();
        describe(program, &mut info).map(|()| info.recursion_misses)
    }
}

/// A kprobe's `nmissed`, which a link gives from Linux 6.7; zero before, and for other links.
pub fn kprobe_misses(link: BorrowedFd) -> io::Result<u64> {
    use aya_obj::generated::bpf_link_type::BPF_LINK_TYPE_PERF_EVENT;
    use aya_obj::generated::bpf_perf_event_type::{
        BPF_PERF_EVENT_KPROBE, BPF_PERF_EVENT_KRETPROBE,
    };
    // SAFETY: every member is made of integers, and no address is passed.
    unsafe {
        let mut info: bpf_link_info = std::mem::zeroed();
        describe(link, &mut info)?;
        let event = info.__bindgen_anon_1.perf_event;
        let is_kprobe = info.type_ == BPF_LINK_TYPE_PERF_EVENT as u32
            && [BPF_PERF_EVENT_KPROBE as u32, BPF_PERF_EVENT_KRETPROBE as u32]
                .contains(&event.type_);
        Ok(if is_kprobe { event.__bindgen_anon_1.kprobe.missed } else { 0 })
    }
}

fn btf_is_named(btf: BorrowedFd, name: &str) -> bool {
    let mut own_name = [0u8; 64];
    let mut info = bpf_btf_info {
        btf: 0,
        btf_size: 0,
        id: 0,
        name: address(own_name.as_mut_ptr()),
        name_len: own_name.len() as u32,
        kernel_btf: 0,
    };
    // SAFETY: `info` points to `own_name`, which has the stated length and outlives the call.
    let described = unsafe { describe(btf, &mut info) }.is_ok();
    described && own_name.split(|byte| *byte == 0).next() == Some(name.as_bytes())
}

/// The BTF of the loaded kernel module called `name`.
pub fn module_btf(name: &str) -> io::Result<OwnedFd> {
    let mut id = 0;
    loop {
        id = next_btf_id(id)?;
        if let Ok(btf) = open_btf(id)
            && btf_is_named(btf.as_fd(), name)
        {
            return Ok(btf);
        }
    }
}

/// Runs a raw-tracepoint program once, on this thread, and gives its result.
pub fn run_once(program: BorrowedFd) -> io::Result<u32> {
    let mut attr = zeroed();
    attr.test.prog_fd = number(program);
    // SAFETY: no address is passed, and the member that is read is the one that was filled.
    unsafe { call(bpf_cmd::BPF_PROG_TEST_RUN, &mut attr).map(|_| attr.test.retval) }
}

/// Attaches to a raw tracepoint or, without a name, to the function that the program was loaded for.
pub fn attach_raw(program: BorrowedFd, name: Option<&CStr>) -> io::Result<OwnedFd> {
    let mut attr = zeroed();
    attr.raw_tracepoint.name = name.map_or(0, |name| address(name.as_ptr()));
    attr.raw_tracepoint.prog_fd = number(program);
    // SAFETY: the name is null or a live C string.
    unsafe { open(bpf_cmd::BPF_RAW_TRACEPOINT_OPEN, &mut attr) }
}

pub fn attach_to_event(program: BorrowedFd, event: BorrowedFd, cookie: u64) -> io::Result<OwnedFd> {
    let mut attr = zeroed();
    attr.link_create.__bindgen_anon_1.prog_fd = number(program);
    attr.link_create.__bindgen_anon_2.target_fd = number(event);
    attr.link_create.attach_type = BPF_PERF_EVENT as u32;
    attr.link_create.__bindgen_anon_3.perf_event.bpf_cookie = cookie;
    // SAFETY: no address is passed.
    unsafe { open(bpf_cmd::BPF_LINK_CREATE, &mut attr) }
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
    let mut attr = zeroed();
    attr.link_create.__bindgen_anon_1.prog_fd = number(program);
    attr.link_create.attach_type = BPF_TRACE_UPROBE_MULTI as u32;
    // SAFETY: zero is valid for every field of every member.
    let uprobes = unsafe { &mut attr.link_create.__bindgen_anon_3.uprobe_multi };
    uprobes.path = address(path.as_ptr());
    uprobes.offsets = address(offsets.as_ptr());
    uprobes.ref_ctr_offsets = address(semaphores.as_ptr());
    uprobes.cookies = address(cookies.as_ptr());
    uprobes.cnt = places.len() as u32;
    uprobes.flags = if at_return { BPF_F_UPROBE_MULTI_RETURN } else { 0 };
    uprobes.pid = pid;
    // SAFETY: the path is a live C string, and the three arrays have the stated length.
    unsafe { open(bpf_cmd::BPF_LINK_CREATE, &mut attr) }
}
