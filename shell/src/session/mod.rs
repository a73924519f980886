//! A sitting: the target, the probes, the hits so far, and the commands that act on them.

mod aggregates;
mod complete;
mod examine;
mod files;
mod frames;
mod goroutines;
mod help;
mod history;
mod print;
mod probes;
mod processes;
mod recorded;
mod source_text;
mod symbols;
mod waiting;
mod watch;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, bail};
use nsdb_commands::{Command, Diagnostic, Info, Word, parse_command};
use tokio::sync::Notify;

pub use self::complete::Completion;
pub use self::files::Consent;
pub use self::help::manual;
use self::history::History;
use self::processes::ProgramOutput;
pub use self::waiting::Waiter;
use crate::engine::{Engine, Hit};
use crate::interrupt;
use crate::output::{Output, Report, table};
use crate::plan::{ProgramGlobals, Scope};
use crate::recording::{Recorder, Recording};
use crate::settings::{SETTINGS, Settings};
use crate::target::{Line, SearchPaths, Target};

/// Where commands come from, which decides how long they may wait and whose the terminal is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Interactive,
    /// From standard input, which is not a terminal.
    Piped,
    Batch,
}

/// How a command ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// The error has been reported.
    Failed,
    Quit,
}

pub struct Session {
    pub output: Output,
    pub target: Target,
    pub engine: Engine,
    pub settings: Settings,
    pub mode: Mode,
    /// Present while someone else's transcript runs.
    pub consent: Option<Consent>,
    /// Source text that is not on disk, by file name.
    pub built_in_source: Option<(&'static str, &'static str)>,
    waiter: Waiter,
    history: History,
    /// The hit of the probe that fetches what an earlier hit did not capture.
    fetched: Option<Hit>,
    recorder: Option<Recorder>,
    opened: Option<Recording>,
    /// Where a bare `list` goes on.
    listing: Option<Line>,
    /// The files that are being sourced, outermost first.
    sourcing: Vec<PathBuf>,
    values_printed: u64,
    program_output: ProgramOutput,
    /// A launched process whose first `exec` is nsdb's own doing.
    expected_exec: Option<u32>,
    has_mentioned_forks: bool,
}

impl Session {
    pub fn new(output: Output, mode: Mode) -> Result<Session> {
        let (settings, wake) = (Settings::default(), Arc::new(Notify::new()));
        Ok(Session {
            output,
            target: Target::new(Arc::new(SearchPaths::new(settings.debug_file_directory.clone()))),
            engine: Engine::new(wake.clone(), settings.buffer_size),
            settings,
            mode,
            consent: None,
            built_in_source: None,
            waiter: Waiter::new(wake)?,
            history: History::default(),
            fetched: None,
            recorder: None,
            opened: None,
            listing: None,
            sourcing: Vec::new(),
            values_printed: 0,
            program_output: ProgramOutput::default(),
            expected_exec: None,
            has_mentioned_forks: false,
        })
    }

    pub fn waker(&self) -> Arc<Notify> {
        self.waiter.wake.clone()
    }

    /// Whether nsdb has been asked to leave, or has nowhere left to write.
    pub fn must_leave(&self) -> bool {
        interrupt::must_leave() || self.output.sink.failure().is_some()
    }

    /// Runs one line and reports its error, if any. `place` is where in a file the line is.
    pub fn run_line(&mut self, line: &str, place: Option<&str>) -> Outcome {
        let is_type = |name: &str| self.global_scope().globals.type_named(None, name).is_some();
        let parsed = parse_command(line, &is_type);
        match &parsed {
            Ok(None) => return Outcome::Done,
            // These would do again, on a replay, what only this sitting should.
            Ok(Some(
                Command::Source(_)
                | Command::SaveTranscript(_)
                | Command::Attach(_)
                | Command::Quit,
            )) => self.output.log.end_entry(),
            _ => self.output.log.begin_entry(line.trim()),
        }
        let outcome = match parsed {
            Ok(Some(Command::Quit)) => Ok(Outcome::Quit),
            Ok(Some(Command::Source(path))) => self.source(&crate::user_files::expand_home(&path)),
            Ok(command) => {
                command.map_or(Ok(()), |command| self.execute(command)).map(|()| Outcome::Done)
            }
            Err(diagnostic) => Err(diagnostic.into()),
        };
        self.pass_on_warnings();
        let outcome = outcome.unwrap_or_else(|error| {
            let fault = error
                .downcast_ref::<Diagnostic>()
                .filter(|_| error.chain().count() == 1)
                .map(|diagnostic| (line, diagnostic.span));
            self.output.emit(Report::Error { message: &format!("{error:#}"), place, fault });
            self.output.log.discard_entry();
            Outcome::Failed
        });
        interrupt::acknowledge();
        self.checkpoint_recording();
        self.output.sink.flush();
        if self.must_leave() { Outcome::Quit } else { outcome }
    }

