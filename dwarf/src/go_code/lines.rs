//! Which of a line's instructions run as often as the line does.

use crate::arch::{Code, Landmark};
use crate::info::{Die, Row};
use crate::{Binary, FileAddress, SourceLine};

#[derive(PartialEq)]
enum Lead {
    /// Straight to a call that the line makes.
    OwnCall,
    /// To another line's branch, before anything decisive of its own.
    OtherBranch,
    Unknown,
}

impl Binary {
    fn lead_of(&'static self, code: &Code, start: u64, line: &SourceLine) -> Lead {
        let is_own = |address: u64| {
            let frames = self.position_at(FileAddress(address)).with_outer_frames();
            frames.iter().any(|frame| frame.source.as_ref() == Some(line))
        };
        // The compiler calls the runtime only in the rare case, as when an index is out of range.
        let is_implied = |target: u64| {
            self.symbol_at(FileAddress(target)).is_some_and(|own| own.name.starts_with("runtime."))
        };
        let decide = |(address, landmark)| match landmark {
            Landmark::Call(_) if !is_own(address) => None,
            Landmark::Call(target) if target.is_none_or(|to| !is_implied(to)) => {
                Some(Lead::OwnCall)
            }
            Landmark::Branch if !is_own(address) => Some(Lead::OtherBranch),
            _ => Some(Lead::Unknown),
        };
        code.landmarks_from(start).into_iter().find_map(decide).unwrap_or(Lead::Unknown)
    }

    /// Of a line's statements in one copy of a function, those that are not strays. If all are,
    /// the line's unmarked calls stand in for them.
    pub(crate) fn go_line_rows<'a>(
        &'static self,
        code: &Code,
        function: &Die,
        mut marked: Vec<&'a Row>,
    ) -> Vec<&'a Row> {
        let lines = function.unit.lines();
        let Some((first, line)) =
            marked.first().and_then(|row| Some((**row, lines.source_line(row)?)))
        else {
            return marked;
        };
        let is_call = |row: &&Row| {
            !row.is_statement
                && (row.file, row.line) == (first.file, first.line)
                && self.lead_of(code, row.address, &line) == Lead::OwnCall
        };
        let all = function.ranges().into_iter().flat_map(|range| lines.rows_in(range));
        let mut calls: Vec<&Row> = all.filter(is_call).collect();
        let starts: Vec<u64> = marked.iter().chain(&calls).map(|row| row.address).collect();
        let strays = self.go_strays(code, &starts, &line);
        marked.retain(|row| !strays.contains(&row.address));
        calls.retain(|row| !strays.contains(&row.address));
        if marked.is_empty() { calls } else { marked }
    }

    /// Of the addresses where parts of a line start, those that are not the line's beginning: a
    /// jump on one way to it, and what was computed ahead, on the other side of another line's branch.
    pub(crate) fn go_strays(
        &'static self,
        code: &Code,
        starts: &[u64],
        line: &SourceLine,
    ) -> Vec<u64> {
        const MAX_STARTS: usize = 32;
        if !(2..=MAX_STARTS).contains(&starts.len()) {
            return Vec::new();
        }
        let leads: Vec<Lead> = starts.iter().map(|at| self.lead_of(code, *at, line)).collect();
        let makes_call = leads.contains(&Lead::OwnCall);
        let is_stray = |(start, lead): &(u64, Lead)| {
            (makes_call && *lead == Lead::OtherBranch && *start != code.entry)
                || starts.iter().any(|later| later > start && code.is_one_way_to(*start, *later))
        };
        starts.iter().copied().zip(leads).filter(is_stray).map(|(start, _)| start).collect()
    }
}
