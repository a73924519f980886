//! From an aggregate's rows to its report.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use nsdb_commands::{Action, ExprKind, Phrase, ProbeSpec};
use nsdb_ebpf::{AggregateRow, KeyValue, StackEnd};

use super::Probe;
use crate::model::{Aggregate, AggregateReport, Bucket, FrameLabel, Group, Line, StackRow, Value};
use crate::plan::{Origin, RowLabel, is_pattern};
use crate::target::{Target, frame_label, kernel};

/// Hits that share their keys and their bucket.
pub struct Sample {
    pub keys: Vec<Value>,
    pub count: u64,
    pub bucket: (i128, i128),
    pub sum: i128,
    pub min: i128,
    pub max: i128,
}

fn counts_per_function(spec: &ProbeSpec) -> bool {
    let is_function = |key: &Phrase| key.expr.kind == ExprKind::Dollar("func".into());
    matches!(&spec.action, Action::Count { keys } if is_pattern(spec) && !keys.iter().any(is_function))
}

/// Merges the samples of a `hist` or a `count` by their keys, the most frequent first. A pattern's
/// count gets the function, which each sample comes with, as its first key.
pub fn summarize(
    probe: u64,
    spec: &ProbeSpec,
    samples: impl IntoIterator<Item = (Value, Sample)>,
) -> AggregateReport {
    let mut groups: BTreeMap<Vec<String>, Group> = BTreeMap::new();
    for (function, Sample { mut keys, count, bucket: (low, high), sum, min, max }) in samples {
        keys.splice(..0, counts_per_function(spec).then_some(function));
        let group = groups.entry(keys.iter().map(Value::to_string).collect()).or_insert(Group {
            keys,
            count: 0,
            sum: 0,
            min,
            max,
            buckets: Vec::new(),
        });
        (group.count, group.sum, group.min, group.max) =
            (group.count + count, group.sum + sum, group.min.min(min), group.max.max(max));
        match group.buckets.binary_search_by_key(&low, |bucket| bucket.low) {
            Ok(known) => group.buckets[known].count += count,
            Err(place) => group.buckets.insert(place, Bucket { low, high, count }),
        }
    }
    let mut groups: Vec<Group> = groups.into_values().collect();
    groups.sort_by_key(|group| {
        (
            Reverse(group.count),
            group.keys.first().and_then(Value::integer).map(|number| number.bits as i128),
        )
    });
    let mut key_names: Vec<String> =
        counts_per_function(spec).then(|| "function".to_string()).into_iter().collect();
    let aggregate = match &spec.action {
        Action::Hist { value, keys, step } => {
            key_names.extend(keys.iter().map(|key| key.text.clone()));
            let is_duration = value.expr.kind == ExprKind::Dollar("latency".into());
            Aggregate::Hist { groups, is_duration, step: *step }
        }
        other => {
            key_names.extend(other.phrases().iter().map(|key| key.text.clone()));
            Aggregate::Count(groups)
        }
    };
    AggregateReport {
        probe,
        command: spec.to_string(),
        key_names,
        aggregate,
        approximations: Vec::new(),
    }
}

