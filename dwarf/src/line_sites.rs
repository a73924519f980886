//! From a source line to the addresses where it begins, one for each time that it runs.

use std::collections::BTreeMap;
use std::sync::Arc;

use gimli::constants as dw;
use rayon::prelude::*;

use crate::info::{Producer, Row, Unit, path_matches};
use crate::position::inlined_calls;
use crate::types::Language;
use crate::{Binary, FileAddress, Function, Moment, Position, SourceLine};

impl Binary {
    /// The full paths of the source files that `typed` can mean.
    pub fn source_files_named(&self, typed: &str) -> Vec<Arc<str>> {
        let units = self.info().map(|info| info.units()).unwrap_or_default();
        let mut paths: Vec<Arc<str>> =
            units.par_iter().flat_map_iter(|lazy| lazy.source_files_named(typed)).collect();
        paths.extend(self.undescribed_go_files().filter(|path| path_matches(path, typed)));
        distinct(paths)
    }

    pub fn source_files(&self) -> Vec<Arc<str>> {
        let units = self.info().map(|info| info.units()).unwrap_or_default();
        let described: Vec<_> =
            units.par_iter().flat_map_iter(|lazy| lazy.source_files()).collect();
        distinct(described.into_iter().chain(self.undescribed_go_files()).collect())
    }

    /// Where `line` begins, in every copy of its code. A line without code stands for the next.
    pub fn line_positions(&'static self, file: &str, line: u32) -> Vec<Position> {
        let units = self.info().map(|info| info.units()).unwrap_or_default();
        let mentioning = units.par_iter().filter(|lazy| !lazy.source_files_named(file).is_empty());
        let later_rows = |unit: &'static Unit| {
            let lines = unit.lines();
            let wanted = move |row: &&Row| {
                row.is_statement && row.line >= line && lines.is_file(row.file, file)
            };
            lines.rows().iter().filter(wanted).map(move |row| (unit, row))
        };
        let rows: Vec<(&Unit, &Row)> =
            mentioning.filter_map(|lazy| lazy.unit()).flat_map_iter(later_rows).collect();
        let nearest = rows.iter().map(|(_, row)| row.line).min();

