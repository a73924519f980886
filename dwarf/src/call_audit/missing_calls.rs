//! Calls that the source makes of an out-of-line function, and the code does not.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use gimli::constants as dw;

use super::CallAudit;
use crate::arch::{Code, StepKind};
use crate::functions::symbol_name;
use crate::info::{Die, Producer, Row};
use crate::position::inlined_calls;
use crate::types::Language;
use crate::{Callers, FileAddress, Function, SourceLine, names};

/// How many calls deep a function is searched for side effects.
const PURITY_DEPTH: usize = 3;
/// A line with no code is taken to be in a function if lines this near on both sides have code.
pub(super) const NEARBY_LINES: u32 = 4;

/// The addresses of each line of one source file in one unit.
pub(super) type LineAddresses = HashMap<u32, Vec<u64>>;

fn rows_in_file(die: &Die, rows: impl Iterator<Item = Row>, file: &str) -> Vec<Row> {
    let lines = die.unit.lines();
    let mut known = None;
    let is_in_file = |row: &Row| match known {
        Some((index, answer)) if index == row.file => answer,
        _ => known.insert((row.file, lines.file(row.file.into()).as_deref() == Some(file))).1,
    };
    rows.filter(|row| row.line > 0).filter(is_in_file).collect()
}

fn rows_of(die: &Die) -> impl Iterator<Item = Row> + use<> {
    let lines = die.unit.lines();
    die.ranges().into_iter().flat_map(move |range| lines.rows_in(range)).copied()
}

/// Whether some line has more of the mentions than of the calls.
fn lacks_call(mentions: &[u32], calls: &[u32]) -> bool {
    let calls_on = |line: u32| calls.iter().filter(|own| **own == line).count();
    mentions.chunk_by(|a, b| a == b).any(|same| same.len() > calls_on(same[0]))
}

impl CallAudit {
    pub(super) fn line_addresses(&self, die: &Die, file: &Arc<str>) -> Rc<LineAddresses> {
        let index = || {
            let mut found = LineAddresses::new();
            for row in rows_in_file(die, die.unit.lines().rows().iter().copied(), file) {
                found.entry(row.line).or_default().push(row.address);
            }
            Rc::new(found)
        };
        let key = (die.unit.lazy.number, file.clone());
        self.lines.borrow_mut().entry(key).or_insert_with(index).clone()
    }

    fn line_at(&self, address: u64) -> Option<SourceLine> {
        let lines = self.binary.info()?.unit_at(FileAddress(address))?.lines();
        lines.source_line(lines.rows_in(0..address.saturating_add(1)).last()?)
    }

    /// The calls and tail calls that may be of a function with this name.
    fn calls_of(&self, code: &Code, stem: &str) -> Vec<u64> {
        let may_be_named = |to: u64| {
            let symbol = self.binary.symbol_at(FileAddress(to));
            symbol.is_none_or(|symbol| names::stem(&symbol_name(symbol)) == stem)
        };
        let calls = code.steps().filter(|step| match step.kind {
            StepKind::Call(to) => to.is_none_or(may_be_named),
            StepKind::Jump(Some(to)) => !code.contains(to) && may_be_named(to),
            _ => false,
        });
        calls.map(|step| step.address).collect()
    }

