//! Source files and their lines.

use std::io::{self, Read};
use std::path::{Component, Path};

use nsdb_commands::{Location, LocationKind};
use nsdb_dwarf::names;

use super::Symbols;
use crate::model::{Error, Line, LineInfo, Result};
use crate::plan::ResolvedLocation;
use crate::target::FileSystem;
use crate::text::printable;

const MAX_SOURCE: u64 = 64 << 20;

impl Symbols<'_> {
    /// The text of a source file. A path from debug information is the target's word, so it is opened
    /// only inside the target's root; only a substitution in the settings leads anywhere else.
    pub fn source_text(&self, path: &str) -> Result<Vec<u8>> {
        let is_plain = |rest: &&Path| !rest.components().any(|part| part == Component::ParentDir);
        let substituted = self.settings.substitute_path.iter().find_map(|(from, to)| {
            Some(Path::new(to).join(Path::new(path).strip_prefix(from).ok().filter(is_plain)?))
        });
        let file = match &substituted {
            Some(own) => FileSystem::open_on_host(own),
            None if self.is_recording => Err(io::Error::other("a recording holds no source")),
            None => self.target.files.open_in_root(Path::new(path)),
        };
        let mut bytes = Vec::new();
        file.and_then(|file| file.take(MAX_SOURCE).read_to_end(&mut bytes)).map_err(|error| {
            Error::other(format!(
                "cannot read {}: {error}; `set substitute-path FROM TO` says where the source is",
                printable(&substituted.map_or(path.to_string(), |own| own.display().to_string()))
            ))
        })?;
        Ok(bytes)
    }

    /// The line at which the program's `main` is declared.
    pub fn main_line(&self) -> Option<Line> {
        let executable = self.target.modules().into_iter().next()?;
        let functions = executable.binary().functions_named("main");
        functions.iter().find_map(|function| function.declared_at()).as_ref().map(Line::of)
    }

    /// The line that a location names, which need not have code; for a function, its declaration.
    pub fn source_line(&self, location: &Location) -> Result<Line> {
        if let LocationKind::Line { module: None, file: Some(file), line } = &location.kind {
            let modules = self.target.require_modules()?;
            if let Some(path) =
                modules.iter().find_map(|own| own.binary().source_files_named(file).pop())
            {
                return Ok(Line { path, number: *line });
            }
        }
        let found = self.resolve(location)?;
        let source = found.iter().find_map(|own| match own {
            ResolvedLocation::Function(_, function) => function.declared_at(),
            other => other.position()?.source,
        });
        source.as_ref().map(Line::of).ok_or_else(|| {
            let module = found.iter().find_map(ResolvedLocation::module);
            Error::other(
                module.map_or("the kernel's source is not known".into(), |own| {
                    own.debug_info_advice()
                }),
            )
        })
    }

    /// Where a debugger would stop for a location. Places in the kernel are left out.
    pub fn lines(&self, location: &Location) -> Result<Vec<LineInfo>> {
        let info = |found: &ResolvedLocation| {
            let (position, module) = (found.position()?, found.module()?);
            let symbol = position.binary.symbol_at(position.address);
            Some(LineInfo {
                source: position.source.as_ref().map(Line::of),
                address: self.actual(module, position.address),
                symbol: symbol.map(|own| {
                    (names::demangle(own.name).into(), position.address.0 - own.address.0)
                }),
            })
        };
        Ok(self.resolve(location)?.iter().filter_map(info).collect())
    }
}
