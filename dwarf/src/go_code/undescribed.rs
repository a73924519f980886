//! Go's functions and lines from the runtime's table, in a binary without DWARF.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use crate::flow_graph::FlowGraph;
use crate::go_runtime::{Instance, Record, Table};
use crate::info::path_matches;
use crate::{Binary, FileAddress, Function, Moment, Position};

fn in_parallel(table: &'static Table) -> impl ParallelIterator<Item = Record> {
    (0..table.count()).into_par_iter().filter_map(|index| table.record(index))
}

/// The parts of `ranges` that belong to each copy of a function.
fn by_instance(record: Record, ranges: &[Range<u64>]) -> BTreeMap<Option<u32>, Vec<Range<u64>>> {
    let mut edges: Vec<u64> = record.inline_runs().map(|(range, _)| range.end).collect();
    edges.push(u64::MAX);
    let mut found: BTreeMap<Option<u32>, Vec<Range<u64>>> = BTreeMap::new();
    for range in ranges {
        let mut start = range.start;
        for edge in edges.iter().filter(|edge| **edge > range.start) {
            let end = range.end.min(*edge);
            if start < end {
                found.entry(record.instance_at(start).inlined).or_default().push(start..end);
            }
            start = end;
        }
    }
    found
}

impl Binary {
    /// The table, where it is all that describes the Go code.
    pub(super) fn sole_go_table(&self) -> Option<&'static Table> {
        let table = &self.go_runtime()?.table;
        // With cgo, the DWARF that there is may be that of the C code alone.
        let is_described = |own: Record| self.subprogram_at(FileAddress(own.entry)).is_some();
        let mut compiled = table.records().filter(|record| !record.is_assembly()).take(4);
        (!compiled.any(is_described)).then_some(table)
    }

    /// The innermost Go function at `address`, if no DWARF describes it.
    pub(crate) fn undescribed_go_at(&self, address: FileAddress) -> Option<Instance> {
        Some(self.sole_go_table()?.record_at(address.0)?.instance_at(address.0))
    }

    /// The function with what the table knows of it, if no DWARF describes it.
    pub(crate) fn with_go_record(&self, function: Function) -> Function {
        let record = self.undescribed_go_at(function.entry).map(|instance| instance.record);
        let own = record.filter(|own| own.entry == function.entry.0 && function.die.is_none());
        // As DWARF names it, without the linker's `.abi0`.
        let name = own.filter(Record::is_assembly).map_or(function.name, |own| own.name().into());
        Function { name, go: own.map(|record| Instance { record, inlined: None }), ..function }
    }

    /// The inlined copies that no DWARF describes, of the functions whose name `matches`.
    pub(crate) fn undescribed_go_copies(
        &self,
        matches: &(dyn Fn(&str) -> bool + Sync),
    ) -> Vec<Function> {
        let Some(table) = self.sole_go_table() else { return Vec::new() };
        let calls = in_parallel(table).flat_map_iter(Record::inlined_calls);
        let wanted = |verdicts: &mut HashMap<&str, bool>, call: Instance| {
            let name = call.name();
            verdicts.entry(name).or_insert_with(|| matches(name)).then_some(call)
        };
        calls.map_init(HashMap::new, wanted).flatten().filter_map(Function::from_go).collect()
    }

    pub(crate) fn undescribed_go_files(&self) -> impl Iterator<Item = Arc<str>> {
        self.sole_go_table().into_iter().flat_map(Table::files).map(Arc::from)
    }

    /// As [`Binary::line_positions`]. The table marks no statements, so a line is taken to begin
    /// at those of its instructions that no other of them comes before.
    pub(crate) fn undescribed_go_lines(&'static self, file: &str, line: u32) -> Vec<Position> {
        let Some(table) = self.sole_go_table() else { return Vec::new() };
        let from_line = |record: Record| {
            let rows = record.lines_of(&|path| path_matches(path, file)).into_iter();
            rows.filter(|(_, own)| *own >= line).map(move |(range, own)| (record, range, own))
        };
        let mut rows: Vec<_> = in_parallel(table).flat_map_iter(from_line).collect();
        let nearest = rows.iter().map(|(.., own)| *own).min();
        rows.retain(|(.., own)| Some(*own) == nearest);
        let mut positions = Vec::new();
        for same in rows.chunk_by(|a, b| a.0.entry == b.0.entry) {
            let ranges: Vec<Range<u64>> = same.iter().map(|(_, range, _)| range.clone()).collect();
            positions.extend(self.go_line_starts(same[0].0, &ranges));
        }
        positions
    }

    fn go_line_starts(&'static self, record: Record, ranges: &[Range<u64>]) -> Vec<Position> {
        let Ok(code) = self.code_at(FileAddress(record.entry)) else { return Vec::new() };
        let graph = FlowGraph::new(&code, &[]);
        let starts = by_instance(record, ranges).into_values().flat_map(|ranges| {
            let mut working: Vec<_> =
                ranges.iter().flat_map(|own| code.split_at_joins(own)).collect();
            working.retain(|own| own.start == record.entry || !code.only_shuffles(own.clone()));
            let starts: Vec<u64> = working.iter().map(|own| own.start).collect();
            let line = record.line_at(ranges[0].start);
            let strays = line.map(|line| self.go_strays(&code, &starts, &line)).unwrap_or_default();
            working.retain(|own| !strays.contains(&own.start));
            let ranges = if working.is_empty() { ranges } else { working };
            let firsts = graph.first_steps(&ranges);
            if firsts.is_empty() { vec![ranges[0].start] } else { firsts }
        });
        let position = |address| match self.position_at(FileAddress(address)) {
            Position { function: Some(function), moment: Moment::Entry, source, .. } => {
                Position { source, ..self.entry_position(&function) }
            }
            other => Position { moment: Moment::LineStart, ..other },
        };
        starts.map(position).collect()
    }
}
