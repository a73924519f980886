//! Histograms, counts and stacks as text.

use nsdb_debugger::model::{Aggregate, AggregateReport, Bucket, Group};
use nsdb_debugger::text::printable;
use unicode_width::UnicodeWidthStr;

use super::frame_text::frame_text;
use super::style::{Style, duration, grouped, plural, table};
use super::value_text::value_text;

const DEFAULT_WIDTH: usize = 80;
const LONGEST_BAR: usize = 60;
/// A terminal shows this many rows or stacks; files and pipes get all.
const ROWS_ON_SCREEN: usize = 100;
const STACKS_ON_SCREEN: usize = 20;
/// A run of more empty buckets than this is left out.
const LONGEST_GAP: usize = 4;

pub(super) fn render(report: &AggregateReport, style: &Style, out: &mut String) {
    let counts: Vec<u64> = match &report.aggregate {
        Aggregate::Hist { groups, .. } | Aggregate::Count(groups) => {
            groups.iter().map(|group| group.count).collect()
        }
        Aggregate::Stacks(stacks) => stacks.iter().map(|stack| stack.count).collect(),
        _ => Vec::new(),
    };
    let total = report.hits();
    append_line!(
        out,
        "Probe {}, {}: {}",
        report.probe,
        printable(&report.command),
        plural(total, "hit")
    );
    let on_screen =
        if let Aggregate::Count(_) = report.aggregate { ROWS_ON_SCREEN } else { STACKS_ON_SCREEN };
    let shown = counts.len().min(style.width.map_or(usize::MAX, |_| on_screen));
    let keys = |group: &Group| {
        group
            .keys
            .iter()
            .map(|key| value_text(key, None, &Style { is_colored: false, ..*style }))
            .collect::<Vec<_>>()
    };
    match &report.aggregate {
        Aggregate::Count(groups) if !report.key_names.is_empty() && !groups.is_empty() => {
            let header = ["count".to_string()]
                .into_iter()
                .chain(report.key_names.iter().map(|name| printable(name).into()))
                .collect();
            let is_approximate = report.approximate_rows();
            let count = |group: &Group| {
                format!("{}{}", if is_approximate(group) { "~" } else { "" }, grouped(group.count))
            };
            let rows =
                groups[..shown].iter().map(|group| [vec![count(group)], keys(group)].concat());
            table(">", &[header].into_iter().chain(rows).collect::<Vec<_>>())
                .lines()
                .for_each(|line| append_line!(out, "  {line}"));
        }
        Aggregate::Hist { groups, is_duration, step } => {
            for group in &groups[..shown] {
                let named: Vec<String> = report
                    .key_names
                    .iter()
                    .zip(keys(group))
                    .map(|(name, key)| format!("{} = {key}", printable(name)))
                    .collect();
                if !named.is_empty() {
                    append_line!(out, "{}", named.join(", "));
                }
                histogram(group, *is_duration, *step, style, out);
            }
        }
        Aggregate::Stacks(stacks) => {
            for stack in &stacks[..shown] {
                append_line!(
                    out,
                    "{} ({:.1}%)",
                    plural(stack.count, "hit"),
                    100.0 * stack.count as f64 / total as f64
                );
                stack
                    .frames
                    .iter()
                    .for_each(|frame| append_line!(out, "    {}", frame_text(frame, style)));
                stack.cut.iter().for_each(|why| {
                    append_line!(out, "    (the stack is cut: {})", printable(why))
                });
            }
        }
        _ => {}
    }
    if shown < counts.len() {
        append_line!(
            out,
            "{} and {} more; a file or pipe gets them all",
            style.pick("…", "..."),
            grouped((counts.len() - shown) as u64)
        );
    }
    for approximation in &report.approximations {
        append_line!(out, "  approximate: {}", printable(&approximation.to_string()));
    }
}

fn bar(count: u64, most: u64, width: usize, style: &Style) -> String {
    let eighths = (u128::from(count) * width as u128 * 8).div_ceil(most.max(1).into()) as usize;
    match style.is_unicode {
        true => "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8],
        false => "#".repeat(eighths.div_ceil(8)),
    }
}

/// The empty buckets between two that are not, unless there are many.
fn gap(before: &Bucket, after: &Bucket, step: Option<u64>) -> Option<Vec<Bucket>> {
    let next =
        |previous: &Bucket| Some(Bucket::around(previous.high.clamp(-1 << 65, 1 << 65) + 1, step));
    let empty: Vec<Bucket> = std::iter::successors(next(before), next)
        .take_while(|bucket| bucket.low < after.low)
        .take(LONGEST_GAP + 1)
        .collect();
    (empty.len() <= LONGEST_GAP).then_some(empty)
}

fn histogram(group: &Group, is_duration: bool, step: Option<u64>, style: &Style, out: &mut String) {
    let number = |value: i128| if is_duration { duration(value, style) } else { value.to_string() };
    let row = |bucket: &Bucket| match bucket.low == bucket.high {
        true => vec![number(bucket.low), String::new(), String::new(), grouped(bucket.count)],
        false => vec![number(bucket.low), "..".into(), number(bucket.high), grouped(bucket.count)],
    };
    let mut rows: Vec<(Vec<String>, u64)> = Vec::new();
    for (index, bucket) in group.buckets.iter().enumerate() {
        match index
            .checked_sub(1)
            .map_or(Some(Vec::new()), |previous| gap(&group.buckets[previous], bucket, step))
        {
            Some(empty) => rows.extend(empty.iter().map(|bucket| (row(bucket), 0))),
            None => rows.push((vec![style.pick("⋮", ":").into()], 0)),
        }
        rows.push((row(bucket), bucket.count));
    }
    let (cells, counts): (Vec<Vec<String>>, Vec<u64>) = rows.into_iter().unzip();
    let text = table(">>>>", &cells);
    let used = text.lines().map(UnicodeWidthStr::width).max().unwrap_or(0) + 4;
    let (width, most) = (
        style.width.unwrap_or(DEFAULT_WIDTH).saturating_sub(used).clamp(1, LONGEST_BAR),
        counts.iter().copied().max().unwrap_or(1),
    );
    for (line, count) in text.lines().zip(counts) {
        append_line!(out, "{}", format!("  {line} {}", bar(count, most, width, style)).trim_end());
    }
    let mean = group.sum as f64 / group.count.max(1) as f64;
    let mean = if is_duration { number(mean as i128) } else { format!("{mean:.1}") };
    let (min, max, p50, p99) = (
        number(group.min),
        number(group.max),
        number(group.percentile(50.0)),
        number(group.percentile(99.0)),
    );
    let start = out.len();
    append!(
        out,
        "  count {}, min {min}, mean {mean}, max {max}, p50 ~{p50}, p99 ~{p99}",
        grouped(group.count)
    );
    style.wrap(out, start);
    out.push('\n');
}
