//! The compiler from a plan to BPF programs.
//!
//! Every variable lives in a scratch area that the hit claims for itself, and every loop is a
//! `bpf_loop` callback. The verifier does not track what maps hold, so its states merge after each
//! statement and its work grows only with the length of the program.

mod aggregate;
mod calls;
mod emitter;
mod expr;
mod fault_in;
mod frame;
mod loops;
mod memory;
mod metering;
mod sizes;
mod statement;
mod task;
#[cfg(test)]
mod tests;
mod unwind;
mod watch;

pub(crate) use sizes::Sizes;
use std::collections::{HashMap, hash_map::Entry};

use self::emitter::Emitter;
use crate::Result;
use crate::asm::Program;
use crate::hook::ProgramKind;
use crate::ir::Plan;
use crate::kernel::Host;

/// Loading time grows faster than length, so a plan with many handlers gets several programs.
const PREFERRED_LENGTH: usize = 6000;
/// The kernel allows a program 256 functions.
const PREFERRED_CALLBACKS: usize = 100;

/// What makes one loading of a plan differ from another.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    /// Stamped on each record.
    pub tag: u32,
    /// The programs run only while the probe has this generation enabled.
    pub generation: u32,
}

pub(crate) struct Compiled {
    pub kind: ProgramKind,
    pub program: Program,
    /// The sites that it serves, each with its cookie.
    pub sites: Vec<(usize, u64)>,
}

pub(crate) fn compile(
    plan: &Plan,
    host: &Host,
    identity: Identity,
) -> Result<(Vec<Compiled>, Sizes)> {
    let sizes = Sizes::of(plan, host.cpus)?;
    let mut families: Vec<(ProgramKind, Vec<usize>)> = Vec::new();
    for (number, site) in plan.sites.iter().enumerate() {
        let kind = ProgramKind::of(&site.hook);
        match families.iter_mut().find(|(known, _)| *known == kind && kind.has_cookies()) {
            Some((_, sites)) => sites.push(number),
            None => families.push((kind, vec![number])),
        }
    }

    let mut compiled = Vec::new();
    for (kind, mut sites) in families {
        sites.sort_by_key(|site| plan.sites[*site].body);
        let mut rest = &sites[..];
        while let Some(first) = rest.first() {
            let mut emitter = Emitter::new(plan, &sizes, host, identity, kind.clone());
            let mut entries = HashMap::new();
            let mut served = Vec::new();
            while let Some((site, later)) = rest.split_first() {
                let handler = plan.sites[*site].body;
                if let Entry::Vacant(slot) = entries.entry(handler) {
                    if emitter.length() > PREFERRED_LENGTH
                        || emitter.callback_count() > PREFERRED_CALLBACKS
                    {
                        break;
                    }
                    slot.insert(emitter.handler(&plan.bodies[handler])?);
                }
                served.push((*site, (entries[&handler] as u64) << 32 | *site as u64));
                rest = later;
            }
            compiled.push(Compiled {
                kind: kind.clone(),
                program: emitter.finish(*first)?,
                sites: served,
            });
        }
    }
    Ok((compiled, sizes))
}
