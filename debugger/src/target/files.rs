//! Opening the files that a target names, without leaving that target's root.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags};

use super::debuginfod;
use crate::monitor::Monitor;

/// What every target shares: where debug files are sought, what went wrong, and who is watching.
pub struct Host {
    directories: Mutex<Vec<PathBuf>>,
    warnings: Mutex<Vec<String>>,
    pub monitor: Arc<dyn Monitor>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Host {
    pub fn new(directories: Vec<PathBuf>, monitor: Arc<dyn Monitor>) -> Host {
        Host { directories: Mutex::new(directories), warnings: Mutex::default(), monitor }
    }

    pub fn set_directories(&self, directories: Vec<PathBuf>) {
        *lock(&self.directories) = directories;
    }

    pub fn warn(&self, message: String) {
        lock(&self.warnings).push(message);
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.warnings))
    }
}

pub struct FileSystem {
    /// The target's root directory, where that is not nsdb's own.
    root: Option<OwnedFd>,
    pub host: Arc<Host>,
}

/// Opening a device or a pipe can block or have effects, so the kind is checked on a bare handle.
fn reopen_if_regular(handle: OwnedFd) -> io::Result<File> {
    match FileType::from_raw_mode(rustix::fs::fstat(&handle)?.st_mode) {
        FileType::RegularFile => File::open(format!("/proc/self/fd/{}", handle.as_raw_fd())),
        _ => Err(io::Error::other("it is not a regular file")),
    }
}

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

impl FileSystem {
    pub fn of_host(host: Arc<Host>) -> FileSystem {
        FileSystem { root: None, host }
    }

    pub fn of_thread(thread: u32, host: Arc<Host>) -> io::Result<FileSystem> {
        let same = |name: &str| {
            let identity = |owner: &str| {
                rustix::fs::stat(format!("/proc/{owner}/{name}"))
                    .map(|stat| (stat.st_dev, stat.st_ino))
            };
            io::Result::Ok(identity("self")? == identity(&thread.to_string())?)
        };
        let is_host = same("root")? && same("ns/mnt")?;
        let root = (!is_host)
            .then(|| rustix::fs::open(format!("/proc/{thread}/root"), HANDLE, Mode::empty()));
        Ok(FileSystem { root: root.transpose()?, host })
    }

    pub fn is_host(&self) -> bool {
        self.root.is_none()
    }

    pub fn open_on_host(path: &Path) -> io::Result<File> {
        reopen_if_regular(rustix::fs::open(path, HANDLE, Mode::empty())?)
    }

    /// Neither `..` nor a symbolic link leads out of the target's root.
    pub fn open_in_root(&self, path: &Path) -> io::Result<File> {
        let Some(root) = &self.root else { return Self::open_on_host(path) };
        reopen_if_regular(rustix::fs::openat2(
            root,
            path,
            HANDLE,
            Mode::empty(),
            ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS,
        )?)
    }
}

/// Debug files may come from the host too, since each is checked against the binary's build-id.
impl nsdb_dwarf::Files for FileSystem {
    fn open(&self, path: &Path) -> Vec<File> {
        let on_host = (!self.is_host()).then(|| Self::open_on_host(path));
        [self.open_in_root(path)].into_iter().chain(on_host).flatten().collect()
    }

    fn debug_directories(&self) -> Vec<PathBuf> {
        lock(&self.host.directories).clone()
    }

    fn download(&self, build_id: &str) -> Option<File> {
        debuginfod::fetch(build_id, &*self.host.monitor).unwrap_or_else(|error| {
            self.warn(format!(
                "cannot download the debug information for build-id {build_id}: {error:#}"
            ));
            None
        })
    }

    fn warn(&self, message: String) {
        self.host.warn(message);
    }
}
