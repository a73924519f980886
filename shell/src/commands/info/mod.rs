//! `info`.

mod breakpoints;
mod frame;
mod hits;
mod listings;
mod places;
mod threads;

use anyhow::Result;
use nsdb_commands::Info;
use nsdb_debugger::model::NameKind;

use crate::session::Session;

pub fn info(session: &mut Session, topic: Info) -> Result<()> {
    match topic {
        Info::Breakpoints => breakpoints::list(session),
        Info::Args => frame::arguments(session),
        Info::Locals => frame::locals(session),
        Info::Registers(names) => frame::registers(session, &names),
        Info::Hits(count) => hits::list(session, count),
        Info::Functions(pattern) => {
            listings::names(session, NameKind::Function, pattern.as_ref(), "functions")
        }
        Info::Variables(pattern) => {
            listings::names(session, NameKind::Variable, pattern.as_ref(), "variables")
        }
        Info::Types(pattern) => listings::names(session, NameKind::Type, pattern.as_ref(), "types"),
        Info::Probes(pattern) => listings::usdt_probes(session, pattern.as_ref()),
        Info::SharedLibrary => listings::modules(session),
        Info::Threads => threads::threads(session),
        Info::Goroutines => threads::goroutines(session),
        Info::Symbol(address) => places::symbol(session, &address),
        Info::Address(name) => places::address(session, &name),
        Info::Scope(location) => places::scope(session, &location),
        Info::Line(location) => places::line(session, &location),
    }
}
