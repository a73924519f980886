//! Histograms, counts and counted stacks.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use nsdb_ebpf::bucket_bounds;
use nsdb_ebpf::plan::Buckets;

use super::{FrameLabel, Value};

/// An aggregate as it was at one time.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct AggregateReport {
    /// The number of the probe.
    pub probe: u64,
    /// The command that sets the probe.
    pub command: String,
    /// The expression of each key.
    pub key_names: Vec<String>,
    /// The rows, the most frequent first.
    pub aggregate: Aggregate,
    /// Why the rows may differ from what happened. They are exact if there is no reason here.
    pub approximations: Vec<Approximation>,
}

/// A reason that a count may be too high or too low.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Approximation {
    /// In words for a person: a clause with no full stop.
    pub reason: String,
    /// The functions whose counts it affects; none means the whole report.
    pub functions: Vec<Arc<str>>,
}

impl Approximation {
    pub(crate) fn of_all(reason: impl Into<String>) -> Approximation {
        Approximation { reason: reason.into(), functions: Vec::new() }
    }

    /// Each reason once, with all of its functions.
    pub(crate) fn merged(all: impl IntoIterator<Item = Approximation>) -> Vec<Approximation> {
        let mut merged: Vec<Approximation> = Vec::new();
        for next in all {
            match merged.iter_mut().find(|known| known.reason == next.reason) {
                Some(known) if known.functions.is_empty() || next.functions.is_empty() => {
                    known.functions.clear()
                }
                Some(known) => known.functions.extend(next.functions),
                None => merged.push(next),
            }
        }
        for own in &mut merged {
            own.functions.sort();
            own.functions.dedup();
        }
        merged
    }
}

/// The reason, after the first few of its functions.
impl fmt::Display for Approximation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const NAMED: usize = 3;
        let (named, more) = self.functions.split_at(self.functions.len().min(NAMED));
        match (named.join(", "), more.len()) {
            _ if named.is_empty() => f.write_str(&self.reason),
            (names, 0) => write!(f, "{names}: {}", self.reason),
            (names, more) => write!(f, "{names} and {more} more: {}", self.reason),
        }
    }
}

impl AggregateReport {
    /// How many hits its rows hold together.
    pub fn hits(&self) -> u64 {
        match &self.aggregate {
            Aggregate::Hist { groups, .. } | Aggregate::Count(groups) => {
                groups.iter().map(|group| group.count).fold(0, u64::saturating_add)
            }
            Aggregate::Stacks(rows) => {
                rows.iter().map(|row| row.count).fold(0, u64::saturating_add)
            }
        }
    }

    /// Tells whether a row is that of a function whose count is approximate. Where rows are not
    /// kept by function, none is singled out.
    pub fn approximate_rows(&self) -> impl Fn(&Group) -> bool {
        let column = self.key_names.iter().position(|name| name == "function" || name == "$func");
        let affects_all = self.approximations.iter().any(|own| own.functions.is_empty());
        let functions = self.approximations.iter().flat_map(|own| &own.functions);
        let keys: HashSet<String> = functions.map(|name| Value::text(name).to_string()).collect();
        move |row| {
            let key = column.and_then(|column| row.keys.get(column));
            key.is_some_and(|key| affects_all || keys.contains(&key.to_string()))
        }
    }
}

/// The rows of an aggregate.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Aggregate {
    /// From `hist`.
    Hist {
        /// A histogram for each set of keys.
        groups: Vec<Group>,
        /// Whether the values are nanoseconds.
        is_duration: bool,
        /// The width of a bucket; without one, buckets are powers of two.
        step: Option<u64>,
    },
    /// From `count`. Only the keys and counts of these mean anything.
    Count(Vec<Group>),
    /// From `stack`.
    Stacks(Vec<StackRow>),
}

/// The hits that have the same keys.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Group {
    /// One for each of the report's `key_names`.
    pub keys: Vec<Value>,
    /// How many hits there were.
    pub count: u64,
    /// The sum of their values.
    pub sum: i128,
    /// The least value.
    pub min: i128,
    /// The greatest value.
    pub max: i128,
    /// In ascending order, without the empty ones.
    pub buckets: Vec<Bucket>,
}

/// The hits whose values lie in one range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bucket {
    /// The least value that belongs here.
    pub low: i128,
    /// The greatest.
    pub high: i128,
    /// How many hits there were.
    pub count: u64,
}

/// The hits that have the same stack.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StackRow {
    /// Innermost first.
    pub frames: Vec<FrameLabel>,
    /// How many hits there were.
    pub count: u64,
    /// Why the outer frames are missing, if they are.
    pub cut: Option<String>,
    /// A process that had this stack.
    pub pid: u32,
    /// Empty unless stacks are counted for each process apart.
    pub thread_name: Vec<u8>,
}

impl Bucket {
    /// The empty bucket that `value` belongs in, in a histogram with this `step`.
    pub fn around(value: i128, step: Option<u64>) -> Bucket {
        let kind = step.map_or(Buckets::PowersOfTwo, |step| Buckets::Linear { step });
        let (low, high) = bucket_bounds(value, kind);
        Bucket { low, high, count: 0 }
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    fn of(reason: &str, names: &[&str]) -> Approximation {
        let functions = names.iter().map(|name| (*name).into()).collect();
        Approximation { reason: reason.into(), functions }
    }

    #[test]
    fn a_reason_is_given_once_and_names_a_few_functions() {
        let all = [of("x", &["d", "b"]), of("y", &[]), of("x", &["a", "b", "c", "e"])];
        let texts: Vec<_> = Approximation::merged(all).iter().map(ToString::to_string).collect();
        assert_eq!(texts, ["a, b, c and 2 more: x", "y"]);
    }

    #[test]
    fn a_reason_that_affects_everything_is_not_narrowed_by_merging() {
        for all in [[of("x", &[]), of("x", &["a"])], [of("x", &["a"]), of("x", &[])]] {
            assert_eq!(Approximation::merged(all), [of("x", &[])]);
        }
    }
}
