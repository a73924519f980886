//! Starting a program so that probes are in place before its first instruction.
//!
//! The child waits on a pipe before it calls `execve`. A uprobe belongs to a file and a process, so
//! it can be set in that time, and takes effect as the file is mapped. Nothing is ptraced.

use std::ffi::{CStr, CString};

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::{FileSystem, Process};
use crate::arch::system_call;
use crate::model::Program;
use crate::privileges::{self, Account};

/// What a launched program gets in place of the debugger's standard input, output and error.
pub type Streams = [Option<OwnedFd>; 3];

/// A child that has not yet become the program. It exits if this is dropped.
pub struct HeldChild {
    go: io::PipeWriter,
    status: io::PipeReader,
    path: String,
}

struct Image<'a> {
    path: &'a CStr,
    arguments: Vec<*const libc::c_char>,
    environment: Vec<*const libc::c_char>,
    streams: &'a Streams,
    account: Option<&'a Account>,
    open_files: Option<libc::rlimit>,
}

fn pointers(strings: &[CString]) -> Vec<*const libc::c_char> {
    strings.iter().map(|string| string.as_ptr()).chain([std::ptr::null()]).collect()
}

/// Until `execve` the child runs on the same libc file as the program will, which may by then be
/// probed. So it calls the kernel directly, and nsdb's own calls are never reported as hits.
///
/// # Safety
///
/// Only for the child of a fork. It does not allocate, and calls only async-signal-safe functions.
unsafe fn become_program(image: &Image, go: [i32; 2], status: i32) -> ! {
    // SAFETY: every pointer is to memory that the parent prepared, of which the child has a copy.
    unsafe {
        libc::close(go[1]);
        // In a group of its own, the program does not get the Ctrl-C that is meant for nsdb.
        libc::setpgid(0, 0);
        for signal in [libc::SIGPIPE, libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
            libc::signal(signal, libc::SIG_DFL);
        }
        for (number, stream) in (0..).zip(image.streams) {
            stream.as_ref().map(|stream| libc::dup2(stream.as_raw_fd(), number));
        }
        image.open_files.as_ref().map(|limit| libc::setrlimit(libc::RLIMIT_NOFILE, limit));
        let is_dropped = image.account.is_none_or(|account| {
            libc::setgroups(account.groups.len(), account.groups.as_ptr()) == 0
                && libc::setgid(account.gid) == 0
                && libc::setuid(account.uid) == 0
        });
        let mut byte = 0u8;
        let at = (&raw mut byte).expose_provenance();
        system_call(libc::SYS_write, [status as usize, at, 1]);
        if system_call(libc::SYS_read, [go[0] as usize, at, 1]) == 1 {
            let image = [
                image.path.as_ptr().expose_provenance(),
                image.arguments.as_ptr().expose_provenance(),
                image.environment.as_ptr().expose_provenance(),
            ];
            let error = if is_dropped {
                -system_call(libc::SYS_execve, image) as u8
            } else {
                libc::EPERM as u8
            };
            system_call(
                libc::SYS_write,
                [status as usize, (&raw const error).expose_provenance(), 1],
            );
        }
        libc::_exit(127)
    }
}

impl HeldChild {
    /// Under sudo, the program runs as the user who invoked it.
    pub fn prepare(
        program: &Program,
        streams: Streams,
        files: Arc<FileSystem>,
    ) -> Result<(HeldChild, Process)> {
        let account = privileges::invoking_account()?;
        let mut variables: std::collections::BTreeMap<_, _> = std::env::vars_os().collect();
        variables.extend(
            account
                .iter()
                .flat_map(Account::environment)
                .map(|(name, value)| (name.into(), value.into())),
        );
        let environment = variables
            .into_iter()
            .map(|(name, value)| CString::new([name.into_vec(), value.into_vec()].join(&b'=')));
        let environment = environment.collect::<Result<Vec<_>, _>>()?;
        let path = CString::new(program.path.clone().into_os_string().into_vec())?;
        let arguments = [Ok(path.clone())]
            .into_iter()
            .chain(program.arguments.iter().map(|argument| CString::new(&**argument)));
        let arguments =
            arguments.collect::<Result<Vec<_>, _>>().context("an argument holds a zero byte")?;
        let image = Image {
            path: &path,
            arguments: pointers(&arguments),
            environment: pointers(&environment),
            streams: &streams,
            account: account.as_ref(),
            open_files: privileges::original_open_file_limit(),
        };
        let ((go_reader, go), (mut status, status_writer)) = (io::pipe()?, io::pipe()?);
        // SAFETY: the child goes straight to `become_program`, which is written for it.
        let pid = match unsafe { libc::fork() } {
            -1 => return Err(io::Error::last_os_error()).context("cannot start a process"),
            // SAFETY: this is the child.
            0 => unsafe {
                become_program(
                    &image,
                    [go_reader.as_raw_fd(), go.as_raw_fd()],
                    status_writer.as_raw_fd(),
                )
            },
            pid => pid as u32,
        };
        drop(status_writer);
        status.read_exact(&mut [0]).context("the new process died")?;
        Ok((
            HeldChild { go, status, path: program.path.display().to_string() },
            Process::launched(pid, files)?,
        ))
    }

    /// Returns once the child has become the program.
    pub fn start(mut self) -> Result<()> {
        self.go.write_all(&[1])?;
        let mut error = Vec::new();
        self.status.read_to_end(&mut error)?;
        match error.first() {
            Some(number) => bail!(
                "cannot run {}: {}",
                self.path,
                io::Error::from_raw_os_error((*number).into())
            ),
            None => Ok(()),
        }
    }
}
