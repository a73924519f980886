//! What each command does. Its syntax and help are in the file of the same name in `nsdb-commands`.

mod attach;
mod backtrace;
mod condition;
mod r#continue;
mod delete;
mod detach;
mod enable;
mod examine;
mod explain;
mod frame;
mod goroutine;
mod help;
mod hit;
mod info;
mod list;
mod numbers;
mod print;
mod probe;
mod ptype;
mod record;
mod report;
mod reset;
mod run;
mod save;
mod set;
mod show;

use std::path::Path;

use anyhow::{Result, bail};
use nsdb_commands::{Command, Diagnostic, Info, parse_statement};

pub use self::attach::attach;
pub use self::help::manual;
pub use self::probe::add_probe;
pub use self::record::open_recording;
pub use self::run::run;
use crate::output::Report;
use crate::session::Session;
use crate::transcript::Transcript;
use crate::{interrupt, user_files};

const MAX_SOURCE_DEPTH: usize = 32;

/// How a command ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// The error has been reported.
    Failed,
    Quit,
}

/// The part of the command that is at fault, if that is the whole error.
pub fn fault(error: &anyhow::Error) -> Option<&Diagnostic> {
    match error.downcast_ref() {
        _ if error.chain().count() > 1 => None,
        Some(nsdb_debugger::Error::Source(diagnostic)) => Some(diagnostic),
        _ => error.downcast_ref(),
    }
}

/// Runs one line and reports its error, if any. `place` is where in a file the line is.
pub fn run_line(session: &mut Session, line: &str, place: Option<&str>) -> Outcome {
    let statement = parse_statement(line, &|name| session.debugger.is_type(name));
    let goroutine = statement.as_ref().ok().and_then(|statement| statement.goroutine);
    let parsed = statement.map(|statement| statement.command);
    match &parsed {
        Ok(None) if goroutine.is_none() => return Outcome::Done,
        // These would do again, on a replay, what only this session should.
        Ok(Some(
            Command::Source(_) | Command::SaveTranscript(_) | Command::Attach(_) | Command::Quit,
        )) => session.output.log.end_entry(),
        _ => session.output.log.begin_entry(line.trim()),
    }
    let is_alone = matches!(parsed, Ok(None));
    let selected = goroutine.map_or(Ok(()), |number| goroutine::select(session, number, is_alone));
    let outcome = selected.and_then(|()| match parsed {
        Ok(None) => Ok(Outcome::Done),
        Ok(Some(Command::Quit)) => Ok(Outcome::Quit),
        Ok(Some(Command::Source(path))) => source(session, &user_files::expand_home(&path)),
        Ok(Some(command)) => execute(session, command).map(|()| Outcome::Done),
        Err(diagnostic) => Err(diagnostic.into()),
    });
    session.deliver();
    let outcome = outcome.unwrap_or_else(|error| {
        let fault = fault(&error).map(|diagnostic| (line, diagnostic.span));
        session.output.emit(Report::Error { message: &format!("{error:#}"), place, fault });
        session.output.log.discard_entry();
        Outcome::Failed
    });
    interrupt::acknowledge();
    session.output.sink.flush();
    if session.must_leave() { Outcome::Quit } else { outcome }
}

/// Runs a file's commands, up to the first that fails.
pub fn source(session: &mut Session, path: &Path) -> Result<Outcome> {
    // A script finds the scripts beside it, wherever it is run from.
    let beside =
        session.sourcing.last().filter(|_| !path.exists()).map(|outer| outer.with_file_name(path));
    let path = beside.filter(|beside| beside.exists()).unwrap_or(path.to_path_buf());
    let transcript = Transcript::parse(&user_files::read_text(&path)?);
    let identity = path.canonicalize().unwrap_or(path.clone());
    if session.sourcing.contains(&identity) {
        bail!("{} is being sourced already: this is a cycle", path.display());
    } else if session.sourcing.len() == MAX_SOURCE_DEPTH {
        bail!("scripts may be nested {MAX_SOURCE_DEPTH} deep");
    }
    session.sourcing.push(identity);
    let mut outcomes = transcript.steps.iter().map(|step| {
        run_line(session, &step.command, Some(&format!("{}:{}", path.display(), step.line)))
    });
    let outcome = outcomes.find(|outcome| *outcome != Outcome::Done).unwrap_or(Outcome::Done);
    session.sourcing.pop();
    Ok(outcome)
}