fn stack_row(row: &AggregateRow, label: &RowLabel, target: &Target) -> StackRow {
    let mut stack = StackRow {
        frames: Vec::new(),
        count: row.count,
        cut: None,
        pid: 0,
        thread_name: Vec::new(),
    };
    for key in &row.keys {
        match key {
            KeyValue::Integer(pid) => stack.pid = *pid as u32,
            KeyValue::KernelStack(addresses) => {
                drop(stack.frames.splice(..0, kernel::stack_labels(addresses)))
            }
            KeyValue::UserStack { frames, end } => {
                let space = target.space(stack.pid);
                let mut addresses = frames.iter().copied();
                // The probe's own place is known better than its address tells.
                if let Some((own, module)) = label.frames.as_ref().zip(label.origin.module.as_ref())
                {
                    let address = addresses.next().unwrap_or(0);
                    stack.frames.extend(
                        own.positions
                            .iter()
                            .map(|(position, _)| frame_label(position, module, address)),
                    );
                }
                stack.frames.extend(addresses.flat_map(|address| space.labels(address)));
                // The call may have returned, or have gone on in a function that it jumped to.
                let Origin { function, source, module, .. } = &label.origin;
                let is_elsewhere = label.frames.is_none()
                    && module.is_some()
                    && stack.frames.first().is_some_and(|first| first.function != *function);
                if label.has_returned || is_elsewhere {
                    let (function, source) = (function.clone(), source.as_ref().map(Line::of));
                    stack
                        .frames
                        .insert(0, FrameLabel { function, source, ..FrameLabel::unknown(0) });
                }
                stack.cut = match end {
                    _ if frames.is_empty() => None,
                    // Some start-up code does not say that it has no caller.
                    _ if stack.frames.last().is_some_and(|last| &*last.function == "_start") => {
                        None
                    }
                    StackEnd::Complete => None,
                    StackEnd::TooDeep => Some(format!("deeper than {} frames", frames.len())),
                    StackEnd::NoRule => Some("no unwind information".into()),
                    StackEnd::Unreadable => Some("the stack was unreadable".into()),
                };
            }
            KeyValue::Text { bytes, .. } => stack.thread_name = bytes.clone(),
        }
    }
    stack
}

impl Probe {
    /// The aggregate as it is now.
    pub fn aggregate(&self, target: &Target) -> Result<AggregateReport> {
        let mut approximations = self.approximations();
        approximations.extend(self.losses());
        Ok(AggregateReport { approximations, ..self.rows(target)? })
    }

    fn rows(&self, target: &Target) -> Result<AggregateReport> {
        let rows = self.maps.as_ref().map(|maps| maps.rows()).transpose()?.unwrap_or_default();
        let labelled =
            rows.iter().filter_map(|row| Some((row, self.labels.get(row.label as usize)?)));
        if self.spec.action != Action::Stack {
            let space = target.last_space();
            let symbols = |address| space.as_ref()?.symbol_name(address);
            let sample = |(row, label): (&AggregateRow, &RowLabel)| {
                let keys = label
                    .keys
                    .iter()
                    .zip(&row.keys)
                    .map(|(style, key)| style.decode(key, &symbols))
                    .collect();
                (
                    Value::text(&label.origin.function),
                    Sample {
                        keys,
                        count: row.count,
                        bucket: row.bucket,
                        sum: row.sum,
                        min: row.min,
                        max: row.max,
                    },
                )
            };
            return Ok(summarize(self.id, &self.spec, labelled.map(sample)));
        }
        // Stacks that differ only in addresses within a line read the same, and so are one.
        let mut merged: HashMap<_, StackRow> = HashMap::new();
        for stack in labelled.map(|(row, label)| stack_row(row, label, target)) {
            let place = |frame: &FrameLabel| {
                (
                    frame.function.clone(),
                    frame.source.clone(),
                    frame.source.is_none().then_some(frame.offset.unwrap_or(frame.address)),
                )
            };
            let key = (
                stack.frames.iter().map(place).collect::<Vec<_>>(),
                stack.cut.clone(),
                self.options.stacks_per_process.then(|| (stack.pid, stack.thread_name.clone())),
            );
            merged.entry(key).and_modify(|known| known.count += stack.count).or_insert(stack);
        }
        let mut stacks: Vec<StackRow> = merged.into_values().collect();
        stacks.sort_by(|a, b| b.count.cmp(&a.count).then_with(|| a.frames.cmp(&b.frames)));
        Ok(AggregateReport {
            probe: self.id,
            command: self.spec.to_string(),
            key_names: Vec::new(),
            aggregate: Aggregate::Stacks(stacks),
            approximations: Vec::new(),
        })
    }
}
