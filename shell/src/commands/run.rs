//! `run`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result, bail};
use nsdb_debugger::{Streams, privileges};

use crate::output::printable;
use crate::session::{Mode, Session};
use crate::user_files;

/// Each operator, and the stream that it replaces.
const REDIRECTIONS: [(&str, usize); 4] = [("<", 0), (">>", 1), (">", 1), ("2>", 2)];

fn default_streams(session: &Session) -> Result<Streams> {
    let mut streams = Streams::default();
    // Standard input is the program's only where it is neither commands nor the keyboard.
    if session.mode != Mode::Batch || io::stdin().is_terminal() {
        streams[0] = Some(File::open("/dev/null")?.into());
    }
    if session.mode == Mode::Interactive {
        let terminal = session.program_output.open_terminal(session.waker());
        let terminal = terminal.context("cannot open a terminal for the program's output")?;
        (streams[1], streams[2]) = (Some(terminal.try_clone()?), Some(terminal));
    }
    Ok(streams)
}

/// Takes `< FILE`, `> FILE`, `>> FILE`, `2> FILE` and `2>&1` out of the words, into `streams`.
fn redirect(session: &mut Session, line: &str, streams: &mut Streams) -> Result<Vec<String>> {
    let mut words = shell_words::split(line).context("cannot split the arguments")?.into_iter();
    let mut arguments = Vec::new();
    while let Some(word) = words.next() {
        if word == "2>&1" {
            let own = || io::stdout().as_fd().try_clone_to_owned();
            streams[2] = Some(streams[1].as_ref().map_or_else(own, OwnedFd::try_clone)?);
            continue;
        }
        let fits = |(operator, _): &(&str, usize)| {
            word == *operator || word.starts_with(&format!("{operator}/"))
        };
        let Some((operator, stream)) = REDIRECTIONS.into_iter().find(fits) else {
            arguments.push(word);
            continue;
        };
        let name = Some(word[operator.len()..].to_string())
            .filter(|name| !name.is_empty())
            .or_else(|| words.next());
        let name = name.with_context(|| format!("`{operator}` needs a file name"))?;
        let file = if operator == "<" {
            File::open(&name).with_context(|| format!("cannot read {name}"))?
        } else {
            session.check_may_write(name.as_ref())?;
            user_files::open_for_writing(name.as_ref(), operator == ">>", 0o666)?
        };
        streams[stream] = Some(file.into());
    }
    Ok(arguments)
}

pub fn run(session: &mut Session, arguments: Option<&str>) -> Result<()> {
    let name = match session.debugger.program() {
        Some(program) => {
            program.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
        }
        None if session.debugger.is_live() => {
            bail!("there is no program to run; the target is running already")
        }
        None => bail!("there is no program to run; start nsdb with `-- PROGRAM`"),
    };
    privileges::require_tracing()?;
    let mut streams = default_streams(session)?;
    let arguments = arguments.map(|line| redirect(session, line, &mut streams)).transpose()?;
    let launch = session.debugger.prepare_launch(arguments, streams)?;
    session.deliver();
    session.output.notice(format!("Started {} as process {}.", printable(&name), launch.pid()));
    session.output.sink.share_with_program();
    session.debugger.start(launch)?;
    session.deliver();
    Ok(())
}
