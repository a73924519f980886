//! Hits' reports and aggregates as a recording stores them. Every name here is part of the format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::stored_values::StoredValue;
use crate::model::{
    Aggregate, AggregateReport, Approximation, Bucket, Call, Detail, FrameLabel, Group, HitReport,
    Line, Message, NamedValue, StackRow,
};

#[derive(Serialize, Deserialize)]
pub struct StoredReport {
    pub probe: u64,
    pub seq: u64,
    time_ns: u64,
    pid: u32,
    tid: u32,
    cpu: u32,
    thread_name: ByteBuf,
    goroutine: Option<u64>,
    function: Arc<str>,
    source: Option<StoredLine>,
    is_inlined: bool,
    values: Vec<StoredNamedValue>,
    detail: StoredDetail,
    call: Option<StoredCall>,
}

#[derive(Serialize, Deserialize)]
struct StoredNamedValue {
    name: Arc<str>,
    value: StoredValue,
    is_argument: bool,
}

#[derive(Serialize, Deserialize)]
enum StoredDetail {
    Variables,
    Values,
    Message { exact: String, escaped: String },
    Change { expression: Arc<str>, old: StoredValue, new: StoredValue },
}

#[derive(Serialize, Deserialize)]
struct StoredCall {
    result: Option<StoredValue>,
    latency_ns: Option<u64>,
    depth: u32,
}

#[derive(Serialize, Deserialize)]
struct StoredLine {
    path: Arc<str>,
    number: u32,
}

#[derive(Serialize, Deserialize)]
pub struct StoredLabel {
    function: Arc<str>,
    source: Option<StoredLine>,
    is_inlined: bool,
    module: Option<Arc<str>>,
    address: u64,
    offset: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredAggregate {
    probe: u64,
    command: String,
    key_names: Vec<String>,
    aggregate: StoredRows,
    /// The first release wrote none, and ignores them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    approximations: Vec<StoredApproximation>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredApproximation {
    reason: String,
    functions: Vec<Arc<str>>,
}

#[derive(Serialize, Deserialize)]
enum StoredRows {
    Hist { groups: Vec<StoredGroup>, is_duration: bool, step: Option<u64> },
    Count(Vec<StoredGroup>),
    Stacks(Vec<StoredStack>),
}

#[derive(Serialize, Deserialize)]
struct StoredGroup {
    keys: Vec<StoredValue>,
    count: u64,
    sum: i128,
    min: i128,
    max: i128,
    buckets: Vec<StoredBucket>,
}

#[derive(Serialize, Deserialize)]
struct StoredBucket {
    low: i128,
    high: i128,
    count: u64,
}

#[derive(Serialize, Deserialize)]
struct StoredStack {
    frames: Vec<StoredLabel>,
    count: u64,
    cut: Option<String>,
    pid: u32,
    thread_name: ByteBuf,
}

impl StoredLine {
    fn of(line: &Line) -> StoredLine {
        StoredLine { path: line.path.clone(), number: line.number }
    }

    fn restore(self) -> Line {
        Line { path: self.path, number: self.number }
    }
}

impl StoredLabel {
    pub fn of(label: &FrameLabel) -> StoredLabel {
        StoredLabel {
            function: label.function.clone(),
            source: label.source.as_ref().map(StoredLine::of),
            is_inlined: label.is_inlined,
            module: label.module.clone(),
            address: label.address,
            offset: label.offset,
        }
    }

    pub fn restore(self) -> FrameLabel {
        let StoredLabel { function, source, is_inlined, module, address, offset } = self;
        FrameLabel {
            function,
            source: source.map(StoredLine::restore),
            is_inlined,
            module,
            address,
            offset,
        }
    }
}

impl StoredReport {
    pub fn of(hit: &HitReport) -> StoredReport {
        let named = |own: &NamedValue| StoredNamedValue {
            name: own.name.clone(),
            value: StoredValue::of(&own.value),
            is_argument: own.is_argument,
        };
        StoredReport {
            probe: hit.probe,
            seq: hit.seq,
            time_ns: hit.time_ns,
            pid: hit.pid,
            tid: hit.tid,
            cpu: hit.cpu,
            thread_name: hit.thread_name.clone().into(),
            goroutine: hit.goroutine,
            function: hit.function.clone(),
            source: hit.source.as_ref().map(StoredLine::of),
            is_inlined: hit.is_inlined,
            values: hit.values.iter().map(named).collect(),
            detail: match &hit.detail {
                Detail::Variables => StoredDetail::Variables,
                Detail::Values => StoredDetail::Values,
                Detail::Message(own) => {
                    StoredDetail::Message { exact: own.exact.clone(), escaped: own.escaped.clone() }
                }
                Detail::Change { expression, old, new } => StoredDetail::Change {
                    expression: expression.clone(),
                    old: StoredValue::of(old),
                    new: StoredValue::of(new),
                },
            },
            call: hit.call.as_ref().map(|call| StoredCall {
                result: call.result.as_ref().map(StoredValue::of),
                latency_ns: call.latency_ns,
                depth: call.depth,
            }),
        }
    }

