//! What there is to say, apart from how it is shown.
//!
//! Recordings store the serializable types by name, so none of their fields may be renamed.

use std::sync::Arc;

use nsdb_commands::{Radix, Span};
use serde::{Deserialize, Serialize};

use crate::target::{ExitStatus, FrameLabel, Line};
use crate::value::Value;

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
        reason: &'a str,
    },
    Exit {
        pid: u32,
        status: ExitStatus,
    },
    Notice(&'a str),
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

#[derive(Clone, Serialize, Deserialize)]
pub struct HitReport {
    pub probe: u64,
    pub seq: u64,
    /// Since the epoch.
    pub time_ns: u64,
    pub pid: u32,
    pub tid: u32,
    pub cpu: u32,
    #[serde(with = "serde_bytes")]
    pub thread_name: Vec<u8>,
    pub goroutine: Option<u64>,
    pub function: Arc<str>,
    pub source: Option<Line>,
    pub is_inlined: bool,
    pub values: Vec<NamedValue>,
    pub detail: Detail,
    /// Present at a return.
    pub call: Option<Call>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NamedValue {
    pub name: Arc<str>,
    pub value: Value,
    pub is_argument: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Detail {
    /// The values are the variables in scope.
    Variables,
    /// The values are those that were asked for.
    Values,
    Message(Message),
    Change {
        expression: Arc<str>,
        old: Value,
        new: Value,
    },
}

/// A `dprintf` line, with the target's strings as they are and with them escaped for a terminal.
#[derive(Clone, Serialize, Deserialize)]
pub struct Message {
    pub exact: String,
    pub escaped: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Call {
    /// Absent for a function that returns nothing.
    pub result: Option<Value>,
    /// Absent where the call was left by a tail call.
    pub latency_ns: Option<u64>,
    pub depth: u32,
}

pub struct FrameReport {
    pub number: usize,
    pub label: FrameLabel,
    pub arguments: Vec<NamedValue>,
    pub locals: Option<Vec<NamedValue>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AggregateReport {
    pub probe: u64,
    pub command: String,
    pub key_names: Vec<String>,
    pub aggregate: Aggregate,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Aggregate {
    Hist {
        groups: Vec<Group>,
        is_duration: bool,
        step: Option<u64>,
    },
    /// Only the keys and counts of these mean anything.
    Count(Vec<Group>),
    Stacks(Vec<StackRow>),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Group {
    pub keys: Vec<Value>,
    pub count: u64,
    pub sum: i128,
    pub min: i128,
    pub max: i128,
    /// In ascending order, without the empty ones.
    pub buckets: Vec<Bucket>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Bucket {
    pub low: i128,
    pub high: i128,
    pub count: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StackRow {
    pub frames: Vec<FrameLabel>,
    pub count: u64,
    /// Why the outer frames are missing, if they are.
    pub cut: Option<String>,
    pub pid: u32,
    /// Empty unless stacks are counted for each process apart.
    #[serde(with = "serde_bytes")]
    pub thread_name: Vec<u8>,
}

impl Group {
    /// Estimated by spreading each bucket's hits evenly over it.
    pub fn percentile(&self, percent: f64) -> i128 {
        let mut rank = self.count as f64 * percent / 100.0;
        for bucket in self.buckets.iter().filter(|bucket| bucket.count > 0) {
            if rank <= bucket.count as f64 {
                let (low, high) = (bucket.low.max(self.min), bucket.high.min(self.max));
                return low.saturating_add(
                    (high.saturating_sub(low) as f64 * rank / bucket.count as f64).round() as i128,
                );
            }
            rank -= bucket.count as f64;
        }
        self.max
    }
}
