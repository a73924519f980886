//! `info hits`.

use anyhow::Result;
use nsdb_debugger::model::HitReport;
use serde_json::json;

use crate::output::{Report, clock_time, printable, table};
use crate::session::Session;

const ON_SCREEN: u64 = 20;

fn row(report: &HitReport, is_selected: bool) -> Vec<String> {
    let mut time = String::new();
    clock_time(report.time_ns, &mut time);
    let place = report.source.as_ref().map(|line| format!(" at {line}")).unwrap_or_default();
    vec![
        format!("{}#{}", if is_selected { "* " } else { "" }, report.seq),
        format!("{time}.{:03}", report.time_ns / 1_000_000 % 1000),
        format!("[{} {}]", report.tid, printable(&report.thread_name)),
        format!("probe {}", report.probe),
        printable(&format!("{}{place}", report.function)).into(),
    ]
}

pub fn list(session: &mut Session, count: Option<u64>) -> Result<()> {
    session.drain();
    let count =
        count.unwrap_or(if session.output.sink.is_terminal() { ON_SCREEN } else { u64::MAX });
    let seqs = session.debugger.hits();
    let (kept, listed) = (seqs.len(), &seqs[seqs.len().saturating_sub(count as usize)..]);
    let reports: Vec<HitReport> =
        listed.iter().filter_map(|seq| session.debugger.report(*seq)).collect();
    let selected =
        session.selection.pinned().map(|hit| hit.report()).or(reports.last()).map(|own| own.seq);
    let rows: Vec<_> =
        reports.iter().map(|report| row(report, Some(report.seq) == selected)).collect();
    let mut text = if kept == 0 { "There are no hits yet.".into() } else { table(">", &rows) };
    if reports.len() < kept {
        append!(text, "({kept} are kept; `info hits {kept}` lists them all)");
    }
    let data = reports.iter().map(|own| json!({"seq": own.seq, "probe": own.probe, "tid": own.tid, "function": &*own.function}));
    session.output.emit(Report::Listing { text: &text, key: "hits", data: data.collect() });
    Ok(())
}