    pub(super) fn loops_on_itself(&self, function: &Function) -> Option<bool> {
        let (die, head) = (function.die.as_ref()?, function.declared_at()?);
        let (code, stem) = (self.binary.code_at(function.entry).ok()?, names::stem(&function.name));
        let graph = Some(self.graph(&code)).filter(|graph| graph.may_loop())?;
        let rows = rows_in_file(die, rows_of(die), &head.file);
        let Some(mentions) = self.sources.mentions_in(self.binary, &head.file) else {
            // GCC marks where each statement begins, and only a loop that is the whole function
            // begins its first one again.
            let mut statements = rows.iter().filter(|row| row.is_statement);
            let place = |row: &Row| (row.line, row.column);
            let opening = statements.next().map(place);
            let first = statements.clone().map(place).find(|own| Some(*own) != opening);
            let restarts = matches!(die.unit.producer, Producer::Gcc { .. })
                && statements.any(|row| Some(place(row)) == first && graph.is_in_loop(row.address));
            let recurs = code.steps().any(|step| step.kind == StepKind::Call(Some(code.entry)));
            return Some(restarts || recurs);
        };
        let mut mentions = mentions.calls.get(stem.as_bytes())?.clone();
        // The definition itself is one, though its name may be below the line where it starts.
        let definition = mentions.iter().position(|line| *line >= head.line);
        let body_start = definition.map_or(head.line, |at| mentions.remove(at));
        let has_code: HashSet<u32> = rows.iter().map(|row| row.line).collect();
        let next_function = self.next_definition(die, &head);
        let last =
            has_code.iter().filter(|line| **line < next_function).max().unwrap_or(&head.line);
        // A last statement that only jumps back may have no row.
        let body = body_start..last.saturating_add(NEARBY_LINES).min(next_function);
        mentions.retain(|line| body.contains(line) || has_code.contains(line));
        let inlined = inlined_calls(die);
        let namesakes = inlined
            .iter()
            .filter(|call| call.name().is_some_and(|name| names::stem(&name) == stem));
        let calls =
            self.calls_of(&code, stem).into_iter().filter_map(|at| Some(self.line_at(at)?.line));
        let inlined_lines =
            namesakes.filter_map(|call| Some(call.own_number(dw::DW_AT_call_line)? as u32));
        Some(lacks_call(&mentions, &calls.chain(inlined_lines).collect::<Vec<_>>()))
    }

    /// The line where the next function of the file begins.
    fn next_definition(&self, die: &Die, head: &SourceLine) -> u32 {
        let mut heads = self.heads.borrow_mut();
        let heads = heads.entry(die.unit.lazy.number).or_insert_with(|| {
            let unit = die.unit.lazy;
            let functions =
                unit.nodes().iter().filter(|node| node.kind == crate::info::IndexKind::Function);
            let outer = functions
                .filter(|node| unit.parent(node).is_none_or(|own| !own.kind.is_function()));
            outer.filter_map(|node| unit.die(node)?.declared_at()).collect()
        });
        let after = SourceLine { line: head.line.saturating_add(1), ..head.clone() };
        heads
            .range(after..)
            .next()
            .filter(|next| next.file == head.file)
            .map_or(u32::MAX, |next| next.line)
    }

    fn is_pure(&self, entry: u64, depth: usize) -> bool {
        let Ok(code) = self.binary.code_at(FileAddress(entry)) else { return false };
        let is_pure = |to| {
            to == entry
                || (depth > 0
                    && !self.binary.is_plt(FileAddress(to))
                    && self.is_pure(to, depth - 1))
        };
        !code.writes_outside_frame()
            && code.steps().all(|step| match step.kind {
                StepKind::Call(to) => to.is_some_and(is_pure),
                StepKind::Jump(Some(to)) => code.contains(to) || is_pure(to),
                StepKind::Jump(None) => code.is_relative_table_jump(step.address),
                _ => true,
            })
    }

    /// The ways into the function at `entry` from its own binary.
    pub(super) fn callers(&self, entry: FileAddress) -> Callers {
        let mut callers = self.references().callers(entry);
        for symbol in self.binary.symbol_table().starting_at(entry).filter(|own| own.global) {
            self.references().add_importers(symbol.name, &mut callers);
        }
        callers
    }

