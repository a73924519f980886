//! What a client can adjust.

use std::path::PathBuf;

/// Limits and switches. Those on what is captured apply to probes that are set afterwards.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Bytes of a string that are captured.
    pub string_size: u32,
    /// Elements of an array or container that are captured.
    pub elements: u32,
    /// Pointers that are followed in a row.
    pub depth: u32,
    /// Bytes of stack that a snapshot copies.
    pub stack_size: u32,
    /// Hits that are kept.
    pub history_size: u32,
    /// Bytes of the ring buffer: a power of two, and at least a page.
    pub buffer_size: u32,
    /// The most that one probe may cost the target, in percent of one core.
    pub overhead_limit: Option<f64>,
    /// What happens to a probe that costs more.
    pub overhead_action: OverheadAction,
    /// The most hits that one probe captures in a second. The rest are only counted.
    pub hit_rate: Option<u32>,
    /// Whether the probes are set in each child that the target forks.
    pub follow_fork: bool,
    /// Whether returns are seen by uretprobes, which can kill a target that throws.
    pub fast_returns: bool,
    /// Whether a probe may go on an equivalent instruction that is cheaper to probe.
    pub move_probes: bool,
    /// Whether a probe whose location is not found waits for a library.
    pub pending: bool,
    /// The language that expressions are read in, or `None` for that of the code they are about.
    pub language: Option<nsdb_commands::Dialect>,
    /// Where separate debug files are sought.
    pub debug_file_directory: Vec<PathBuf>,
    /// Where source that was built under the first directory is now.
    pub substitute_path: Vec<(String, String)>,
}

/// What happens to a probe that goes over [`Settings::overhead_limit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OverheadAction {
    /// It is lifted and put back in turns.
    Sample,
    /// It is disabled.
    Disable,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            string_size: 200,
            elements: 200,
            depth: 2,
            stack_size: 32 << 10,
            history_size: 1000,
            buffer_size: 8 << 20,
            overhead_limit: None,
            overhead_action: OverheadAction::Disable,
            hit_rate: None,
            follow_fork: false,
            fast_returns: false,
            move_probes: true,
            pending: false,
            language: None,
            debug_file_directory: vec!["/usr/lib/debug".into()],
            substitute_path: Vec::new(),
        }
    }
}
