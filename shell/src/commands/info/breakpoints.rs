//! `info breakpoints`.

use anyhow::Result;
use nsdb_debugger::model::{Approximation, ProbeState, RecordingInfo};
use serde_json::json;

use crate::output::{Report, grouped, heading, plural, printable, table};
use crate::session::Session;

fn add_notes(notes: &mut String, id: u64, approximations: &[Approximation]) {
    for own in approximations {
        append_line!(*notes, "approximate: probe {id}: {}", printable(&own.to_string()));
    }
}

fn recorded(recording: &RecordingInfo) -> String {
    let (mut rows, mut notes) = (heading(&["Num", "Hits", "What"]), String::new());
    for (id, probe) in &recording.probes {
        rows.push(vec![id.to_string(), grouped(probe.hits), printable(&probe.command).into()]);
        add_notes(&mut notes, *id, &probe.approximations);
    }
    table("<>", &rows) + &notes
}

pub fn list(session: &mut Session) -> Result<()> {
    if let Some(recording) = session.debugger.recording() {
        session.output.text(recorded(&recording));
        return Ok(());
    }
    let mut rows = heading(&["Num", "State", "Sites", "Hits", "Lost", "Overhead", "What"]);
    let (mut data, mut notes) = (Vec::new(), String::new());
    for id in session.debugger.probes() {
        let (probe, counts) = (session.debugger.probe(id)?, session.debugger.counts(id)?);
        let state = match probe.state {
            ProbeState::Enabled => "enabled",
            ProbeState::Pending => "pending",
            _ => "disabled",
        };
        let command = probe.spec.to_string();
        let mut what = printable(&command).into_owned();
        if counts.never_returned > 0 {
            append!(what, "  ({} never returned)", plural(counts.never_returned, "call"));
        }
        let [sites, hits, lost] = [probe.locations as u64, counts.hits, counts.lost].map(grouped);
        rows.push(vec![
            id.to_string(),
            state.into(),
            sites,
            hits,
            lost,
            format!("{:.1}%", counts.overhead_percent),
            what,
        ]);
        let reasons: Vec<&str> = probe.approximations.iter().map(|own| &*own.reason).collect();
        add_notes(&mut notes, id, &probe.approximations);
        data.push(json!({
            "probe": id,
            "state": state,
            "command": command,
            "sites": probe.locations,
            "hits": counts.hits,
            "lost": counts.lost,
            "never_returned": counts.never_returned,
            "calls_in_progress": counts.calls_in_progress,
            "overhead_percent": counts.overhead_percent,
            "approximate": reasons,
        }));
    }
    let text = if data.is_empty() {
        "There are no probes.".into()
    } else {
        table("<<>>>>", &rows) + &notes
    };
    session.output.emit(Report::Listing { text: &text, key: "probes", data: data.into() });
    Ok(())
}
