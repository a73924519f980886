//! A running process, seen only through `/proc`, its pidfd and reads of its memory.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use nsdb_dwarf::{Elf, FileAddress};
use nsdb_ebpf::arch::PAGE_SIZE;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags, Signal, WaitId, WaitIdOptions};

use super::{FileSystem, Host, Mapping, Module, Modules, mappings, memory};
use crate::model::ExitStatus;
use crate::text::printable;

const KERNEL_THREAD: u32 = 0x0020_0000;

pub struct Process {
    pub pid: u32,
    pub files: Arc<FileSystem>,
    /// Names this very process, even once its pid is another's.
    pidfd: OwnedFd,
    is_launched: bool,
}

pub struct Thread {
    pub tid: u32,
    pub name: Vec<u8>,
    /// As in `ps`.
    pub state: char,
    flags: u32,
    exit_code: Option<i32>,
}

/// A thread's name is any bytes, which is why this file is not read as text.
fn read_thread(pid: u32, tid: u32) -> io::Result<Thread> {
    let stat = std::fs::read(format!("/proc/{pid}/task/{tid}/stat"))?;
    let parse = || {
        let (open, close) = (
            stat.iter().position(|byte| *byte == b'(')?,
            stat.iter().rposition(|byte| *byte == b')')?,
        );
        let fields: Vec<&str> =
            std::str::from_utf8(&stat[close + 1..]).ok()?.split_whitespace().collect();
        let (state, flags) = (fields.first()?.chars().next()?, fields.get(6)?.parse().ok()?);
        Some(Thread {
            tid,
            name: stat.get(open + 1..close)?.to_vec(),
            state,
            flags,
            exit_code: fields.get(49).and_then(|code| code.parse().ok()),
        })
    };
    parse().ok_or(io::ErrorKind::InvalidData.into())
}

impl Thread {
    fn is_alive(&self) -> bool {
        !matches!(self.state, 'Z' | 'X')
    }
}

fn from_wait_status(status: i32) -> ExitStatus {
    if status & 0x7f == 0 {
        ExitStatus::Code(status >> 8 & 0xff)
    } else {
        ExitStatus::Signal(status & 0x7f)
    }
}

impl Process {
    pub fn open(pid: u32, host: &Arc<Host>) -> Result<Process> {
        if std::fs::read_link("/proc/self").ok() != Some(std::process::id().to_string().into()) {
            bail!("/proc is not mounted for nsdb's pid namespace; try `mount -t proc proc /proc`");
        } else if pid == std::process::id() {
            bail!("nsdb never traces itself");
        }
        let gone = || anyhow!("there is no process {pid}");
        let thread = read_thread(pid, pid).map_err(|_| gone())?;
        if thread.flags & KERNEL_THREAD != 0 {
            bail!(
                "{pid} ({}) is a kernel thread, which has no program; use `nsdb --all` with `kernel:FUNC`",
                printable(&thread.name)
            );
        }
        let pidfd = rustix::process::pidfd_open(
            Pid::from_raw(pid as i32).ok_or_else(gone)?,
            PidfdFlags::empty(),
        )
        .map_err(|_| gone())?;
        let mut process = Process {
            pid,
            files: Arc::new(FileSystem::of_host(host.clone())),
            pidfd,
            is_launched: false,
        };
        let live = process.live_thread().with_context(|| format!("process {pid} has exited"))?;
        process.files = Arc::new(
            FileSystem::of_thread(live, host.clone())
                .with_context(|| format!("cannot inspect process {pid}"))?,
        );
        Ok(process)
    }

    pub(super) fn launched(pid: u32, files: Arc<FileSystem>) -> Result<Process> {
        let pidfd = rustix::process::pidfd_open(
            Pid::from_raw(pid as i32).context("no pid")?,
            PidfdFlags::empty(),
        )?;
        Ok(Process { pid, files, pidfd, is_launched: true })
    }

    pub fn is_launched(&self) -> bool {
        self.is_launched
    }

    /// Becomes readable when the process has exited.
    pub fn exit_notifier(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }

    pub fn has_exited(&self) -> bool {
        rustix::event::poll(
            &mut [PollFd::new(&self.pidfd, PollFlags::IN)],
            Some(&Timespec::default()),
        )
        .is_ok_and(|ready| ready > 0)
    }

