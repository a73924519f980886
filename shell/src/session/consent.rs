//! Asking before a transcript, which may be someone else's, runs a program or writes a file.

use std::io::{BufRead, IsTerminal, Write};
use std::path::{Component, Path};

use anyhow::{Result, bail};

use super::Session;
use crate::output::printable;
use crate::user_files;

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
    pub fn check_may_write(&mut self, path: &Path) -> Result<()> {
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

    pub fn write_file(&mut self, path: &str, contents: &[u8]) -> Result<()> {
        let path = user_files::expand_home(path);
        self.check_may_write(&path)?;
        user_files::write(&path, contents)
    }
}
