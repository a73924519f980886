//! `nsdb argdist`.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Parser;
use nsdb_commands::Radix;
use nsdb_commands::bcc::{ArgdistProbe, parse_argdist};
use nsdb_debugger::model::{Aggregate, Bucket, Group, Value};

use super::{Common, Script, Tool, condition, each_interval, note_includes, now, specified};
use crate::output::{Style, printable, value_text};
use crate::session::Session;

/// Count or chart the values of arguments and results
#[derive(Parser)]
#[command(
    name = "argdist",
    bin_name = "nsdb argdist",
    after_help = "A specifier is {p,r,t,u}:[library]:function(signature)[:type[,…]:expression[,…][:filter]][#label]\n\n\
    Example:\n  nsdb argdist -p 4182 -H 'p:c:malloc(size_t size):size_t:size'"
)]
pub(super) struct Argdist {
    #[command(flatten)]
    common: Common,
    /// Probe this thread only
    #[arg(short, long)]
    tid: Option<u32>,
    /// Bytes of a string to read
    #[arg(short = 'z', long, default_value_t = 80)]
    string_size: u32,
    /// Seconds between reports
    #[arg(short, long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    interval: u32,
    /// Seconds to run
    #[arg(short, long)]
    duration: Option<u32>,
    /// Number of reports
    #[arg(short, long)]
    number: Option<u32>,
    /// Show each probe's sites and BPF
    #[arg(short, long)]
    verbose: bool,
    /// Keep counting across reports
    #[arg(short, long)]
    cumulative: bool,
    /// Show only the most frequent values
    #[arg(short = 'T', long)]
    top: Option<usize>,
    /// Show values in hexadecimal
    #[arg(short = 'x', long)]
    hex: bool,
    /// Chart a value
    #[arg(short = 'H', long, value_name = "SPECIFIER", required_unless_present = "count")]
    histogram: Vec<String>,
    /// Count values
    #[arg(short = 'C', long, value_name = "SPECIFIER")]
    count: Vec<String>,
    /// Has no effect
    #[arg(short = 'I', long)]
    include: Vec<String>,
}

impl Argdist {
    /// Each specifier's text, what it says, and whether it asks for a histogram.
    fn parsed(&self) -> Result<Vec<(&str, ArgdistProbe, bool)>> {
        let parse = |(text, is_histogram): (&'_ String, bool)| {
            let mut probe = specified(text, parse_argdist)?;
            if probe.values.is_empty() && probe.point.is_return {
                probe.values.push(("retval".into(), "$retval".into()));
            } else if is_histogram && probe.values.len() != 1 {
                bail!("a histogram charts one expression, and `{text}` has {}", probe.values.len());
            }
            Ok(probe)
        };
        let all = self
            .count
            .iter()
            .map(|text| (text, false))
            .chain(self.histogram.iter().map(|text| (text, true)));
        all.map(|(text, is_histogram)| {
            Ok((text.as_str(), parse((text, is_histogram))?, is_histogram))
        })
        .collect()
    }

    fn event(&self, probe: &ArgdistProbe, group: &Group) -> String {
        let shown = |key: &Value| match key {
            Value::Text { bytes, .. } => printable(bytes).into_owned(),
            Value::Char(number) => value_text(&Value::Integer(*number), None, &Style::CANONICAL),
            other => value_text(other, self.hex.then_some(Radix::Hex), &Style::CANONICAL),
        };
        let named: Vec<String> = probe
            .values
            .iter()
            .zip(&group.keys)
            .map(|((typed, _), key)| format!("{typed} = {}", shown(key)))
            .collect();
        if named.is_empty() { "total calls".into() } else { named.join(", ") }
    }

    /// The part of a running total that is to be shown now.
    fn news(
        &self,
        earlier: &mut HashMap<(u64, String), u64>,
        key: (u64, String),
        total: u64,
    ) -> u64 {
        total - earlier.insert(key, total).filter(|_| !self.cumulative).unwrap_or(0).min(total)
    }
}

