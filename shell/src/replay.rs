//! Running a transcript again.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nsdb_commands::{Command, parse_statement};
use similar::{ChangeTag, TextDiff};

use crate::commands::{self, Outcome};
use crate::output::plural;
use crate::session::{Consent, Session};
use crate::transcript::{PROMPT, Step, Transcript, matches, reconciled};
use crate::user_files;

const CHECKED_OUTPUT: usize = 64 << 20;
const DIFF_LINES: usize = 40;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verification {
    None,
    Check,
    Update,
}

pub struct Replay {
    path: PathBuf,
    transcript: Transcript,
    verification: Verification,
}

fn command_of(step: &Step) -> Option<Command> {
    parse_statement(&step.command, &|_| false).ok()?.command
}

impl Replay {
    pub fn open(path: &Path, verification: Verification) -> Result<Replay> {
        let transcript = Transcript::parse(&user_files::read_text(path)?);
        if transcript.steps.is_empty() {
            bail!("{} holds no commands", path.display());
        }
        Ok(Replay { path: path.into(), transcript, verification })
    }

    /// Takes the target from the transcript, unless the command line has given one.
    fn choose_target(&self, session: &mut Session, consent: &Consent) -> Result<()> {
        match (&self.transcript.program, &self.transcript.process) {
            _ if consent.has_chosen_target => Ok(()),
            (Some(command_line), _) => {
                let mut words = shell_words::split(command_line)?.into_iter();
                let name = words.next().context("the transcript's program is empty")?;
                let beside = Some(self.path.with_file_name(&name))
                    .filter(|path| name.contains('/') && path.exists());
                consent.ask(&format!("run {command_line}"))?;
                let path = beside.map_or(name, |path| path.to_string_lossy().into());
                Ok(session.debugger.load_program(&path, words.collect())?)
            }
            (None, Some(name)) => commands::attach(session, name),
            (None, None) => Ok(()),
        }
    }

    /// Says whether every command worked and, if that was asked, gave the output expected.
    pub fn run(mut self, session: &mut Session, consent: Consent) -> Result<bool> {
        self.choose_target(session, &consent)?;
        session.consent = Some(consent);
        session.output.log.output_limit = CHECKED_OUTPUT;
        session.output.is_muted = self.verification != Verification::None;
        let mut outputs = Vec::new();
        let mut has_run = self
            .transcript
            .steps
            .iter()
            .any(|step| matches!(command_of(step), Some(Command::Run(_))));
        let mut outcome = Outcome::Done;
        for step in &self.transcript.steps {
            // A transcript made by launching works on a running process, and the other way round.
            let (command, is_launched) = (command_of(step), session.debugger.program().is_some());
            if matches!(command, Some(Command::Run(_))) && !is_launched {
                outputs.push(step.output.clone());
                continue;
            } else if matches!(
                command,
                Some(Command::Continue(_) | Command::Print { .. } | Command::Backtrace { .. })
            ) && is_launched
                && !std::mem::replace(&mut has_run, true)
            {
                commands::run(session, None)?;
            }
            session.output.echo(&step.command);
            session.output.log.take_output();
            outcome = commands::run_line(
                session,
                &step.command,
                Some(&format!("{}:{}", self.path.display(), step.line)),
            );
            outputs.push(if let Some(Command::Attach(_)) = command {
                step.output.clone()
            } else {
                session.output.log.take_output()
            });
            if outcome != Outcome::Done {
                break;
            }
        }
        session.output.log.begin_entry("quit");
        session.leave();
        // What nsdb prints on leaving belongs to the last command only if the transcript has it there.
        let farewell = session.output.log.take_output();
        if let Some((step, output)) = self.transcript.steps.iter().zip(&mut outputs).next_back() {
            let whole = [output.clone(), farewell].concat();
            if outcome == Outcome::Quit
                || (!matches(&step.command, &step.output, output)
                    && matches(&step.command, &step.output, &whole))
            {
                *output = whole;
            }
        }
        session.output.is_muted = false;
        Ok(outcome != Outcome::Failed && self.verify(session, outputs)?)
    }

    fn verify(&mut self, session: &mut Session, outputs: Vec<Vec<String>>) -> Result<bool> {
        let (mut diff, mut changed) = (String::new(), 0);
        for (step, actual) in self
            .transcript
            .steps
            .iter_mut()
            .zip(outputs)
            .filter(|(step, actual)| !matches(&step.command, &step.output, actual))
        {
            let actual = reconciled(&step.command, &step.output, &actual);
            append_line!(diff, "{}:{}: {PROMPT}{}", self.path.display(), step.line, step.command);
            let [old, new] = [&step.output, &actual].map(|lines| {
                lines.iter().take(100 * DIFF_LINES).map(String::as_str).collect::<Vec<_>>()
            });
            let changes = TextDiff::from_slices(&old, &new);
            let hunks = changes.grouped_ops(2);
            for change in
                hunks.iter().flatten().flat_map(|op| changes.iter_changes(op)).take(DIFF_LINES)
            {
                let sign = [(ChangeTag::Delete, '-'), (ChangeTag::Insert, '+')]
                    .iter()
                    .find(|(tag, _)| *tag == change.tag())
                    .map_or(' ', |(_, sign)| *sign);
                append_line!(diff, "{sign} {}", change.value());
            }
            (step.output, changed) = (actual, changed + 1);
        }
        let (path, commands) =
            (self.path.display(), plural(self.transcript.steps.len() as u64, "command"));
        match (self.verification, changed) {
            (Verification::None, _) => {}
            (_, 0) => session.output.notice(format!("{path}: the output of all {commands} matches.")),
            (Verification::Check, _) => session.output.text(format!("{diff}{path}: the output of {changed} of {commands} differs (- expected, + actual).")),
            (Verification::Update, _) => {
                user_files::write(&self.path, self.transcript.to_text().as_bytes())?;
                session.output.notice(format!("{path}: updated the output of {changed} of {commands}."));
            }
        }
        session.output.sink.flush();
        Ok(changed == 0 || self.verification != Verification::Check)
    }
}
