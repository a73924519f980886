//! What happens without a request.

use std::rc::Rc;

use crate::engine::Hit;
use crate::model::{
    Child, Error, ExitStatus, Gap, LossReason, ProbeChange, ProbeInfo, ProcessInfo,
};

/// Something that has happened. Events come in the order in which the debugger learned of them.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A probe has reported. Its values are decoded only when they are asked for.
    Hit(Rc<Hit>),
    /// The hit that [`Debugger::begin_fetch`] asked for has come.
    Fetched,
    /// A probe was hit, and could not report.
    Lost {
        /// The probe's number.
        probe: u64,
        /// How many hits, since the last such event. A recording gives zero for a [`Gap`].
        count: u64,
        /// Why.
        reason: LossReason,
    },
    /// Traced calls were left by an exception, a `longjmp` or an exit.
    NeverReturned {
        /// The probe's number.
        probe: u64,
        /// How many calls, since the last such event.
        count: u64,
    },
    /// A probe costs the target much.
    Overhead {
        /// The probe's number.
        probe: u64,
        /// Its cost, in percent of one core.
        percent: f64,
        /// The limit that this is over, if it is: the probe is then disabled.
        limit: Option<f64>,
    },
    /// A probe is over the overhead limit, and from now on is lifted and put back in turns.
    Sampling {
        /// The probe's number.
        probe: u64,
        /// Its cost while it is in the target, in percent of one core.
        percent: f64,
        /// The limit.
        limit: f64,
    },
    /// A probe misses hits that cannot be counted. Each cause is told once.
    Gap {
        /// The probe's number.
        probe: u64,
        /// Why.
        gap: Gap,
    },
    /// A probe has changed.
    Probe(Box<ProbeInfo>, ProbeChange),
    /// This process is now the target.
    Attached(ProcessInfo),
    /// A process has replaced its program, whose first hits may be missed.
    Executed {
        /// The process.
        pid: u32,
        /// Its new name, escaped for a terminal.
        name: String,
    },
    /// A process has forked.
    Forked {
        /// The parent.
        pid: u32,
        /// What became of the child.
        child: Child,
    },
    /// A process has ended. All its hits have been given.
    Exited {
        /// The process.
        pid: u32,
        /// How it ended.
        status: ExitStatus,
    },
    /// The thread that a process's probes were tied to has exited. They are set again, and hits in
    /// between were missed.
    Reattached {
        /// The process.
        pid: u32,
    },
    /// The probes were out while the ring buffer was replaced, and hits in that time were missed.
    BufferReplaced,
    /// The recording could not be written, and has stopped.
    RecordingFailed(Error),
    /// Something else that a person should know.
    Warning(String),
}