    /// Reports an error that belongs to no command.
    pub fn report_error(&mut self, error: &anyhow::Error) {
        self.pass_on_warnings();
        self.output.emit(Report::Error {
            message: &format!("{error:#}"),
            place: None,
            fault: None,
        });
        self.output.sink.flush();
    }

    fn pass_on_warnings(&mut self) {
        for warning in self.target.files.search.take_warnings() {
            self.output.notice(format!("warning: {warning}"));
        }
    }

    pub fn execute(&mut self, command: Command) -> Result<()> {
        let Some(command) = self.execute_on_recording(command)? else { return Ok(()) };
        match command {
            Command::Probe(spec) => self.add_probe(*spec, Default::default()).map(drop),
            Command::Delete(probes) => self.delete(&probes),
            Command::Enable(probes) => self.enable(&probes),
            Command::Disable(probes) => self.disable(&probes),
            Command::Condition { probe, condition } => self.change_condition(probe, condition),
            Command::Explain(probe) => self.explain(probe),
            Command::Print { radix, phrase } => self.print(&phrase, radix),
            Command::Examine { format, address } => self.examine(format, &address),
            Command::Ptype(subject) => self.show_type(&subject, true),
            Command::Whatis(subject) => self.show_type(&subject, false),
            Command::List { from, to } => self.list(from.as_ref(), to),
            Command::Info(topic) => self.info(topic),
            Command::Report { probes, schedule } => self.report(&probes, schedule),
            Command::Reset(probes) => self.reset(&probes),
            Command::SaveFolded { probe, path } => self.save_stacks(probe, &path, false),
            Command::SaveFlamegraph { probe, path } => self.save_stacks(probe, &path, true),
            Command::SaveBreakpoints(path) => self.save_breakpoints(&path),
            Command::SaveTranscript(path) => self.save_transcript(&path),
            Command::Record(path) => self.start_recording(&path),
            Command::StopRecording if self.recorder.is_none() => bail!("nothing is being recorded"),
            Command::StopRecording => self.stop_recording(),
            Command::Backtrace { full, limit } => self.backtrace(full, limit),
            Command::Frame(number) => self.select_frame(number),
            Command::Up(count) => self.move_frame(count.into()),
            Command::Down(count) => self.move_frame(-i128::from(count)),
            Command::Hit(number) => self.select_hit(number),
            Command::Run(arguments) => self.run_program(arguments.as_deref()),
            Command::Attach(name) => self.attach(&name.text),
            Command::Detach => self.detach(),
            Command::Continue(limit) => self.continue_until(limit),
            Command::Set { name, value } => self.set(&name, &value),
            Command::Show(name) => self.show(name.as_ref()),
            Command::Help(topic) => self.help(topic.as_ref()),
            Command::Source(_) | Command::Quit => Ok(()),
        }
    }

    fn info(&mut self, topic: Info) -> Result<()> {
        match topic {
            Info::Breakpoints => self.list_probes(),
            Info::Args => self.list_variables(true),
            Info::Locals => self.list_variables(false),
            Info::Hits(count) => self.list_hits(count),
            Info::Registers(names) => self.list_registers(&names),
            Info::Functions(pattern) => self.list_functions(pattern.as_ref()),
            Info::Variables(pattern) => self.list_globals(pattern.as_ref()),
            Info::Types(pattern) => self.list_types(pattern.as_ref()),
            Info::Probes(pattern) => self.list_usdt_probes(pattern.as_ref()),
            Info::Threads => self.list_threads(),
            Info::Goroutines => self.list_goroutines(),
            Info::SharedLibrary => self.list_modules(),
            Info::Symbol(address) => self.describe_address(&address),
            Info::Address(name) => self.describe_name(&name),
            Info::Scope(location) => self.describe_scope(&location),
            Info::Line(location) => self.describe_line(&location),
        }
    }

