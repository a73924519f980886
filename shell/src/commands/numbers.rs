//! The probes that a command's numbers name.

use anyhow::{Result, bail};
use nsdb_commands::{Diagnostic, Numbered};

use crate::session::Session;

/// The number itself, unless it stands for `$bpnum`.
fn id(session: &Session, number: u64) -> u64 {
    if number == Numbered::LATEST { session.last_probe } else { number }
}

/// All the probes if there are no numbers.
pub fn probes(session: &Session, numbers: &[Numbered]) -> Result<Vec<u64>> {
    let mut ids = session.debugger.probes();
    let holds = |number: &Numbered, own: &u64| {
        (id(session, number.first)..=id(session, number.last)).contains(own)
    };
    if let Some(number) = numbers.iter().find(|number| !ids.iter().any(|own| holds(number, own))) {
        let message = format!(
            "there is no probe {}; `info breakpoints` lists them",
            id(session, number.first)
        );
        return Err(Diagnostic::new(number.span, message).into());
    }
    ids.retain(|own| numbers.is_empty() || numbers.iter().any(|number| holds(number, own)));
    Ok(ids)
}

pub fn probe(session: &Session, number: Numbered) -> Result<u64> {
    probes(session, &[number]).map(|_| id(session, number.first))
}

/// A range may hold other probes too, which are left out.
pub fn aggregates(session: &Session, numbers: &[Numbered]) -> Result<Vec<u64>> {
    let mut ids = probes(session, numbers)?;
    let all = match session.debugger.recording() {
        Some(recording) => {
            recording.probes.iter().filter(|(_, own)| own.is_aggregate).map(|(id, _)| *id).collect()
        }
        None => session.live_aggregates(),
    };
    let is_other = |number: &&Numbered| {
        number.first == number.last && !all.contains(&id(session, number.first))
    };
    if let Some(number) = numbers.iter().find(is_other) {
        let message =
            format!("probe {} is no `hist`, `count` or `stack`", id(session, number.first));
        return Err(Diagnostic::new(number.span, message).into());
    }
    ids.retain(|id| all.contains(id));
    if ids.is_empty() {
        bail!("there are no aggregates; `hist`, `count` and `stack` make them");
    }
    Ok(ids)
}