/// bcc's first row holds 0 and 1, and every row up to the last that has hits is shown.
fn histogram(title: &str, mut counts: BTreeMap<i128, u64>) -> String {
    counts.retain(|_, count| *count > 0);
    let (Some(first), Some(last)) = (counts.keys().next().copied(), counts.keys().last().copied())
    else {
        return String::new();
    };
    let bounds = |value: i128| {
        let Bucket { low, high, .. } = Bucket::around(value, None);
        if (0..=1).contains(&value) { (0, 1) } else { (low, high) }
    };
    let rows = std::iter::successors(Some(bounds(first.min(0))), |(_, high)| {
        (*high < last).then(|| bounds(high + 1))
    });
    let rows: Vec<(i128, i128, u64)> = rows
        .map(|(low, high)| (low, high, counts.range(low..=high).map(|(_, count)| count).sum()))
        .collect();
    let most = rows.iter().map(|row| row.2).max().unwrap_or(1);
    let (digits, stars) = if last >= 1 << 32 || first <= -(1 << 29) { (20, 20) } else { (10, 40) };
    let mut text = format!(
        "{:indent$}{title:width$} : count     distribution\n",
        "",
        indent = digits - 5,
        width = digits + 9
    );
    for (low, high, count) in rows {
        append_line!(
            text,
            "{low:>digits$} -> {high:<digits$} : {count:<8} |{:stars$}|",
            "*".repeat((u128::from(count) * stars as u128 / u128::from(most)) as usize)
        );
    }
    text
}

impl Tool for Argdist {
    fn common(&self) -> &Common {
        &self.common
    }

    fn target(&self) -> Option<u32> {
        self.common.pid.or(self.tid)
    }

    fn script(&self) -> Result<Script> {
        note_includes(&self.include);
        let command = |(_, probe, is_histogram): (&str, ArgdistProbe, bool)| {
            let values =
                probe.values.iter().map(|(_, own)| own.as_str()).collect::<Vec<_>>().join(", ");
            // A return probe counts completed calls, even when it looks at nothing of the return.
            let is_plain = ![&values]
                .into_iter()
                .chain(&probe.condition)
                .any(|text| text.contains("$retval") || text.contains("$latency"));
            let returns = (probe.point.is_return && is_plain).then(|| "at_return(1)".into());
            let condition =
                condition([self.tid.map(|tid| format!("$tid == {tid}")), probe.condition, returns]);
            match (is_histogram, values.is_empty()) {
                (true, _) => format!("hist {} {values}{condition}", probe.point.location),
                (false, false) => format!("count {} by {values}{condition}", probe.point.location),
                (false, true) => format!("count {}{condition}", probe.point.location),
            }
        };
        let commands = [format!("set string-size {}", self.string_size)]
            .into_iter()
            .chain(self.parsed()?.into_iter().map(command))
            .collect();
        let afterwards = vec![format!("report every {}s", self.interval), "continue".into()];
        Ok(Script { commands, afterwards, is_verbose: self.verbose, ..Script::default() })
    }

    fn follow(self: &Rc<Self>, session: &mut Session, probes: &[u64]) -> Result<()> {
        let (parsed, mut earlier, mut reports) = (self.parsed()?, HashMap::new(), 0);
        let seconds = |count: u32| Duration::from_secs(count.into());
        each_interval(
            session,
            Some(seconds(self.interval)),
            self.duration.map(seconds),
            |session| {
                let mut text = format!("[{}]\n", now());
                for (id, (specifier, probe, _)) in probes.iter().zip(&parsed) {
                    match session.take_aggregate(*id)?.aggregate {
                        Aggregate::Hist { groups, .. } => {
                            let buckets = groups.iter().flat_map(|group| &group.buckets);
                            let counts = buckets
                                .map(|bucket| {
                                    (
                                        bucket.low,
                                        self.news(
                                            &mut earlier,
                                            (*id, bucket.low.to_string()),
                                            bucket.count,
                                        ),
                                    )
                                })
                                .collect();
                            text += &histogram(
                                probe.label.as_ref().unwrap_or(&probe.values[0].0),
                                counts,
                            );
                        }
                        Aggregate::Count(groups) => {
                            let mut totals: BTreeMap<String, u64> = BTreeMap::new();
                            groups.iter().for_each(|group| {
                                *totals.entry(self.event(probe, group)).or_default() += group.count
                            });
                            let mut rows: Vec<(u64, String)> = totals
                                .into_iter()
                                .map(|(event, total)| {
                                    (self.news(&mut earlier, (*id, event.clone()), total), event)
                                })
                                .collect();
                            rows.retain(|(count, _)| *count > 0);
                            rows.sort();
                            append_line!(
                                text,
                                "{}\n\tCOUNT      EVENT",
                                probe.label.as_deref().unwrap_or(specifier)
                            );
                            let skipped = rows.len().saturating_sub(self.top.unwrap_or(usize::MAX));
                            rows[skipped..].iter().for_each(|(count, event)| {
                                append_line!(text, "\t{count:<10} {event}")
                            });
                        }
                        _ => {}
                    }
                }
                session.output.sink.write(&text);
                reports += 1;
                Ok(self.number.is_none_or(|most| reports < most))
            },
        )
    }
}
