//! bcc's tools, as front ends: each writes shell commands, runs them, and prints in bcc's layout.

mod argdist;
mod csv;
mod nfsslower;
mod stackcount;
mod trace;

use std::ffi::OsString;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::{Args, Parser};
use nsdb_commands::{Command, Diagnostic, WaitLimit, parse_command};

use nsdb_debugger::model::ProbeOptions;
use nsdb_debugger::privileges;

use crate::commands;
use crate::output::{Format, Output, Report, Sink};
use crate::session::{Mode, Session};

const TOOLS: [&str; 4] = ["trace", "argdist", "stackcount", "nfsslower"];

#[derive(Args)]
struct Common {
    /// Probe this process only; without it, every process
    #[arg(short, long)]
    pid: Option<u32>,
    /// Print the equivalent shell commands, and do nothing else
    #[arg(long)]
    explain: bool,
}

/// What a tool asks of the shell.
#[derive(Default)]
struct Script {
    commands: Vec<String>,
    /// Commands that may fail, for code that need not be loaded.
    optional: Vec<String>,
    /// What to run if the one command fails, and what to say then.
    substitute: Option<(String, &'static str)>,
    options: ProbeOptions,
    /// The commands that a person would type next, for `--explain`.
    afterwards: Vec<String>,
    /// Whether to show each probe's sites and BPF.
    is_verbose: bool,
}

trait Tool: Parser {
    fn common(&self) -> &Common;

    /// The process or thread to attach to.
    fn target(&self) -> Option<u32> {
        self.common().pid
    }

    fn script(&self) -> Result<Script>;

