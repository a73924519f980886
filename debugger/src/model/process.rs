//! Programs, processes, threads and goroutines.

use std::path::PathBuf;

use super::FrameLabel;

/// A program that can be launched.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Program {
    /// Absolute.
    pub path: PathBuf,
    /// Without the program's own name.
    pub arguments: Vec<String>,
}

/// A process as it was when the debugger attached to it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProcessInfo {
    /// Its id.
    pub pid: u32,
    /// Escaped for a terminal.
    pub name: String,
    /// How many threads it had.
    pub threads: usize,
}

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExitStatus {
    /// It exited with this code.
    Code(i32),
    /// This signal ended it.
    Signal(i32),
    /// Only its parent was told.
    Unknown,
}

/// A thread of the target.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ThreadInfo {
    /// Its process.
    pub pid: u32,
    /// Its own id.
    pub tid: u32,
    /// Any bytes, as the target set them.
    pub name: Vec<u8>,
    /// The letter that `ps` shows.
    pub state: char,
}

/// A goroutine of the target.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GoroutineInfo {
    /// The runtime's number for it.
    pub id: u64,
    /// What it is doing, with the runtime's reason if it waits.
    pub state: String,
    /// The function that it was started in.
    pub start: String,
    /// Its innermost frame outside the runtime, unless it is running.
    pub frame: Option<FrameLabel>,
}

/// What became of a child that the target forked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Child {
    /// Forks are not followed. This is told of the first only.
    NotFollowed,
    /// The probes are now set in this process too.
    Followed(u32),
    /// This process was gone before it could be probed.
    Gone(u32),
}