        let mut copies: BTreeMap<u64, (Function, Vec<&Row>)> = BTreeMap::new();
        for (unit, row) in rows.into_iter().filter(|(_, row)| Some(row.line) == nearest) {
            let owner = unit.lines().source_line(row).and_then(|source| self.owner(row, &source));
            if let Some((key, function)) = owner.and_then(|f| Some((f.die.as_ref()?.key(), f))) {
                copies.entry(key).or_insert((function, Vec::new())).1.push(row);
            }
        }
        // What builds and drops an async function's future borrows the lines of its body.
        let is_borrower = |function: &Function| function.builds_future() || function.is_drop_glue();
        if !copies.values().all(|(function, _)| is_borrower(function)) {
            copies.retain(|_, (function, _)| !is_borrower(function));
        }
        // A closure or block that shares the line of an await runs in each of its polls.
        let functions = copies.values().map(|(function, _)| function);
        let awaiting = functions.filter(|own| nearest.is_some_and(|line| own.awaits_on(line)));
        if let Some(head) = awaiting.filter_map(Function::declared_at).min() {
            copies.retain(|_, (function, _)| function.declared_at().as_ref() == Some(&head));
        }
        let mut positions: Vec<Position> = copies
            .into_values()
            .flat_map(|(function, rows)| self.starts(&function, rows))
            .collect();
        positions.extend(self.undescribed_go_lines(file, line));
        positions.sort_by_key(|position| position.address);
        positions.dedup_by_key(|position| position.address);
        positions
    }

    /// The copy of a function that `source` is a line of, at or near its row.
    fn owner(&'static self, row: &Row, source: &SourceLine) -> Option<Function> {
        let address = FileAddress(row.address);
        // One inlined copy may end at the address where the next begins, at a later view.
        let has_begun = |function: &Function| {
            let view =
                function.die.as_ref().and_then(|die| die.own_number(dw::DW_AT_GNU_entry_view));
            function.entry != address || view.is_none_or(|view| view <= row.view.into())
        };
        let head = |function: &Function| {
            let at = function.declared_at().filter(|_| has_begun(function));
            at.filter(|at| at.file == source.file && at.line <= source.line)
        };
        let around: Vec<Function> = self
            .position_at(address)
            .with_outer_frames()
            .into_iter()
            .filter_map(|p| p.function)
            .collect();
        let best = around
            .iter()
            .rev()
            .filter(|function| head(function).is_some())
            .max_by_key(|function| head(function));
        // Scheduling can move a statement's marker just outside the code of its inlined copy.
        let beside = || {
            let calls =
                around.iter().filter_map(|function| function.die.as_ref()).flat_map(inlined_calls);
            let distance = |function: &Function| {
                let ranges = function.die.iter().flat_map(|die| die.ranges());
                ranges
                    .map(|range| range.start.abs_diff(address.0).min(range.end.abs_diff(address.0)))
                    .min()
            };
            calls
                .filter_map(Function::from_die)
                .filter(|f| head(f).is_some())
                .min_by_key(|f| (std::cmp::Reverse(head(f)), distance(f)))
        };
        best.cloned().or_else(beside).or(around.first().cloned())
    }

    /// Of a line's rows in one copy of a function, those where a new execution of it begins.
    fn starts(&'static self, function: &Function, mut rows: Vec<&Row>) -> Vec<Position> {
        let (Some(die), Some(first)) = (&function.die, rows.first().copied()) else {
            return Vec::new();
        };
        let lines = die.unit.lines();
        let source = lines.source_line(first);
        if let Some(starts) =
            source.as_ref().and_then(|at| self.coroutine_line_starts(function, at))
        {
            return starts;
        }
        if first.address == function.entry.0 && self.is_unoptimized(function) {
            return vec![self.body_position(function)];
        }
        let Ok(code) = self.code_at(FileAddress(first.address)) else { return Vec::new() };
        // Optimizing GCC marks exactly the start of each statement, in each duplicate of it.
        let marks_statements = die.unit.producer == Producer::Gcc { optimized: true };
        if marks_statements {
            let leftmost = rows.iter().map(|row| row.column).min();
            rows.retain(|row| Some(row.column) == leftmost);
        }
        if die.unit.language == Language::Go {
            rows = self.go_line_rows(&code, die, rows);
        }
        let begins_another_line = |address: u64| {
            let is_other =
                |row: &Row| row.is_statement && row.file == first.file && row.line != first.line;
            let is_own = |row: &Row| {
                lines
                    .source_line(row)
                    .and_then(|s| self.owner(row, &s))
                    .is_some_and(|f| f.name == function.name)
            };
            lines.rows_in(address..address + 1).iter().any(|row| is_other(row) && is_own(row))
        };
        let continues = |from: u64, to: u64| match marks_statements {
            true => !begins_another_line(to) && code.reaches(from, to, &begins_another_line),
            false => {
                code.reaches(from, to, &|_| false)
                    || code.reaches(to, from, &|_| false)
                    || !code.reaches(code.entry, to, &|_| false)
            }
        };
        let mut kept: Vec<u64> = Vec::new();
        for row in rows {
            if !kept.iter().any(|start| *start == row.address || continues(*start, row.address)) {
                kept.push(row.address);
            }
        }
        let position = |address| {
            let is_entry = address == function.entry.0 && !function.is_inlined;
            match is_entry {
                true => Position { source: source.clone(), ..self.entry_position(function) },
                false => Position {
                    binary: self,
                    address: FileAddress(address),
                    function: Some(function.clone()),
                    source: source.clone(),
                    moment: Moment::LineStart,
                },
            }
        };
        kept.into_iter().map(position).collect()
    }
}

impl Position {
    /// Whether this line may run in copies that have no position of their own. LLVM does not mark
    /// where a statement begins in each round of a loop that it has unrolled.
    pub fn may_be_unrolled(&self) -> bool {
        let outermost = self.with_outer_frames().pop().and_then(|outer| outer.function);
        let Some((function, source)) = outermost.zip(self.source.as_ref()) else { return false };
        let Some(die) = function.die.as_ref().filter(|die| {
            matches!(die.unit.producer, Producer::Clang { .. })
                || die.unit.language == Language::Rust
        }) else {
            return false;
        };
        let Ok(code) = self.binary.code_at(self.address) else { return false };
        let (lines, address) = (die.unit.lines(), self.address.0);
        let is_own =
            |row: &&Row| row.line == source.line && lines.source_line(row).as_ref() == Some(source);
        let here: Vec<_> = lines.rows_in(address..address + 1).iter().filter(is_own).collect();
        let is_repeat = |row: &Row| {
            row.is_statement
                && row.address != address
                && here.iter().any(|own| own.column == row.column)
        };
        let mut rows =
            die.ranges().into_iter().flat_map(|range| lines.rows_in(range)).filter(is_own);
        // The loops of an async body are those of its awaits, which are followed by their states.
        let is_async = self.function.as_ref().is_some_and(Function::is_async);
        !(is_async || self.binary.is_unoptimized(&function))
            && (code.reaches(address, address, &|_| false)
                || rows.any(|row| is_repeat(row) && code.reaches(address, row.address, &|_| false)))
    }
}

fn distinct(mut paths: Vec<Arc<str>>) -> Vec<Arc<str>> {
    paths.sort_unstable();
    paths.dedup();
    paths
}
