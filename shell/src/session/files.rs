//! Scripts, and the files that commands write.

use std::io::{BufRead, IsTerminal, Write};
use std::path::{Component, Path};

use anyhow::{Result, bail};

use super::{Outcome, Session};
use crate::engine::Stage;
use crate::output::{plural, printable};
use crate::settings::{SETTINGS, Settings};
use crate::transcript::Transcript;
use crate::user_files;

const MAX_SOURCE_DEPTH: usize = 32;

/// What the user has agreed to for a transcript that may be someone else's.
pub struct Consent {
    pub is_given: bool,
    /// Whether the command line named the target, which the transcript then cannot change.
    pub has_chosen_target: bool,
}

impl Consent {
    /// `action` completes "The transcript wants to …".
    pub fn ask(&self, action: &str) -> Result<()> {
        let action = printable(action);
        if self.is_given {
            return Ok(());
        } else if !std::io::stdin().is_terminal() {
            bail!("the transcript wants to {action}; pass --yes to allow that");
        }
        let mut answer = String::new();
        write!(std::io::stderr(), "The transcript wants to {action}. Allow it? [y/N] ")?;
        std::io::stdin().lock().read_line(&mut answer)?;
        if !["y", "yes"].contains(&answer.trim().to_ascii_lowercase().as_str()) {
            bail!("not allowed to {action}");
        }
        Ok(())
    }
}

/// Whether a new file there can do no harm: it is in this directory or the temporary one, and is
/// not hidden, as the files that shells and ssh obey are.
fn is_harmless_place(path: &Path) -> bool {
    let parent = std::path::absolute(path).ok().and_then(|path| path.parent()?.canonicalize().ok());
    let is_under = |base: std::path::PathBuf| {
        let inside = parent
            .as_ref()
            .zip(base.canonicalize().ok().filter(|base| base.parent().is_some()))
            .and_then(|(parent, base)| Some(parent.strip_prefix(base).ok()?.to_path_buf()));
        inside.is_some_and(|inside| !inside.components().any(|part| matches!(part, Component::Normal(name) if name.as_encoded_bytes().starts_with(b"."))))
    };
    let is_hidden = path.file_name().is_none_or(|name| name.as_encoded_bytes().starts_with(b"."));
    !is_hidden
        && (std::env::current_dir().is_ok_and(is_under)
            || parent.as_ref().is_some_and(|parent| parent.starts_with(std::env::temp_dir())))
}

impl Session {
    pub(super) fn check_may_write(&mut self, path: &Path) -> Result<()> {
        self.output.sink.flush();
        match (&self.consent, path.symlink_metadata().is_ok()) {
            (Some(consent), true) if path != Path::new("/dev/null") => {
                consent.ask(&format!("overwrite {}", path.display()))
            }
            (Some(consent), false) if !is_harmless_place(path) => {
                consent.ask(&format!("create {}", path.display()))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn write_file(&mut self, path: &str, contents: &[u8]) -> Result<()> {
        let path = user_files::expand_home(path);
        self.check_may_write(&path)?;
        user_files::write(&path, contents)
    }

    /// Runs a file's commands, up to the first that fails.
    pub fn source(&mut self, path: &Path) -> Result<Outcome> {
        // A script finds the scripts beside it, wherever it is run from.
        let beside =
            self.sourcing.last().filter(|_| !path.exists()).map(|outer| outer.with_file_name(path));
        let path = beside.filter(|beside| beside.exists()).unwrap_or(path.to_path_buf());
        let transcript = Transcript::parse(&user_files::read_text(&path)?);
        let identity = path.canonicalize().unwrap_or(path.clone());
        if self.sourcing.contains(&identity) {
            bail!("{} is being sourced already: this is a cycle", path.display());
        } else if self.sourcing.len() == MAX_SOURCE_DEPTH {
            bail!("scripts may be nested {MAX_SOURCE_DEPTH} deep");
        }
        self.sourcing.push(identity);
        let mut outcomes = transcript.steps.iter().map(|step| {
            self.run_line(&step.command, Some(&format!("{}:{}", path.display(), step.line)))
        });
        let outcome = outcomes.find(|outcome| *outcome != Outcome::Done).unwrap_or(Outcome::Done);
        self.sourcing.pop();
        Ok(outcome)
    }

    pub(super) fn save_breakpoints(&mut self, path: &str) -> Result<()> {
        if self.engine.probes.is_empty() {
            bail!("there are no probes to save");
        }
        let (mut script, mut settings) = (String::new(), Settings::default());
        for probe in self.engine.probes.values() {
            for setting in SETTINGS.iter().filter(|setting| {
                setting.name != "substitute-path"
                    && (setting.show)(&probe.settings) != (setting.show)(&settings)
            }) {
                append_line!(script, "set {} {}", setting.name, (setting.show)(&probe.settings));
            }
            settings = probe.settings.clone();
            append_line!(script, "{}", probe.command());
            if probe.stage == Stage::Disabled {
                script.push_str("disable $bpnum\n");
            }
        }
        self.write_file(path, script.as_bytes())?;
        self.output.notice(format!(
            "Saved {} to {path}.",
            plural(self.engine.probes.len() as u64, "probe")
        ));
        Ok(())
    }

    pub(super) fn save_transcript(&mut self, path: &str) -> Result<()> {
        let text = self.output.log.to_transcript(self.target.program.as_ref());
        self.write_file(path, text.as_bytes())?;
        self.output.notice(format!("Saved the transcript to {path}."));
        Ok(())
    }
}