    /// `probes` are those that the script's commands made, in order.
    fn follow(self: &Rc<Self>, session: &mut Session, probes: &[u64]) -> Result<()>;
}

/// An error in a specifier, which is shown with a caret under the fault.
#[derive(Debug, thiserror::Error)]
#[error("{}", diagnostic.message)]
struct Misspecified {
    text: String,
    diagnostic: Diagnostic,
}

fn specified<T>(text: &str, parse: impl FnOnce(&str) -> Result<T, Diagnostic>) -> Result<T> {
    Ok(parse(text).map_err(|diagnostic| Misspecified { text: text.into(), diagnostic })?)
}

/// ` if A && B`, or nothing.
fn condition(parts: impl IntoIterator<Item = Option<String>>) -> String {
    match &parts.into_iter().flatten().collect::<Vec<_>>()[..] {
        [] => String::new(),
        [only] => format!(" if {only}"),
        several => format!(" if ({})", several.join(") && (")),
    }
}

fn refuse(flags: &[(bool, &str, &str)]) -> Result<()> {
    match flags.iter().find(|(is_given, ..)| *is_given) {
        Some((_, flag, why)) => bail!("{flag} cannot apply: {why}"),
        None => Ok(()),
    }
}

fn note_includes(includes: &[String]) {
    if !includes.is_empty() {
        eprintln!("-I has no effect: types come from BTF and DWARF, not from headers.");
    }
}

fn now() -> String {
    let mut text = String::new();
    crate::output::clock_time(jiff::Timestamp::now().as_nanosecond() as u64, &mut text);
    text
}

/// Calls `report` after each interval, and once more when the time is up or something ends the run.
fn each_interval(
    session: &mut Session,
    interval: Option<Duration>,
    limit: Option<Duration>,
    mut report: impl FnMut(&mut Session) -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    for round in 1.. {
        let end = interval
            .and_then(|interval| interval.checked_mul(round))
            .into_iter()
            .chain(limit)
            .min();
        let ran_out = session.follow_output(WaitLimit {
            time: end.map(|end| end.saturating_sub(start.elapsed())),
            hits: None,
        });
        let goes_on = report(session)?;
        session.output.sink.flush();
        if !ran_out || !goes_on || end == limit {
            break;
        }
    }
    Ok(())
}

/// Standard output is for bcc's layout alone. Of the shell's own remarks, the routine ones go nowhere.
fn silence_routine(report: &Report) -> Option<String> {
    let is_routine = matches!(
        report,
        Report::Confirmation(_) | Report::Aggregate(_) | Report::Hit(_) | Report::Backtrace { .. }
    );
    is_routine.then(String::new)
}

fn set_probe(session: &mut Session, line: &str, options: &ProbeOptions) -> Result<Option<u64>> {
    let blame = |error: anyhow::Error| match commands::fault(&error).cloned() {
        Some(diagnostic) => Misspecified { text: line.into(), diagnostic }.into(),
        None => error,
    };
    match specified(line, |line| parse_command(line, &|_| false))? {
        Some(Command::Probe(spec)) => {
            commands::add_probe(session, *spec, options.clone()).map(Some).map_err(blame)
        }
        Some(other) => commands::execute(session, other).map(|()| None).map_err(blame),
        None => Ok(None),
    }
}

fn drive(tool: &Rc<impl Tool>, session: &mut Session) -> Result<()> {
    let script = tool.script()?;
    if tool.common().explain {
        let start = tool.target().map_or("# nsdb --all".into(), |pid| format!("# nsdb -p {pid}"));
        let lines = [&[start], &script.commands[..], &script.optional, &script.afterwards].concat();
        session.output.sink.write(&(lines.join("\n") + "\n"));
        return Ok(());
    }
    privileges::require_tracing()?;
    match tool.target() {
        Some(pid) => commands::attach(session, &pid.to_string())?,
        None => session.debugger.attach_all()?,
    }
    let mut probes = Vec::new();
    for line in &script.commands {
        probes.extend(match (set_probe(session, line, &script.options), &script.substitute) {
            (Err(_), Some((other, notice))) => {
                session.output.notice(*notice);
                set_probe(session, other, &script.options)?
            }
            (set, _) => set?,
        });
    }
    probes.extend(
        script
            .optional
            .iter()
            .filter_map(|line| set_probe(session, line, &script.options).ok().flatten()),
    );
    for probe in probes.iter().filter(|_| script.is_verbose) {
        commands::run_line(session, &format!("explain {probe}"), None);
    }
    let followed = tool.follow(session, &probes);
    session.leave();
    followed
}

fn run_tool<T: Tool>(arguments: &[OsString]) -> Result<bool> {
    let tool = Rc::new(T::parse_from(arguments));
    let mut session = Session::new(
        Output::new(Format::Custom(Box::new(silence_routine)), Sink::new(None)?),
        Mode::Batch,
    )?;
    // bcc's expressions are C, whatever they are about.
    let mut settings = session.debugger.settings().clone();
    settings.language = Some(nsdb_commands::Dialect::C);
    session.debugger.configure(settings)?;
    let result = match drive(&tool, &mut session).map_err(anyhow::Error::downcast::<Misspecified>) {
        Ok(()) => Ok(true),
        Err(Ok(Misspecified { text, diagnostic })) => {
            session.output.emit(Report::Error {
                message: &diagnostic.message,
                place: Some("error"),
                fault: Some((&text, diagnostic.span)),
            });
            Ok(false)
        }
        Err(Err(other)) => Err(other),
    };
    session.conclude(result)
}

/// Runs the tool that the program's name or its first argument names, if either does.
pub fn run(arguments: &[OsString]) -> Option<Result<bool>> {
    let invoked = Path::new(arguments.first()?).file_name()?.to_str()?.trim_end_matches("-bpfcc");
    let (name, arguments) = if TOOLS.contains(&invoked) {
        (invoked, arguments)
    } else {
        (arguments.get(1)?.to_str()?, &arguments[1..])
    };
    Some(match name {
        "trace" => run_tool::<trace::Trace>(arguments),
        "argdist" => run_tool::<argdist::Argdist>(arguments),
        "stackcount" => run_tool::<stackcount::Stackcount>(arguments),
        "nfsslower" => run_tool::<nfsslower::Nfsslower>(arguments),
        _ => return None,
    })
}
