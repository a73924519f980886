use nsdb_commands::{Command, parse_command};

use super::{Sample, summarize};
use crate::model::{Aggregate, AggregateReport, Bucket, Group, Integer, Value};

fn int(value: i128) -> Value {
    Value::Integer(Integer::of(value))
}

/// Hits in `function` that had these values, all in `bucket`.
fn hits(function: &str, keys: &[Value], bucket: (i128, i128), values: &[i128]) -> (Value, Sample) {
    let sample = Sample {
        keys: keys.to_vec(),
        count: values.len() as u64,
        bucket,
        sum: values.iter().sum(),
        min: *values.iter().min().unwrap(),
        max: *values.iter().max().unwrap(),
    };
    (Value::text(function), sample)
}

fn counted(function: &str, keys: &[Value], count: usize) -> (Value, Sample) {
    hits(function, keys, (0, 0), &vec![0; count])
}

fn report(command: &str, samples: impl IntoIterator<Item = (Value, Sample)>) -> AggregateReport {
    match parse_command(command, &|_| false) {
        Ok(Some(Command::Probe(spec))) => summarize(7, &spec, samples),
        other => panic!("`{command}` sets no probe: {other:?}"),
    }
}

fn groups(report: &AggregateReport) -> &[Group] {
    match &report.aggregate {
        Aggregate::Hist { groups, .. } | Aggregate::Count(groups) => groups,
        Aggregate::Stacks(_) => panic!("stacks have no groups"),
    }
}

/// Each group's keys and then its count.
fn rows(report: &AggregateReport) -> Vec<String> {
    let row = |group: &Group| {
        let keys: Vec<String> = group.keys.iter().map(Value::to_string).collect();
        format!("{}: {}", keys.join(" "), group.count)
    };
    groups(report).iter().map(row).collect()
}

#[test]
fn a_report_without_hits_still_names_its_probe_and_keys() {
    let report = report("count f by a, p->b", []);
    assert_eq!((report.probe, &*report.command), (7, "count f by a, p->b"));
    assert_eq!(report.key_names, ["a", "p->b"]);
    assert_eq!(report.aggregate, Aggregate::Count(Vec::new()));
}

#[test]
fn samples_with_equal_keys_merge_and_the_most_frequent_come_first() {
    let samples = [([1, 23], 2), ([12, 3], 4), ([1, 23], 3), ([1, 24], 9)];
    let samples = samples.map(|(keys, count)| counted("f", &keys.map(int), count));
    assert_eq!(rows(&report("count f by a, b", samples)), ["1 24: 9", "1 23: 5", "12 3: 4"]);
}

#[test]
fn equal_counts_are_ordered_by_number_or_else_by_text() {
    let numbers = [10, -1, 9, -20].map(|key| counted("f", &[int(key)], 1));
    assert_eq!(rows(&report("count f by n", numbers)), ["-20: 1", "-1: 1", "9: 1", "10: 1"]);
    let texts = ["b", "a"].map(|key| counted("f", &[Value::text(key)], 1));
    assert_eq!(rows(&report("count f by s", texts)), ["\"a\": 1", "\"b\": 1"]);
}

#[test]
fn a_pattern_is_counted_for_each_function() {
    let samples = [counted("get_a", &[int(1)], 2), counted("get_b", &[int(1)], 3)];
    let report = report("count get_* by n", samples);
    assert_eq!(report.key_names, ["function", "n"]);
    assert_eq!(rows(&report), ["\"get_b\" 1: 3", "\"get_a\" 1: 2"]);
}

#[test]
fn the_function_is_not_added_to_a_histogram_or_where_it_is_a_key_already() {
    let by_function =
        report("count get_* by $func", [counted("get_a", &[Value::text("get_a")], 2)]);
    assert_eq!(by_function.key_names, ["$func"]);
    assert_eq!(rows(&by_function), ["\"get_a\": 2"]);
    let histogram = report("hist get_* n", [counted("get_a", &[], 2), counted("get_b", &[], 3)]);
    assert_eq!(rows(&histogram), [": 5"]);
}

#[test]
fn a_histogram_adds_its_buckets_up_in_ascending_order() {
    let samples = [
        hits("f", &[], (4, 7), &[5, 6]),
        hits("f", &[], (16, 31), &[20]),
        hits("f", &[], (-3, -2), &[-3]),
        hits("f", &[], (4, 7), &[4, 4, 7]),
    ];
    let buckets = [(-3, -2, 1), (4, 7, 5), (16, 31, 1)]
        .map(|(low, high, count)| Bucket { low, high, count })
        .into();
    let expected = Group { keys: Vec::new(), count: 7, sum: 43, min: -3, max: 20, buckets };
    assert_eq!(groups(&report("hist f n", samples)), [expected]);
}

#[test]
fn a_histogram_keeps_its_step_and_knows_whether_it_measures_time() {
    for (command, is_duration, step) in [
        ("hist f $latency by k", true, None),
        ("hist f $latency / 1000 by k", false, None),
        ("hist f n by k step 10", false, Some(10)),
    ] {
        let report = report(command, []);
        assert_eq!(report.aggregate, Aggregate::Hist { groups: Vec::new(), is_duration, step });
        assert_eq!(report.key_names, ["k"]);
    }
}