    /// How it ended: known for nsdb's own child, and for another's while it is a zombie or if the
    /// kernel keeps it with the pidfd (Linux 6.15).
    pub fn exit_status(&self) -> ExitStatus {
        if self.is_launched {
            let status =
                rustix::process::waitid(WaitId::PidFd(self.pidfd.as_fd()), WaitIdOptions::EXITED)
                    .ok()
                    .flatten();
            let known = status.and_then(|s| {
                s.exit_status()
                    .map(ExitStatus::Code)
                    .or(s.terminating_signal().map(ExitStatus::Signal))
            });
            return known.unwrap_or(ExitStatus::Unknown);
        }
        let as_zombie = read_thread(self.pid, self.pid)
            .ok()
            .filter(|thread| !thread.is_alive())
            .and_then(|thread| thread.exit_code);
        self.status_kept_with_pidfd().or(as_zombie).map_or(ExitStatus::Unknown, from_wait_status)
    }

    fn status_kept_with_pidfd(&self) -> Option<i32> {
        const GET_INFO: u32 = 0xc040_ff0b;
        const WANT_EXIT: u32 = 1 << 3;
        // `struct pidfd_info`: a mask of what is wanted and given, and last the wait status.
        let mut info = [0u32; 16];
        info[0] = WANT_EXIT;
        // SAFETY: the request's size field is that of `info`, which the kernel does not write beyond.
        let result = unsafe {
            libc::ioctl(
                std::os::fd::AsRawFd::as_raw_fd(&self.pidfd),
                GET_INFO as _,
                info.as_mut_ptr(),
            )
        };
        (result == 0 && info[0] & WANT_EXIT != 0).then_some(info[15] as i32)
    }

    pub fn is_stopped(&self) -> bool {
        read_thread(self.pid, self.pid).is_ok_and(|thread| thread.state == 'T')
    }

    /// Lets the process go on, if it is nsdb's own child.
    pub fn resume_if_launched(&self) {
        if self.is_launched {
            let _ = rustix::process::pidfd_send_signal(&self.pidfd, Signal::CONT);
        }
    }

    /// Ends the process, if it is nsdb's own child.
    pub fn end_if_launched(&self) {
        if self.is_launched && !self.has_exited() {
            // It leads a group of its own, and its pid cannot be reused before it is waited for.
            if let Some(group) = Pid::from_raw(self.pid as i32) {
                let _ = rustix::process::kill_process_group(group, Signal::KILL);
            }
            let _ = rustix::process::pidfd_send_signal(&self.pidfd, Signal::KILL);
            self.exit_status();
        }
    }

    pub fn name(&self) -> String {
        read_thread(self.pid, self.pid)
            .map_or_else(|_| "?".into(), |thread| printable(&thread.name).into_owned())
    }

    pub fn threads(&self) -> Vec<Thread> {
        let entries =
            std::fs::read_dir(format!("/proc/{}/task", self.pid)).into_iter().flatten().flatten();
        let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        ids.filter_map(|tid| read_thread(self.pid, tid).ok()).filter(Thread::is_alive).collect()
    }

    pub fn is_thread_alive(&self, tid: u32) -> bool {
        read_thread(self.pid, tid).is_ok_and(|thread| thread.is_alive())
    }

    /// The main thread or, if that has exited and so has no memory, the oldest of the others.
    pub fn live_thread(&self) -> Option<u32> {
        let thread = if self.is_thread_alive(self.pid) {
            Some(self.pid)
        } else {
            self.threads().first().map(|thread| thread.tid)
        };
        thread.filter(|_| !self.has_exited())
    }

    pub fn children(&self) -> Vec<u32> {
        let of = |thread: Thread| {
            std::fs::read_to_string(format!("/proc/{}/task/{}/children", self.pid, thread.tid)).ok()
        };
        let lists: String = self.threads().into_iter().filter_map(of).collect();
        lists.split_whitespace().filter_map(|pid| pid.parse().ok()).collect()
    }

    pub fn has_seccomp(&self) -> bool {
        let is_confined = |thread: Thread| {
            let status = std::fs::read(format!("/proc/{}/task/{}/status", self.pid, thread.tid))
                .unwrap_or_default();
            String::from_utf8_lossy(&status)
                .lines()
                .any(|line| line.strip_prefix("Seccomp:").is_some_and(|mode| mode.trim() != "0"))
        };
        self.threads().into_iter().any(is_confined)
    }

