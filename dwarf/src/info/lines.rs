//! Line tables.

use std::fmt;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use gimli::{ColumnType, Dwarf, LineInstruction, LineInstructions, LineProgramHeader};

use crate::Reader;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceLine {
    /// The full path, as the compiler saw it.
    pub file: Arc<str>,
    pub line: u32,
}

impl SourceLine {
    pub fn file_name(&self) -> &str {
        self.file.rsplit('/').next().unwrap_or_default()
    }

    /// Whether `typed` is this line's file, or a suffix of its path made of whole components.
    pub fn is_in(&self, typed: &str) -> bool {
        path_matches(&self.file, typed)
    }
}

impl fmt::Display for SourceLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file_name(), self.line)
    }
}

pub(crate) fn path_matches(path: &str, typed: &str) -> bool {
    let typed = typed.trim_start_matches("./");
    path.strip_suffix(typed).is_some_and(|head| head.is_empty() || head.ends_with('/'))
}

#[derive(Clone, Copy)]
pub(crate) struct Row {
    pub address: u64,
    pub file: u32,
    pub line: u32,
    pub column: u32,
    /// Counts the rows at one address. GCC says which of them a location holds for.
    pub view: u32,
    pub is_statement: bool,
    pub ends_prologue: bool,
}

#[derive(Default)]
pub(crate) struct LineTable {
    files: Vec<Option<Arc<str>>>,
    /// By address; rows that share one keep the order in which they take effect.
    rows: Vec<Row>,
}

impl LineTable {
    pub fn file(&self, index: u64) -> Option<Arc<str>> {
        self.files.get(usize::try_from(index).ok()?)?.clone()
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn rows_in(&self, range: Range<u64>) -> &[Row] {
        let start = self.rows.partition_point(|row| row.address < range.start);
        &self.rows[start..self.rows.partition_point(|row| row.address < range.end).max(start)]
    }

    pub fn source_line(&self, row: &Row) -> Option<SourceLine> {
        Some(SourceLine { file: self.file(row.file.into())?, line: row.line })
    }

    pub fn is_file(&self, index: u32, typed: &str) -> bool {
        matches!(self.files.get(index as usize), Some(Some(path)) if path_matches(path, typed))
    }
}

/// The address that the instructions for the next row set outright, which restarts the views.
fn address_set(
    instructions: &mut LineInstructions<Reader>,
    header: &LineProgramHeader<Reader>,
) -> Option<u64> {
    let mut address = None;
    loop {
        match instructions.next_instruction(header).ok()?? {
            LineInstruction::SetAddress(set) => address = Some(set),
            LineInstruction::Special(_) | LineInstruction::Copy | LineInstruction::EndSequence => {
                return address;
            }
            _ => {}
        }
    }
}

fn normalized(path: &Path) -> PathBuf {
    let mut clean = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if clean.file_name().is_some() => drop(clean.pop()),
            other => clean.push(other),
        }
    }
    clean
}

pub(super) fn file_names(
    sections: &Dwarf<Reader>,
    unit: &gimli::Unit<Reader>,
) -> Vec<Option<Arc<str>>> {
    let Some(program) = &unit.line_program else { return Vec::new() };
    let header = program.header();
    let text = |value| Some(sections.attr_string(unit, value).ok()?.to_string_lossy().into_owned());
    let name = |index| {
        let file = header.file(index)?;
        let mut path =
            PathBuf::from(&*unit.comp_dir.map(|dir| dir.to_string_lossy()).unwrap_or_default());
        path.extend(file.directory(header).filter(|_| file.directory_index() != 0).and_then(text));
        path.push(text(file.path_name())?);
        Some(normalized(&path).to_string_lossy().into())
    };
    (0..=header.file_names().len() as u64).map(name).collect()
}

impl LineTable {
    pub(super) fn read(
        sections: &Dwarf<Reader>,
        unit: &gimli::Unit<Reader>,
        has_views: bool,
    ) -> LineTable {
        let mut table = LineTable { files: file_names(sections, unit), rows: Vec::new() };
        let Some(mut program) = unit.line_program.clone().map(|program| program.rows()) else {
            return table;
        };
        let mut sequence_start = 0;
        let mut instructions = program.header().instructions();
        while let Ok(Some((header, row))) = program.next_row() {
            let is_reset =
                has_views && address_set(&mut instructions, header) == Some(row.address());
            if row.end_sequence() {
                // A sequence at address 0 describes code that the linker discarded.
                let discarded =
                    table.rows.get(sequence_start).is_some_and(|first| first.address <= 1);
                let kept = table.rows[sequence_start..]
                    .partition_point(|r| !discarded && r.address < row.address());
                table.rows.truncate(sequence_start + kept);
                sequence_start = table.rows.len();
                continue;
            }
            let previous = table.rows[sequence_start..]
                .last()
                .filter(|previous| previous.address == row.address() && !is_reset);
            table.rows.push(Row {
                address: row.address(),
                view: previous.map_or(0, |previous| previous.view.saturating_add(1)),
                file: row.file_index() as u32,
                line: row.line().map_or(0, |line| line.get() as u32),
                column: match row.column() {
                    ColumnType::LeftEdge => 0,
                    ColumnType::Column(column) => column.get() as u32,
                },
                is_statement: row.is_stmt(),
                ends_prologue: row.prologue_end(),
            });
        }
        table.rows.sort_by_key(|row| row.address);
        table
    }
}
