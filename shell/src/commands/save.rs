//! `save`.

use anyhow::{Result, bail};
use nsdb_commands::{Diagnostic, Numbered};
use nsdb_debugger::model::{Aggregate, ProbeState, Settings, StackRow};

use super::numbers;
use crate::output::{self, plural};
use crate::session::Session;
use crate::settings::SETTINGS;

/// `render` is given the stacks and the command that counts them.
fn save_stacks(
    session: &mut Session,
    number: Numbered,
    path: &str,
    render: fn(&[StackRow], &str) -> Result<Vec<u8>>,
) -> Result<()> {
    numbers::aggregates(session, &[number])?;
    let id = numbers::probe(session, number)?;
    let report = session.debugger.aggregate(id)?;
    let Aggregate::Stacks(stacks) = &report.aggregate else {
        return Err(Diagnostic::new(
            number.span,
            format!("probe {id} counts no stacks; `stack LOC` does"),
        )
        .into());
    };
    session.write_file(path, &render(stacks, &report.command)?)?;
    session.output.notice(format!("Saved {} to {path}.", plural(stacks.len() as u64, "stack")));
    Ok(())
}

pub fn folded(session: &mut Session, number: Numbered, path: &str) -> Result<()> {
    save_stacks(session, number, path, |stacks, _| Ok(output::folded(stacks).into_bytes()))
}

pub fn flamegraph(session: &mut Session, number: Numbered, path: &str) -> Result<()> {
    save_stacks(session, number, path, output::flamegraph)
}

pub fn breakpoints(session: &mut Session, path: &str) -> Result<()> {
    let ids = session.debugger.probes();
    if ids.is_empty() {
        bail!("there are no probes to save");
    }
    let (mut script, mut settings) = (String::new(), Settings::default());
    for id in &ids {
        let probe = session.debugger.probe(*id)?;
        for setting in SETTINGS.iter().filter(|setting| setting.name != "substitute-path") {
            let value = (setting.show)(&probe.settings);
            if value != (setting.show)(&settings) {
                append_line!(script, "set {} {value}", setting.name);
            }
        }
        append_line!(script, "{}", probe.spec);
        if probe.state == ProbeState::Disabled {
            script.push_str("disable $bpnum\n");
        }
        settings = probe.settings;
    }
    session.write_file(path, script.as_bytes())?;
    session.output.notice(format!("Saved {} to {path}.", plural(ids.len() as u64, "probe")));
    Ok(())
}

pub fn transcript(session: &mut Session, path: &str) -> Result<()> {
    let text = session.output.log.to_transcript(session.debugger.program());
    session.write_file(path, text.as_bytes())?;
    session.output.notice(format!("Saved the transcript to {path}."));
    Ok(())
}
