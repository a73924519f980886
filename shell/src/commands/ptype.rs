//! `ptype` and `whatis`.

use anyhow::Result;
use nsdb_commands::TypeOrExpr;
use nsdb_debugger::model::TypeInfo;

use crate::output::printable;
use crate::session::Session;

fn show(session: &mut Session, subject: &TypeOrExpr, part: fn(TypeInfo) -> String) -> Result<()> {
    let hit = session.selected();
    let text = part(session.debugger.type_of(subject, session.selection.frame_of(&hit))?);
    session
        .output
        .text(format!("type = {}", text.lines().map(printable).collect::<Vec<_>>().join("\n")));
    Ok(())
}

pub fn ptype(session: &mut Session, subject: &TypeOrExpr) -> Result<()> {
    show(session, subject, |ty| ty.definition)
}

pub fn whatis(session: &mut Session, subject: &TypeOrExpr) -> Result<()> {
    show(session, subject, |ty| ty.name)
}
