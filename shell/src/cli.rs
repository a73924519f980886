//! The command line.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgMatches, Args, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};

use nsdb_debugger::privileges;

use crate::commands::{self, Outcome};
use crate::output::{Format, Output, Sink};
use crate::replay::{Replay, Verification};
use crate::session::{Consent, Mode, Session};
use crate::{demo, doctor, repl, user_files};

/// The non-stop debugger: look inside running Linux processes without stopping them.
#[derive(Parser)]
#[command(
    name = "nsdb",
    version,
    disable_help_subcommand = true,
    subcommand_value_name = "TOOL",
    subcommand_help_heading = "Tools"
)]
#[command(
    after_help = "Also `nsdb trace`, `nsdb argdist`, `nsdb stackcount` and `nsdb nfsslower`, as in bcc.\n\n\
    Examples:\n  sudo nsdb -p 4182\n  sudo nsdb --batch -ex 'trace charge' -ex run -ex continue -- ./shop"
)]
struct Cli {
    /// A program for `run` to start
    #[arg(value_name = "PROGRAM", conflicts_with_all = ["pid", "all", "command_line"])]
    program: Option<String>,

    #[command(flatten)]
    target: TargetOptions,
    /// Run a command; may be repeated (gdb's -ex)
    #[arg(
        long = "ex",
        alias = "eval-command",
        value_name = "COMMAND",
        global = true,
        allow_hyphen_values = true
    )]
    commands: Vec<String>,
    /// Run the commands in a file; may be repeated
    #[arg(short = 'x', long = "command", value_name = "FILE", global = true)]
    scripts: Vec<PathBuf>,
    /// Leave after the commands; the first that fails ends the run with status 1
    #[arg(long, global = true)]
    batch: bool,
    /// Write one JSON object a line
    #[arg(long, global = true)]
    json: bool,
    /// Write nsdb's reports to a file
    #[arg(long, value_name = "FILE", global = true)]
    output: Option<PathBuf>,
    /// Accepted as in gdb; nsdb has no banner
    #[arg(short, long, hide = true)]
    quiet: bool,

    #[command(subcommand)]
    tool: Option<Tool>,
}

#[derive(Args)]
#[group(multiple = false)]
struct TargetOptions {
    /// Attach to a running process
    #[arg(short, long, value_name = "PID|NAME")]
    pid: Option<String>,
    /// Probe every process; locations name their module, or the kernel
    #[arg(long)]
    all: bool,
    /// A program for `run` to start, with its arguments (also after --args)
    #[arg(last = true, value_name = "PROGRAM ARGS")]
    command_line: Vec<String>,
}

#[derive(Subcommand)]
enum Tool {
    /// Start a sample server, attach to it and take a short tour
    Demo,
    /// Say what this kernel and user allow, and how to get what is missing
    Doctor,
    /// Run a transcript again
    Replay {
        /// Compare the output with the transcript's, and exit 1 with a diff if it differs
        #[arg(long, conflicts_with = "update")]
        check: bool,
        /// Write the new output into the transcript
        #[arg(long)]
        update: bool,
        /// Allow the transcript to launch its program and to overwrite files
        #[arg(short, long)]
        yes: bool,
        file: PathBuf,
        #[command(flatten)]
        target: TargetOptions,
    },
    /// Browse a recording; needs no privileges and no binary
    Open { file: PathBuf },
    /// Print the command reference, the manual page or a shell's completions
    Manual { page: Page },
}

#[derive(Clone, Copy, ValueEnum)]
enum Page {
    Commands,
    Man,
    Bash,
    Zsh,
    Fish,
}

enum Startup {
    Command(String),
    Script(PathBuf),
}

/// gdb's long options have one dash.
fn with_two_dashes(arguments: Vec<OsString>) -> Vec<OsString> {
    let (mut is_value, mut has_ended) = (false, false);
    let convert = |argument: OsString| {
        let text = argument
            .to_str()
            .filter(|_| !std::mem::take(&mut is_value) && !has_ended)
            .unwrap_or_default();
        is_value = matches!(text, "-ex" | "--ex");
        has_ended |= matches!(text, "--" | "--args" | "-args");
        match text {
            "-ex" | "-batch" => format!("-{text}").into(),
            "--args" | "-args" => "--".into(),
            _ => argument,
        }
    };
    arguments.into_iter().map(convert).collect()
}

impl TargetOptions {
    /// Says whether the options named a target.
    fn apply(&self, session: &mut Session) -> Result<bool> {
        if let Some(name) = &self.pid {
            commands::attach(session, name)?;
        } else if let Some((program, arguments)) = self.command_line.split_first() {
            session.debugger.load_program(program, arguments.to_vec())?;
        } else if self.all {
            session.debugger.attach_all()?;
        }
        Ok(self.pid.is_some() || self.all || !self.command_line.is_empty())
    }
}

