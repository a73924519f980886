//! `backtrace`.

use anyhow::Result;

use crate::output::{FrameReport, Report};
use crate::session::Session;

pub fn backtrace(session: &mut Session, full: bool, limit: Option<u64>) -> Result<()> {
    let hit = session.require_snapshot()?;
    let shown = hit.frames().take(limit.map_or(usize::MAX, |limit| limit.max(1) as usize));
    let frames: Vec<FrameReport> =
        shown.map(|frame| FrameReport::of(frame, session.debugger.settings(), full)).collect();
    let cut = if hit.has_stack() { hit.cut() } else { Some("this hit captured no stack") };
    let cut = cut.filter(|_| frames.len() == hit.frames().len());
    session.output.emit(Report::Backtrace { frames: &frames, cut });
    Ok(())
}
