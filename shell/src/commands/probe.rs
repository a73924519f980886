//! The commands that set a probe: `break`, `tbreak`, `dprintf`, `trace`, `watch`, `hist`, `count`
//! and `stack`.

use anyhow::Result;
use nsdb_commands::{LocationKind, ProbeSpec, Subject};
use nsdb_debugger::model::{Planned, ProbeOptions, ProbeState};
use nsdb_debugger::privileges;

use crate::output::{Report, probe_place, probe_title};
use crate::session::Session;

pub fn add_probe(session: &mut Session, mut spec: ProbeSpec, options: ProbeOptions) -> Result<u64> {
    privileges::require_tracing()?;
    let mut hit = None;
    match &mut spec.subject {
        Subject::Data(phrase) => hit = session.hit_for(phrase)?,
        Subject::Code(location) => {
            if let LocationKind::Line { file: file @ None, line, .. } = &mut location.kind
                && let Some(current) = session.current_line()
            {
                (*file, location.text) =
                    (Some(current.path.to_string()), format!("{}:{line}", current.file_name()));
            }
        }
    }
    let frame = session.selection.frame_of(&hit);
    let Planned { probe, notices, .. } = session.debugger.add_probe_in(spec, options, frame)?;
    let title = probe_title(&probe);
    if probe.state == ProbeState::Pending {
        let why = notices.join(" ");
        session
            .output
            .notice(format!("{title} is pending: {why}. It will be set when that changes."));
    } else {
        session.output.confirm(format!("{title} {}", probe_place(&probe)));
        notices.iter().for_each(|notice| session.output.notice(notice));
    }
    session.last_probe = probe.id;
    Ok(probe.id)
}

/// While a recording is open, an aggregate is made of its hits.
pub fn aggregate_recorded(session: &mut Session, spec: &ProbeSpec) -> Result<()> {
    let report = session.debugger.aggregate_recorded(spec)?;
    session.output.emit(Report::Aggregate(&report));
    Ok(())
}