impl Cli {
    /// `-ex` and `-x`, in the order in which they were given.
    fn startup(&self, matches: &ArgMatches) -> Vec<Startup> {
        let positions = |name| matches.indices_of(name).into_iter().flatten();
        let mut all: Vec<(usize, Startup)> = positions("commands")
            .zip(self.commands.iter().cloned().map(Startup::Command))
            .collect();
        all.extend(positions("scripts").zip(self.scripts.iter().cloned().map(Startup::Script)));
        all.sort_by_key(|(position, _)| *position);
        all.into_iter().map(|(_, step)| step).collect()
    }

    fn mode(&self) -> Mode {
        let has_terminal = std::io::stdin().is_terminal()
            && std::io::stdout().is_terminal()
            && !std::env::var("TERM").is_ok_and(|term| term == "dumb");
        let has_commands = !self.commands.is_empty()
            || !self.scripts.is_empty()
            || matches!(self.tool, Some(Tool::Demo));
        match self.tool {
            Some(Tool::Replay { .. } | Tool::Doctor) => Mode::Batch,
            _ if self.batch && (has_commands || std::io::stdin().is_terminal()) => Mode::Batch,
            _ if has_terminal => Mode::Interactive,
            _ => Mode::Piped,
        }
    }

    /// Says whether all went well.
    fn drive(&self, session: &mut Session, startup: &[Startup]) -> Result<bool> {
        let mut _server = None;
        match &self.tool {
            Some(Tool::Doctor) => return Ok(doctor::examine(&mut session.output)),
            Some(Tool::Replay { check, update, yes, file, target }) => {
                let verification = [(*check, Verification::Check), (*update, Verification::Update)]
                    .into_iter()
                    .find(|(is_set, _)| *is_set);
                let replay = Replay::open(
                    file,
                    verification.map_or(Verification::None, |(_, verification)| verification),
                )?;
                let has_chosen_target = target.apply(session)? || self.target.apply(session)?;
                return replay.run(session, Consent { is_given: *yes, has_chosen_target });
            }
            Some(Tool::Open { file }) => commands::open_recording(session, file)?,
            Some(Tool::Demo) => _server = Some(demo::take_tour(session)?),
            _ => match &self.program {
                Some(program) => session.debugger.load_program(program, Vec::new())?,
                None => drop(self.target.apply(session)?),
            },
        }
        let mut outcome = Outcome::Done;
        for step in startup {
            outcome = match step {
                Startup::Command(line) => commands::run_line(session, line, None),
                Startup::Script(path) => commands::source(session, path).unwrap_or_else(|error| {
                    session.report_error(&error);
                    Outcome::Failed
                }),
            };
            if outcome == Outcome::Quit || (outcome == Outcome::Failed && self.batch) {
                break;
            }
        }
        let ended = match session.mode {
            _ if outcome == Outcome::Quit => Ok(outcome),
            Mode::Batch => Ok(outcome),
            Mode::Piped => repl::read_commands(session, self.batch),
            Mode::Interactive => repl::interact(session).map(|()| Outcome::Done),
        };
        session.leave();
        Ok(ended? != Outcome::Failed)
    }
}

fn print_manual(page: Page) -> Result<()> {
    use std::io::Write;
    let mut text = Vec::new();
    let mut complete =
        |shell| clap_complete::generate(shell, &mut Cli::command(), "nsdb", &mut text);
    match page {
        Page::Bash => complete(clap_complete::Shell::Bash),
        Page::Zsh => complete(clap_complete::Shell::Zsh),
        Page::Fish => complete(clap_complete::Shell::Fish),
        Page::Commands => text = commands::manual().into_bytes(),
        Page::Man => clap_mangen::Man::new(Cli::command()).render(&mut text)?,
    }
    Ok(std::io::stdout().write_all(&text)?)
}

pub fn run(arguments: Vec<OsString>) -> Result<bool> {
    let matches = Cli::command().get_matches_from(with_two_dashes(arguments));
    let cli = Cli::from_arg_matches(&matches)?;
    match cli.tool {
        Some(Tool::Manual { page }) => return print_manual(page).map(|()| true),
        Some(Tool::Demo) if !privileges::can_trace() => return Err(demo::restart_with_sudo()),
        _ => {}
    }
    let file = cli
        .output
        .as_deref()
        .map(|path| user_files::open_for_writing(path, false, 0o666))
        .transpose()?;
    let output = Output::new(if cli.json { Format::Json } else { Format::Text }, Sink::new(file)?);
    let mut session = Session::new(output, cli.mode())?;
    let result = cli
        .drive(&mut session, &cli.startup(matches.subcommand().map_or(&matches, |(_, own)| own)));
    session.conclude(result)
}
