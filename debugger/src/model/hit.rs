//! Hits, and the frames of their stacks.

use std::sync::Arc;

use nsdb_dwarf::SourceLine;

use super::Value;

/// Why a call whose future was dropped has no result.
pub(crate) const CANCELLED: &str = "cancelled";

/// What one hit reports.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct HitReport {
    /// The number of the probe.
    pub probe: u64,
    /// The number of the hit, counted from 1 over all probes.
    pub seq: u64,
    /// Since the epoch.
    pub time_ns: u64,
    /// The process.
    pub pid: u32,
    /// The thread.
    pub tid: u32,
    /// The processor that the thread ran on.
    pub cpu: u32,
    /// Any bytes, as the target set them.
    pub thread_name: Vec<u8>,
    /// The goroutine's id, in Go code.
    pub goroutine: Option<u64>,
    /// The function, USDT probe, system call or tracepoint.
    pub function: Arc<str>,
    /// Absent without debug information.
    pub source: Option<Line>,
    /// Whether the hit is in an inlined copy of the function.
    pub is_inlined: bool,
    /// The values that `detail` describes.
    pub values: Vec<NamedValue>,
    /// What kind of probe reported it.
    pub detail: Detail,
    /// Present at a return.
    pub call: Option<Call>,
}

/// A variable, or an expression that was asked for.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct NamedValue {
    /// The variable's name, or the expression as it was typed.
    pub name: Arc<str>,
    /// Its value.
    pub value: Value,
    /// Whether it is a parameter of the function.
    pub is_argument: bool,
}

/// What a hit's values are.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Detail {
    /// The variables in scope.
    Variables,
    /// Those that were asked for.
    Values,
    /// The arguments of a `dprintf`, which makes this line of them.
    Message(Message),
    /// There are none: a watched object has changed.
    Change {
        /// As it was typed.
        expression: Arc<str>,
        /// The value before.
        old: Value,
        /// The value after.
        new: Value,
    },
}

/// A `dprintf` line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// With the target's strings as they are.
    pub exact: String,
    /// With the target's strings escaped for a terminal.
    pub escaped: String,
}

/// How a call ended.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Call {
    /// Absent for a function that returns nothing.
    pub result: Option<Value>,
    /// Absent where the call was left by a tail call.
    pub latency_ns: Option<u64>,
    /// How many traced calls of the same thread it is inside.
    pub depth: u32,
}

/// One line of a backtrace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct FrameLabel {
    /// `??` if it is not known.
    pub function: Arc<str>,
    /// Absent without debug information.
    pub source: Option<Line>,
    /// Whether the function is inlined into the next frame's.
    pub is_inlined: bool,
    /// The file name of the program or library.
    pub module: Option<Arc<str>>,
    /// The next instruction, or the return address.
    pub address: u64,
    /// How far into its function the address is.
    pub offset: Option<u64>,
}

/// A line of source code.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Line {
    /// As the debug information has it.
    pub path: Arc<str>,
    /// Counted from 1.
    pub number: u32,
}

/// A register in one frame.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RegisterValue {
    /// As the processor's manual has it.
    pub name: String,
    /// Absent if the frame did not save it.
    pub value: Option<u64>,
    /// The symbol that the value points into.
    pub symbol: Option<String>,
}

impl Call {
    /// Whether it is of an async function whose future was dropped unfinished. Its latency is then
    /// the time until that.
    pub fn is_cancelled(&self) -> bool {
        self.result == Some(Value::unavailable(CANCELLED))
    }
}

impl FrameLabel {
    pub(crate) fn unknown(address: u64) -> FrameLabel {
        FrameLabel {
            function: "??".into(),
            source: None,
            is_inlined: false,
            module: None,
            address,
            offset: None,
        }
    }

    /// Whether the frame is the kernel's.
    pub fn is_in_kernel(&self) -> bool {
        crate::arch::is_kernel_address(self.address)
    }
}

impl Line {
    pub(crate) fn of(source: &SourceLine) -> Line {
        Line { path: source.file.clone(), number: source.line }
    }

    /// The last part of the path.
    #[inline]
    pub fn file_name(&self) -> &str {
        &self.path[self.path.bytes().rposition(|byte| byte == b'/').map_or(0, |slash| slash + 1)..]
    }
}

impl std::fmt::Display for Line {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}:{}", self.file_name(), self.number)
    }
}
