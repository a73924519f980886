//! `record`, and opening what it wrote.

use std::path::Path;

use anyhow::{Result, bail};

use crate::output::plural;
use crate::session::Session;
use crate::user_files;

pub fn start(session: &mut Session, typed: &str) -> Result<()> {
    if let Some(path) = session.debugger.recording_to() {
        bail!("{} is being recorded already; `record stop` ends that", path.display());
    }
    let path = user_files::expand_home(typed);
    // It may be the very file that is being browsed.
    if session.debugger.recording().is_some() && path.is_file() {
        bail!("{typed} exists, and is not replaced while a recording is open");
    }
    session.check_may_write(&path)?;
    session.debugger.start_recording(user_files::open_for_recording(&path)?, &path)?;
    session.output.notice(format!("Recording to {typed}."));
    Ok(())
}

pub fn stop(session: &mut Session) -> Result<()> {
    if session.debugger.recording_to().is_none() {
        bail!("nothing is being recorded");
    }
    session.stop_recording()
}

pub fn open_recording(session: &mut Session, path: &Path) -> Result<()> {
    let recording = session.debugger.open_recording(path)?;
    let hits = plural(recording.hits as u64, "hit");
    let aggregates = plural(
        recording.probes.values().filter(|probe| probe.is_aggregate).count() as u64,
        "aggregate",
    );
    session.output.notice(format!("Opened {}: {hits} and {aggregates}.", path.display()));
    if recording.is_cut_short {
        session
            .output
            .notice("The recording was cut short; it is read up to its last whole record.");
    }
    session.deliver();
    Ok(())
}
