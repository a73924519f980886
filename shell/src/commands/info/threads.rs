//! `info threads` and `info goroutines`.

use anyhow::{Result, bail};
use serde_json::json;

use crate::output::{Report, Style, frame_text, heading, printable, table};
use crate::session::Session;

pub fn threads(session: &mut Session) -> Result<()> {
    let (mut rows, mut data) = (heading(&["Pid", "Tid", "State", "Name"]), Vec::new());
    for thread in session.debugger.threads() {
        let state = match thread.state {
            'R' => "running",
            'S' => "sleeping",
            'D' => "in I/O",
            'T' => "stopped",
            't' => "traced",
            _ => "other",
        };
        let name = printable(&thread.name);
        data.push(json!({"pid": thread.pid, "tid": thread.tid, "state": state, "comm": name}));
        rows.push(vec![thread.pid.to_string(), thread.tid.to_string(), state.into(), name.into()]);
    }
    if data.is_empty() {
        bail!("no process is running");
    }
    session.output.emit(Report::Listing {
        text: &table(">>", &rows),
        key: "threads",
        data: data.into(),
    });
    Ok(())
}

pub fn goroutines(session: &mut Session) -> Result<()> {
    let (mut rows, mut data) = (heading(&["Id", "State", "Started in", "Now in"]), Vec::new());
    for own in session.debugger.goroutines()? {
        let place = own.frame.as_ref().map(|frame| frame_text(frame, &Style::CANONICAL));
        data.push(json!({"id": own.id, "state": own.state, "start": own.start, "place": place}));
        rows.push(vec![
            own.id.to_string(),
            own.state,
            printable(&own.start).into(),
            place.unwrap_or_default(),
        ]);
    }
    session.output.emit(Report::Listing {
        text: &table(">", &rows),
        key: "goroutines",
        data: data.into(),
    });
    Ok(())
}