fn works_on_recording(command: &Command) -> bool {
    match command {
        Command::Probe(spec) => spec.action.is_aggregate(),
        Command::List { from, .. } => from.is_none(),
        Command::Info(topic) => {
            matches!(
                topic,
                Info::Breakpoints | Info::Args | Info::Locals | Info::Hits(_) | Info::Registers(_)
            )
        }
        Command::Print { .. }
        | Command::Examine { .. }
        | Command::Ptype(_)
        | Command::Whatis(_)
        | Command::Report { .. }
        | Command::SaveFolded { .. }
        | Command::SaveFlamegraph { .. }
        | Command::SaveTranscript(_)
        | Command::Backtrace { .. }
        | Command::Frame(_)
        | Command::Up(_)
        | Command::Down(_)
        | Command::Hit(_)
        | Command::Set { .. }
        | Command::Show(_)
        | Command::Help(_) => true,
        _ => false,
    }
}

pub fn execute(session: &mut Session, command: Command) -> Result<()> {
    let is_recording = session.debugger.recording().is_some();
    if is_recording && !works_on_recording(&command) {
        bail!(
            "this needs a process or its binary, and a recording has neither; \
             try `info hits`, `hit`, `print`, `bt`, `report`, `hist` or `count`"
        );
    }
    match command {
        Command::Probe(spec) if is_recording => probe::aggregate_recorded(session, &spec),
        Command::Probe(spec) => add_probe(session, *spec, Default::default()).map(drop),
        Command::Delete(probes) => delete::delete(session, &probes),
        Command::Enable(probes) => enable::enable(session, &probes),
        Command::Disable(probes) => enable::disable(session, &probes),
        Command::Condition { probe, condition } => condition::condition(session, probe, condition),
        Command::Explain(probe) => explain::explain(session, probe),
        Command::Print { radix, phrase } => print::print(session, &phrase, radix),
        Command::Examine { format, address } => examine::examine(session, format, &address),
        Command::Ptype(subject) => ptype::ptype(session, &subject),
        Command::Whatis(subject) => ptype::whatis(session, &subject),
        Command::List { from, to } => list::list(session, from.as_ref(), to),
        Command::Info(topic) => info::info(session, topic),
        Command::Report { probes, schedule } => report::report(session, &probes, schedule),
        Command::Reset(probes) => reset::reset(session, &probes),
        Command::SaveFolded { probe, path } => save::folded(session, probe, &path),
        Command::SaveFlamegraph { probe, path } => save::flamegraph(session, probe, &path),
        Command::SaveBreakpoints(path) => save::breakpoints(session, &path),
        Command::SaveTranscript(path) => save::transcript(session, &path),
        Command::Record(path) => record::start(session, &path),
        Command::StopRecording => record::stop(session),
        Command::Backtrace { full, limit } => backtrace::backtrace(session, full, limit),
        Command::Frame(number) => frame::frame(session, number),
        Command::Up(count) => frame::step(session, count.into()),
        Command::Down(count) => frame::step(session, -i128::from(count)),
        Command::Hit(number) => hit::hit(session, number),
        Command::Run(arguments) => run(session, arguments.as_deref()),
        Command::Attach(name) => attach(session, &name.text),
        Command::Detach => detach::detach(session),
        Command::Continue(limit) => r#continue::wait(session, limit),
        Command::Set { name, value } => set::set(session, &name, &value),
        Command::Show(name) => show::show(session, name.as_ref()),
        Command::Help(topic) => help::help(session, topic.as_ref()),
        Command::Source(_) | Command::Quit => Ok(()),
    }
}
