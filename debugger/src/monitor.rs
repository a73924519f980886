//! How a client follows slow work, and cancels it.

/// A client's view of slow work. Its methods may be called from any thread.
pub trait Monitor: Send + Sync {
    /// Whether the work under way should stop, with [`crate::Error::Cancelled`].
    fn is_cancelled(&self) -> bool {
        false
    }

    /// A task has begun. The function that is returned is told how much of `total` is done, and is
    /// dropped when the task ends.
    fn begin(&self, _task: Task, _total: u64) -> Box<dyn Fn(u64)> {
        Box::new(|_| {})
    }
}

/// Work that can take long enough for a person to notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// Counted in bytes.
    DownloadingDebugInfo,
    /// Counted in sites.
    SettingProbes,
}

/// Shows nothing and never cancels.
impl Monitor for () {}