    /// Reads through `thread`, as far as the end of the page at most.
    pub fn read_memory(thread: u32, address: u64, buffer: &mut [u8]) -> Option<usize> {
        memory::read(thread, address, buffer)
    }

    /// Fails with the reason that the process's executable cannot be used.
    pub(super) fn check_executable(&self) -> Result<()> {
        let file =
            std::fs::File::open(format!("/proc/{}/exe", self.live_thread().unwrap_or(self.pid)));
        let checked = file.map_err(nsdb_dwarf::Error::from).and_then(|file| Elf::open(&file));
        checked.map(drop).with_context(|| format!("cannot use the program of process {}", self.pid))
    }

    /// What is mapped, not what the path names now: the file may have been replaced or deleted.
    fn open_mapped(&self, thread: u32, mapping: &Mapping) -> Option<std::fs::File> {
        let by_range = || {
            FileSystem::open_on_host(Path::new(&format!(
                "/proc/{thread}/map_files/{:x}-{:x}",
                mapping.addresses.start, mapping.addresses.end
            )))
        };
        // Following those links takes CAP_SYS_ADMIN or CAP_CHECKPOINT_RESTORE.
        let is_same =
            |file: &std::fs::File| file.metadata().is_ok_and(|stat| stat.ino() == mapping.inode);
        let by_name = || self.files.open_in_root(&mapping.path).ok().filter(is_same);
        by_range()
            .ok()
            .or_else(by_name)
            .or_else(|| std::fs::File::open(format!("/proc/{thread}/exe")).ok().filter(is_same))
    }

    /// Each module with its load bias, the executable first.
    pub(super) fn mapped_modules(&self, registry: &Modules) -> Result<Vec<(Rc<Module>, u64)>> {
        let thread =
            self.live_thread().with_context(|| format!("process {} has exited", self.pid))?;
        let all =
            mappings(thread).with_context(|| format!("cannot inspect process {}", self.pid))?;
        let executable =
            std::fs::metadata(format!("/proc/{thread}/exe")).map(|stat| stat.ino()).ok();
        // Where a program has moved its code to other memory, only the start of its file is left.
        let precedes_copy = |pair: &[Mapping]| {
            pair[0].inode != 0
                && pair[0].offset == 0
                && pair[1].is_executable
                && pair[1].inode != pair[0].inode
                && pair[0].addresses.end == pair[1].addresses.start
        };
        let has_code = |inode| all.iter().any(|own| own.is_executable && own.inode == inode);
        let headers = all.windows(2).filter(|pair| precedes_copy(pair) && !has_code(pair[0].inode));
        let mut mappings: Vec<&Mapping> = all
            .iter()
            .filter(|own| own.is_executable)
            .chain(headers.map(|pair| &pair[0]))
            .collect();
        mappings.sort_by_key(|mapping| (Some(mapping.inode) != executable, mapping.inode == 0));
        let mut found: Vec<(Rc<Module>, u64)> = Vec::new();
        for mapping in mappings {
            let module = match mapping.inode {
                0 => (mapping.path == Path::new("[vdso]") && !found.is_empty())
                    .then(|| registry.vdso(&self.files))
                    .flatten(),
                _ => self
                    .open_mapped(thread, mapping)
                    .and_then(|file| registry.open(file, &mapping.path, &self.files).ok()),
            };
            let placed = module.and_then(|module| {
                let (elf, Range { start, end }) =
                    (module.binary().elf(), mapping.addresses.clone());
                let bias = match mapping.is_executable {
                    true => elf.bias_of_code_mapping(start, mapping.offsets()),
                    false => Some(start.wrapping_sub(elf.extent().start)).filter(|bias| {
                        elf.is_code(FileAddress(
                            end.wrapping_sub(*bias).wrapping_add(PAGE_SIZE - 1),
                        )) || elf.is_code(FileAddress(end.wrapping_sub(*bias)))
                    }),
                };
                Some((module, bias?))
            });
            found.extend(placed.filter(|(module, bias)| {
                !found.iter().any(|(known, at)| known.number == module.number && at == bias)
            }));
        }
        Ok(found)
    }
}
