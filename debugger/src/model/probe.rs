//! Probes: how they are set, where they are and what they have counted.

use std::fmt;
use std::sync::Arc;

use nsdb_commands::ProbeSpec;

use super::{Approximation, Error, Line, Settings};

/// What a client can ask of a probe beyond its command's own words.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ProbeOptions {
    /// Whether a hit copies its stack even though it reports only some values.
    pub with_stack: bool,
    /// Whether `stack` leaves out the user's frames.
    pub without_user_stack: bool,
    /// Whether `stack` leaves out the kernel's frames.
    pub without_kernel_stack: bool,
    /// Whether `stack` counts each process apart.
    pub stacks_per_process: bool,
}

/// Whether a probe is in the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProbeState {
    /// It is.
    Enabled,
    /// It will be once its location exists.
    Pending,
    /// It is not, and costs the target nothing.
    Disabled,
}

/// A probe's definition, and where it is set.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProbeInfo {
    /// Counted from 1.
    pub id: u64,
    /// Its `Display` is the command that sets it.
    pub spec: ProbeSpec,
    /// Whether it is in the target.
    pub state: ProbeState,
    /// As they were when it was set.
    pub settings: Settings,
    /// How many places its location names.
    pub locations: usize,
    /// How many of those are inlined copies.
    pub inlined: usize,
    /// How many different functions they are in.
    pub functions: usize,
    /// The first of those places.
    pub first: Option<Place>,
    /// Why its hits and losses may not add up to what happened.
    pub approximations: Vec<Approximation>,
}

/// A place in the target's code.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The function, USDT probe, system call or tracepoint.
    pub function: Arc<str>,
    /// Absent without debug information.
    pub source: Option<Line>,
    /// The file name of the program or library; absent in the kernel.
    pub module: Option<String>,
}

/// A probe that has just been planned.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Planned {
    /// The probe.
    pub probe: ProbeInfo,
    /// What a person should know: the hits that it cannot see, or why it is pending.
    pub notices: Vec<String>,
}

/// What has happened to a probe without a request.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ProbeChange {
    /// Its location is not in the new program, for the reason given.
    Pending(String),
    /// It could not be set again, and is disabled.
    Failed(Error),
    /// It is now set in these modules too, which were just loaded. Earlier calls were missed.
    Extended(Vec<String>),
    /// It could not be set in these modules, which were just loaded.
    NotExtended(Vec<String>, Error),
    /// A watchpoint has found its object in a new process.
    Watching {
        /// Whether it was set before the program's own code began to run.
        is_from_start: bool,
    },
}

/// What a probe has counted.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct ProbeCounts {
    /// Hits that were reported or aggregated.
    pub hits: u64,
    /// Hits that were not, for any [`LossReason`].
    pub lost: u64,
    /// Calls that were left without a return.
    pub never_returned: u64,
    /// Calls that have begun and not yet returned.
    pub calls_in_progress: u64,
    /// What it has lately cost the target, in percent of one core.
    pub overhead_percent: f64,
}

/// Why hits were lost.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum LossReason {
    /// The ring buffer was full.
    RingFull,
    /// Too many hits were in progress at once.
    NoScratch,
    /// The table of calls in progress was full.
    CallTableFull,
    /// The aggregate's map was full.
    AggregateFull,
    /// The condition needed a value that could not be read.
    ConditionFailed,
    /// A key or measure could not be read.
    ValueFailed,
    /// The probe had captured as many hits in that second as the hit rate allows.
    OverRate,
    /// A write left a value that several threads write as it had last been seen.
    Overtaken,
    /// The kernel did not run the probe's program.
    KernelMissed,
    /// A question about a recording needed a value that it does not hold.
    NotRecorded,
    /// As a recording words it.
    Recorded(String),
}

impl fmt::Display for LossReason {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            LossReason::RingFull => "the ring buffer was full; see `set buffer-size`",
            LossReason::NoScratch => "too many hits were in progress at once",
            LossReason::CallTableFull => {
                "the table of calls in progress was full; with `fast-returns` a thread has room for 64"
            }
            LossReason::AggregateFull => "the aggregate's map was full",
            LossReason::ConditionFailed => {
                "the condition could not be evaluated: a value was unreadable or unavailable"
            }
            LossReason::ValueFailed => "a key or value was unreadable or unavailable",
            LossReason::OverRate => {
                "they were over the hit-rate, and were only counted; see `set hit-rate`"
            }
            LossReason::Overtaken => {
                "another thread wrote before the new value could be read, or the same value was written"
            }
            LossReason::KernelMissed => {
                "the kernel skipped the probe, as it does inside another probe; some may be of other processes"
            }
            LossReason::NotRecorded => "a value that this needs was not recorded",
            LossReason::Recorded(reason) => reason,
        })
    }
}

/// How a probe is carried out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explanation {
    /// Each place that it is attached to.
    pub sites: Vec<SiteExplanation>,
    /// The instructions of each of its BPF programs.
    pub listings: Vec<String>,
}

/// One place that a probe is attached to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SiteExplanation {
    /// The place that it belongs to.
    pub place: Place,
    /// What the site is there for, such as "entry" or "return".
    pub purpose: &'static str,
    /// The address in the file that it stands for, and where it really is; absent for a hook.
    pub addresses: Option<(u64, u64)>,
    /// The kernel's hook, in words.
    pub hook: String,
    /// Whether the kernel emulates the instruction, rather than single-stepping it.
    pub is_emulated: bool,
    /// About what the trap costs, for each hit.
    pub cost_ns: u32,
    /// What a hit reads.
    pub reads: Reads,
    /// The names of the values that a hit reports.
    pub values: Vec<Arc<str>>,
}

/// How many reads of each kind a site's code holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reads {
    /// Of up to eight bytes.
    pub words: u64,
    /// Of strings.
    pub strings: u64,
    /// Of whole objects.
    pub blocks: u64,
    /// The most that the blocks hold together.
    pub block_bytes: u64,
}

/// A probe of a recording.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordedProbe {
    /// The command that set it.
    pub command: String,
    /// How many of its hits the recording holds, one by one or in its aggregate.
    pub hits: u64,
    /// Whether the recording holds an aggregate of it.
    pub is_aggregate: bool,
    /// Why its hits may be more or fewer than what happened.
    pub approximations: Vec<Approximation>,
}

/// What a recording holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordingInfo {
    /// Its probes, by number.
    pub probes: std::collections::BTreeMap<u64, RecordedProbe>,
    /// How many hits there are.
    pub hits: usize,
    /// Whether the file ends in the middle of a record.
    pub is_cut_short: bool,
}
