//! What there is to say, apart from how it is shown.

use nsdb_commands::{Radix, Span};
use nsdb_debugger::Frame;
use nsdb_debugger::model::{
    AggregateReport, ExitStatus, FrameLabel, HitReport, LossReason, NamedValue, Settings, Value,
    executor_frames,
};

pub enum Report<'a> {
    Hit(&'a HitReport),
    /// Hits that were captured but that the screen had no room for.
    HeldBack(u64),
    /// `origin` says where the value came from.
    Value {
        number: u64,
        expression: &'a str,
        value: &'a Value,
        radix: Option<Radix>,
        origin: &'a str,
    },
    Variables(&'a [NamedValue]),
    Backtrace {
        frames: &'a [FrameReport],
        cut: Option<&'a str>,
    },
    Aggregate(&'a AggregateReport),
    Lost {
        probe: u64,
        count: u64,
        reason: &'a LossReason,
    },
    Exit {
        pid: u32,
        status: ExitStatus,
    },
    Notice(&'a str),
    /// A notice that says only that a request has worked.
    Confirmation(&'a str),
    Text(&'a str),
    /// Text, with the same facts as data under a key of the JSON object.
    Listing {
        text: &'a str,
        key: &'static str,
        data: serde_json::Value,
    },
    /// `place` is the file and line of a script; `fault` is the command and the part at fault.
    Error {
        message: &'a str,
        place: Option<&'a str>,
        fault: Option<(&'a str, Span)>,
    },
}

pub struct FrameReport {
    pub number: usize,
    pub label: FrameLabel,
    pub arguments: Vec<NamedValue>,
    pub locals: Option<Vec<NamedValue>>,
}

impl FrameReport {
    /// Without any values.
    pub fn bare(frame: Frame) -> FrameReport {
        FrameReport {
            number: frame.number(),
            label: frame.label().clone(),
            arguments: Vec::new(),
            locals: None,
        }
    }

    /// The runs of a whole stack's frames that are an async executor's.
    pub fn executors(frames: &[FrameReport]) -> Vec<std::ops::Range<usize>> {
        executor_frames(&frames.iter().map(|frame| &frame.label).collect::<Vec<_>>())
    }

    pub fn of(frame: Frame, settings: &Settings, with_locals: bool) -> FrameReport {
        let locals = with_locals.then(|| frame.locals(settings));
        FrameReport {
            arguments: frame.brief_arguments(settings),
            locals,
            ..FrameReport::bare(frame)
        }
    }
}
