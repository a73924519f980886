//! `info args`, `info locals` and `info registers`.

use anyhow::Result;
use nsdb_commands::{Diagnostic, Word};
use nsdb_debugger::Frame;
use nsdb_debugger::model::{NamedValue, RegisterValue, Settings};

use crate::output::{Report, printable, table};
use crate::session::Session;

fn variables(
    session: &mut Session,
    read: fn(Frame, &Settings) -> Vec<NamedValue>,
    if_none: &str,
) -> Result<()> {
    let mut hit = session.require_hit()?;
    let mut variables = read(hit.frame(session.selection.frame), session.debugger.settings());
    if !hit.has_stack() && variables.iter().any(|variable| variable.value.lacks_capture()) {
        hit = session.require_snapshot()?;
        variables = read(hit.frame(session.selection.frame), session.debugger.settings());
    }
    match (variables.is_empty(), hit.frame(session.selection.frame).advice()) {
        (false, _) => session.output.emit(Report::Variables(&variables)),
        (true, Some(advice)) => session.output.text(format!("No variables are known: {advice}.")),
        (true, None) => session.output.text(if_none),
    }
    Ok(())
}

pub fn arguments(session: &mut Session) -> Result<()> {
    variables(session, |frame, settings| frame.arguments(settings), "No arguments.")
}

pub fn locals(session: &mut Session) -> Result<()> {
    variables(session, |frame, settings| frame.locals(settings), "No locals.")
}

fn register_row(register: &RegisterValue) -> Vec<String> {
    let Some(value) = register.value else {
        return vec![register.name.clone(), "<not saved>".into()];
    };
    let symbol = register.symbol.as_ref().map(|name| format!("<{}>", printable(name)));
    vec![register.name.clone(), format!("{value:#x}"), symbol.unwrap_or((value as i64).to_string())]
}

pub fn registers(session: &mut Session, names: &[Word]) -> Result<()> {
    let hit = session.require_hit()?;
    let frame = hit.frame(session.selection.frame);
    let named = |word: &Word| {
        frame.register(&word.text).ok_or_else(|| {
            Diagnostic::new(word.span, format!("there is no register `{}`", word.text))
        })
    };
    let registers = match names {
        [] => frame.registers(),
        names => names.iter().map(named).collect::<Result<_, _>>()?,
    };
    let text = table("", &registers.iter().map(register_row).collect::<Vec<_>>());
    let data = registers.into_iter().filter_map(|register| Some((register.name, register.value?)));
    session.output.emit(Report::Listing { text: &text, key: "registers", data: data.collect() });
    Ok(())
}