    /// The address of each call and tail call of the function at `entry`, where it is direct.
    pub(super) fn direct_calls(&self, entry: FileAddress) -> Vec<u64> {
        let callers = self.callers(entry);
        let jumps =
            callers.tail_callers.iter().flat_map(|caller| self.binary.code_at(*caller)).flat_map(
                |code| {
                    let leaves = |to: u64| to == entry.0 || self.binary.is_plt(FileAddress(to));
                    let jumps = code
                        .steps()
                        .filter(|step| matches!(step.kind, StepKind::Jump(Some(to)) if leaves(to)));
                    jumps.map(|step| step.address).collect::<Vec<_>>()
                },
            );
        let calls = callers.return_addresses.iter().filter_map(|end| {
            Some(self.binary.code_at(FileAddress(end.0 - 1)).ok()?.step_before(end.0)?.address)
        });
        calls.chain(jumps).collect()
    }

    /// Whether the call is in no loop, though other code of its line is.
    fn is_hoisted(&self, call: u64, source: &SourceLine) -> Option<bool> {
        let caller = self.binary.subprogram_at(FileAddress(call))?;
        let graph = self.graph(&*self.binary.code_at(FileAddress(call)).ok()?);
        let mut rows = rows_in_file(&caller, rows_of(&caller), &source.file).into_iter();
        Some(
            !graph.is_in_loop(call)
                && rows.any(|row| row.line == source.line && graph.is_in_loop(row.address)),
        )
    }

    /// `copies` are a function and its clones.
    pub(super) fn has_merged_calls(&self, copies: &[&Function]) -> Option<bool> {
        let function = copies.first()?;
        let (die, head) = (function.die.as_ref()?, function.declared_at()?);
        // Elsewhere, a name in the source says too little of which function is meant.
        let is_plain = matches!(die.unit.language, Language::C | Language::Cpp | Language::Rust)
            && die.entry_with(dw::DW_AT_object_pointer).is_none();
        // Finding the calls scans the whole binary, which is seldom of use without the source.
        self.binary.open_source(std::path::Path::new(&*head.file))?;
        if !is_plain || !copies.iter().all(|copy| self.is_pure(copy.entry.0, PURITY_DEPTH)) {
            return None;
        }
        let calls = copies.iter().flat_map(|copy| self.direct_calls(copy.entry));
        let calls: Vec<(u64, SourceLine)> =
            calls.filter_map(|at| Some((at, self.line_at(at)?))).collect();
        let is_hoisted = |source: &SourceLine| {
            let mut same_line = calls.iter().filter(|(_, own)| own == source);
            same_line.all(|(call, _)| self.is_hoisted(*call, source).unwrap_or(false))
        };
        let callers = calls.iter().filter_map(|(at, source)| {
            Some((self.binary.subprogram_at(FileAddress(*at))?, &source.file))
        });
        let mut seen: BTreeSet<&Arc<str>> = BTreeSet::new();
        let mut files = [(die.clone(), &head.file)]
            .into_iter()
            .chain(callers)
            .filter(|(_, file)| seen.insert(file));
        let lacks_some = |(user, file): (Die, &Arc<str>)| {
            let all = self.sources.mentions_in(self.binary, file)?;
            let mut mentions = all.calls.get(names::stem(&function.name).as_bytes())?.clone();
            let definition =
                mentions.iter().position(|line| *file == head.file && *line >= head.line);
            definition.map(|at| mentions.remove(at));
            let made: Vec<u32> = calls
                .iter()
                .filter(|(_, own)| own.file == *file)
                .map(|(_, own)| own.line)
                .collect();
            lacks_call(&mentions, &made).then_some(())?;
            let addresses = self.line_addresses(&user, file);
            let has_any =
                |from: u32, to: u32| (from..=to).any(|line| addresses.contains_key(&line));
            // GCC keeps a row for a statement that it has removed.
            let near =
                if matches!(user.unit.producer, Producer::Gcc { .. }) { 0 } else { NEARBY_LINES };
            mentions.retain(|&line| {
                has_any(line.saturating_sub(near), line) && has_any(line, line.saturating_add(near))
            });
            lacks_call(&mentions, &made).then_some(())
        };
        Some(
            files.find_map(lacks_some).is_some()
                || calls.iter().any(|(_, source)| is_hoisted(source)),
        )
    }
}
