//! `list`: showing source code.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};
use nsdb_commands::{Diagnostic, Location, LocationKind};

use super::Session;
use crate::output::printable;
use crate::plan::{Resolved, Spot, resolve};
use crate::target::{FileSystem, Line};

const LINES_SHOWN: u32 = 10;
const MAX_SOURCE: u64 = 64 << 20;

impl Session {
    /// A path from debug information is the target's word, so it is opened only inside the target's
    /// root. Only a substitution, which is the user's word, leads anywhere else.
    fn read_source(&self, path: &str) -> Result<Vec<u8>> {
        if let Some((_, text)) =
            self.built_in_source.filter(|(name, _)| path.rsplit('/').next() == Some(name))
        {
            return Ok(text.into());
        }
        let is_plain =
            |rest: &&Path| !rest.components().any(|part| part == std::path::Component::ParentDir);
        let substituted = self.settings.substitute_path.iter().find_map(|(from, to)| {
            Some(Path::new(to).join(Path::new(path).strip_prefix(from).ok().filter(is_plain)?))
        });
        let file = match &substituted {
            Some(own) => FileSystem::open_on_host(own),
            None if self.opened.is_some() => {
                Err(std::io::Error::other("a recording holds no source"))
            }
            None => self.target.files.open_in_root(Path::new(path)),
        };
        let shown = substituted.map_or(path.to_string(), |own| own.display().to_string());
        let mut bytes = Vec::new();
        file.and_then(|file| file.take(MAX_SOURCE).read_to_end(&mut bytes)).map_err(|error| {
            anyhow::anyhow!(
                "cannot read {}: {error}; `set substitute-path FROM TO` says where the source is",
                printable(&shown)
            )
        })?;
        Ok(bytes)
    }

    pub(super) fn source_lines(&self, file: &Line, first: u32, last: u32) -> Result<String> {
        let (bytes, mut text) = (self.read_source(&file.path)?, String::new());
        let lines: Vec<&[u8]> =
            bytes.strip_suffix(b"\n").unwrap_or(&bytes).split(|byte| *byte == b'\n').collect();
        if first as usize > lines.len() {
            bail!("{} has only {} lines", printable(file.file_name()), lines.len());
        }
        for (number, line) in (1..=last).zip(lines).skip(first.saturating_sub(1) as usize) {
            let cells: Vec<_> =
                line.trim_ascii_end().split(|byte| *byte == b'\t').map(printable).collect();
            append_line!(text, "{}", format!("{number:<7} {}", cells.join("\t")).trim_end());
        }
        Ok(text)
    }

    pub(super) fn spots(&self, location: &Location) -> Result<Vec<Spot>> {
        match resolve(location, &self.target, None, &|_| false)? {
            Resolved::Spots(spots) => Ok(spots),
            Resolved::Missing { why, .. } => Err(Diagnostic::new(location.span, why).into()),
        }
    }

    pub(super) fn main_line(&self) -> Option<Line> {
        let executable = self.target.modules().into_iter().next()?;
        executable
            .binary()
            .functions_named("main")
            .iter()
            .find_map(|function| function.declared_at())
            .as_ref()
            .map(Line::from)
    }

    fn line_of(&mut self, location: &Location) -> Result<Line> {
        if let LocationKind::Line { module: None, file, line } = &location.kind {
            // Any line can be listed, not only one that has code.
            let path = match file {
                Some(file) => self
                    .target
                    .require_modules()?
                    .iter()
                    .find_map(|module| module.binary().source_files_named(file).pop()),
                None => self.current_line().map(|current| current.path),
            };
            if let Some(path) = path {
                return Ok(Line { path, number: *line });
            }
        }
        let spots = self.spots(location)?;
        let source = spots.iter().find_map(|spot| match spot {
            Spot::Function(_, function) => function.declared_at(),
            other => other.position()?.source,
        });
        let advice = || {
            spots
                .iter()
                .find_map(Spot::module)
                .map_or("the kernel's source is not known".into(), |module| {
                    module.debug_info_advice()
                })
        };
        source.as_ref().map(Line::from).with_context(advice)
    }

    pub(super) fn list(&mut self, from: Option<&Location>, to: Option<u32>) -> Result<()> {
        let goes_on = from.is_none() && self.listing.is_some();
        let line = match from {
            Some(location) => self.line_of(location)?,
            None => self
                .current_line()
                .context("there is no source to list; name a location, as in `list main`")?,
        };
        let first = if goes_on || to.is_some() {
            line.number
        } else {
            line.number.saturating_sub(LINES_SHOWN / 2 - 1).max(1)
        };
        let last = to.unwrap_or(first.saturating_add(LINES_SHOWN - 1));
        if last < first {
            bail!("line {last} comes before line {first}");
        }
        let text = self.source_lines(&line, first, last)?;
        self.output.text(text);
        self.listing = Some(Line { number: last.saturating_add(1), ..line });
        Ok(())
    }
}