    fn global_scope(&self) -> Scope {
        match (&self.opened, self.target.modules()) {
            (Some(recording), _) => Scope::of_globals(recording.globals()),
            (None, modules) if modules.is_empty() && self.target.is_system_wide => {
                Scope::of_globals(Rc::new(crate::plan::kernel_spots::KernelGlobals(None)))
            }
            (None, modules) => Scope::of_globals(Rc::new(ProgramGlobals::new(modules))),
        }
    }

    fn setting(name: &Word) -> Result<&'static crate::settings::Setting> {
        let names: Vec<&str> = SETTINGS.iter().map(|setting| setting.name).collect();
        let chosen = nsdb_commands::table::complete_word(&name.text, &names, "setting")
            .map_err(|message| Diagnostic::new(name.span, message))?;
        SETTINGS
            .iter()
            .find(|setting| setting.name == chosen)
            .ok_or_else(|| anyhow::anyhow!("unknown setting"))
    }

    fn set(&mut self, name: &Word, value: &Word) -> Result<()> {
        // Scripts written for gdb begin with these.
        const OF_GDB: [&str; 5] = ["pagination", "confirm", "height", "width", "pretty"];
        match (name.text.to_ascii_lowercase().as_str(), value.text.split_once(' ')) {
            (own, _) if OF_GDB.contains(&own) => {
                self.output.notice(format!("`set {own}` has no effect in nsdb."));
                return Ok(());
            }
            ("breakpoint", Some(("pending", switch))) => {
                return self.set(
                    &Word { text: "pending".into(), ..*name },
                    &Word { text: switch.trim().into(), ..*value },
                );
            }
            _ => {}
        }
        let (setting, before) = (Self::setting(name)?, self.settings.clone());
        (setting.set)(&mut self.settings, &value.text)
            .map_err(|error| Diagnostic::new(value.span, format!("{}: {error:#}", setting.name)))?;
        if self.settings.debug_file_directory != before.debug_file_directory {
            self.target.files.search.set_directories(self.settings.debug_file_directory.clone());
            self.target.registry.retry_debug_files();
        } else if self.settings.buffer_size != before.buffer_size {
            self.resize_buffer().inspect_err(|_| self.settings.buffer_size = before.buffer_size)?;
        } else if self.settings.follow_fork && !self.engine.probes.is_empty() {
            self.engine.watch_processes(&self.target, true)?;
        }
        Ok(())
    }

    fn show(&mut self, name: Option<&Word>) -> Result<()> {
        let text = match name.map(Self::setting).transpose()? {
            Some(setting) => format!(
                "{} is {}",
                setting.name,
                Some((setting.show)(&self.settings))
                    .filter(|value| !value.is_empty())
                    .unwrap_or("empty".into())
            ),
            None => table(
                "",
                &SETTINGS
                    .iter()
                    .map(|setting| {
                        vec![
                            setting.name.into(),
                            (setting.show)(&self.settings),
                            setting.summary.into(),
                        ]
                    })
                    .collect::<Vec<_>>(),
            ),
        };
        self.output.text(text);
        Ok(())
    }

    /// Takes the probes out, reports what is still pending, and ends a program that nsdb launched.
    pub fn leave(&mut self) {
        self.notice_exits();
        self.engine.probes.values_mut().for_each(|probe| probe.sweep(&self.target, true));
        self.engine.detach_all();
        self.engine.link.settle();
        self.drain();
        self.report_unreported();
        if let Err(error) = self.stop_recording() {
            self.report_error(&error);
        }
        self.output.sink.flush();
        self.target.processes.iter().for_each(|process| process.end_if_launched());
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.target.processes.iter().for_each(|process| process.end_if_launched());
    }
}