    pub fn restore(self) -> HitReport {
        let named = |own: StoredNamedValue| NamedValue {
            name: own.name,
            value: own.value.restore(),
            is_argument: own.is_argument,
        };
        HitReport {
            probe: self.probe,
            seq: self.seq,
            time_ns: self.time_ns,
            pid: self.pid,
            tid: self.tid,
            cpu: self.cpu,
            thread_name: self.thread_name.into_vec(),
            goroutine: self.goroutine,
            function: self.function,
            source: self.source.map(StoredLine::restore),
            is_inlined: self.is_inlined,
            values: self.values.into_iter().map(named).collect(),
            detail: match self.detail {
                StoredDetail::Variables => Detail::Variables,
                StoredDetail::Values => Detail::Values,
                StoredDetail::Message { exact, escaped } => {
                    Detail::Message(Message { exact, escaped })
                }
                StoredDetail::Change { expression, old, new } => {
                    Detail::Change { expression, old: old.restore(), new: new.restore() }
                }
            },
            call: self.call.map(|call| Call {
                result: call.result.map(StoredValue::restore),
                latency_ns: call.latency_ns,
                depth: call.depth,
            }),
        }
    }
}

impl StoredGroup {
    fn of(group: &Group) -> StoredGroup {
        let bucket = |&Bucket { low, high, count }| StoredBucket { low, high, count };
        StoredGroup {
            keys: group.keys.iter().map(StoredValue::of).collect(),
            count: group.count,
            sum: group.sum,
            min: group.min,
            max: group.max,
            buckets: group.buckets.iter().map(bucket).collect(),
        }
    }

    fn restore(self) -> Group {
        let bucket = |StoredBucket { low, high, count }| Bucket { low, high, count };
        Group {
            keys: self.keys.into_iter().map(StoredValue::restore).collect(),
            count: self.count,
            sum: self.sum,
            min: self.min,
            max: self.max,
            buckets: self.buckets.into_iter().map(bucket).collect(),
        }
    }
}

impl StoredApproximation {
    pub fn of(own: &Approximation) -> StoredApproximation {
        StoredApproximation { reason: own.reason.clone(), functions: own.functions.clone() }
    }

    pub fn restore(self) -> Approximation {
        Approximation { reason: self.reason, functions: self.functions }
    }
}

impl StoredAggregate {
    pub fn of(report: &AggregateReport) -> StoredAggregate {
        let stored = |groups: &[Group]| groups.iter().map(StoredGroup::of).collect();
        let stack = |row: &StackRow| StoredStack {
            frames: row.frames.iter().map(StoredLabel::of).collect(),
            count: row.count,
            cut: row.cut.clone(),
            pid: row.pid,
            thread_name: row.thread_name.clone().into(),
        };
        StoredAggregate {
            probe: report.probe,
            command: report.command.clone(),
            key_names: report.key_names.clone(),
            approximations: report.approximations.iter().map(StoredApproximation::of).collect(),
            aggregate: match &report.aggregate {
                Aggregate::Hist { groups, is_duration, step } => StoredRows::Hist {
                    groups: stored(groups),
                    is_duration: *is_duration,
                    step: *step,
                },
                Aggregate::Count(groups) => StoredRows::Count(stored(groups)),
                Aggregate::Stacks(rows) => StoredRows::Stacks(rows.iter().map(stack).collect()),
            },
        }
    }

    pub fn restore(self) -> AggregateReport {
        let restored =
            |groups: Vec<StoredGroup>| groups.into_iter().map(StoredGroup::restore).collect();
        let stack = |row: StoredStack| StackRow {
            frames: row.frames.into_iter().map(StoredLabel::restore).collect(),
            count: row.count,
            cut: row.cut,
            pid: row.pid,
            thread_name: row.thread_name.into_vec(),
        };
        AggregateReport {
            probe: self.probe,
            command: self.command,
            key_names: self.key_names,
            approximations: self
                .approximations
                .into_iter()
                .map(StoredApproximation::restore)
                .collect(),
            aggregate: match self.aggregate {
                StoredRows::Hist { groups, is_duration, step } => {
                    Aggregate::Hist { groups: restored(groups), is_duration, step }
                }
                StoredRows::Count(groups) => Aggregate::Count(restored(groups)),
                StoredRows::Stacks(rows) => {
                    Aggregate::Stacks(rows.into_iter().map(stack).collect())
                }
            },
        }
    }
}
