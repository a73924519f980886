//! Where a line of a coroutine begins, however many polls it takes.

use std::collections::HashSet;

use super::future::Future;
use super::machine::Machine;
use crate::{Binary, FileAddress, Function, Moment, Position, SourceLine};

impl Machine {
    /// Whether an instruction may be passed in the middle of `line`.
    fn is_within(&self, address: u64, line: u32) -> bool {
        self.line_at(address).is_none_or(|own| own == line || own == self.head.line)
            && self.contains(address)
    }

    /// The line's first instructions on each way through the source, where a poll that resumes
    /// takes up the way that an earlier one left.
    fn line_starts(&self, line: u32) -> Vec<u64> {
        if line == self.head.line {
            return self.starts();
        }
        let (entry, cuts) = ([self.flow.code.entry], self.cuts());
        let is_own = |at| self.line_at(at) == Some(line);
        let mut reached = self.reach(&entry, &cuts, &is_own);
        // The optimizer may copy the code after an await, or leave it to resumed polls alone. What
        // follows a later await is the end of a statement that began on this line.
        let direct = self.reach(&entry, &cuts, &|_| false);
        let awaits = self.suspensions().iter().any(|own| own.line == line);
        let resumes = self.resume_points(&|own| own.line < line || (awaits && own.line > line));
        let resumed = self.reach(&resumes, &cuts, &|at| is_own(at) || direct.contains(&at));
        reached.extend(resumed.difference(&direct));
        let firsts: Vec<u64> = reached.into_iter().filter(|at| is_own(*at)).collect();
        // One that runs on into another is the same pass over the line.
        let follows = |from: u64, to: u64| {
            self.reach(&[from], &cuts, &|at| !self.is_within(at, line)).contains(&to)
        };
        let is_repeated = |own: u64| {
            firsts.iter().any(|other| {
                *other != own && follows(own, *other) && (*other < own || !follows(*other, own))
            })
        };
        firsts.iter().copied().filter(|own| !is_repeated(*own)).collect()
    }

    fn line_doubt(&self, line: u32, site: u64) -> Option<&'static str> {
        if self.future.is_none() {
            return Some("without types in the debug information, its awaits are not known");
        } else if !self.flow.is_complete
            || (self.switches.is_empty() && !self.suspensions().is_empty())
        {
            return Some("a poll that resumes this function is not told from its first");
        }
        let (uncut, cuts) = (HashSet::new(), self.cuts());
        let resumes = self.resume_points(&|own| own.line == line || line == self.head.line);
        if self.reach(&resumes, &uncut, &|at| !self.is_within(at, line)).contains(&site) {
            return Some("the optimizer left the line no code that later polls do not repeat");
        }
        // In a loop that awaits on this line, every round has to begin at one of its sites.
        let starts = self.line_starts(line);
        let is_start = |at| starts.contains(&at);
        let resumes = self.resume_points(&|own| own.line == line);
        let is_further = |at: u64| self.line_at(at).is_some_and(|own| own > line);
        let later: Vec<u64> = self
            .reach(&resumes, &cuts, &is_start)
            .into_iter()
            .filter(|at| is_further(*at))
            .collect();
        let onward = self.reach(&later, &cuts, &is_start);
        let polls = |at: &u64| self.line_at(*at) == Some(line) && self.flow.is_call(*at);
        let own_polls = self.reach(&resumes, &uncut, &|at| polls(&at));
        own_polls
            .iter()
            .any(|at| polls(at) && onward.contains(at) && !is_start(*at))
            .then_some("the optimizer has moved the start of the line out of its loop")
    }
}

impl Binary {
    /// Where a line begins in one copy of a coroutine. Nothing if the copy is not one, or if its
    /// control flow does not show that.
    pub(crate) fn coroutine_line_starts(
        &'static self,
        function: &Function,
        source: &SourceLine,
    ) -> Option<Vec<Position>> {
        let machine = Machine::of(self, function)
            .filter(|own| own.flow.is_complete && own.head.file == source.file)?;
        let position = |address| Position {
            binary: self,
            address: FileAddress(address),
            function: Some(function.clone()),
            source: Some(source.clone()),
            moment: Moment::LineStart,
        };
        let starts = Some(machine.line_starts(source.line)).filter(|own| !own.is_empty())?;
        Some(starts.into_iter().map(position).collect())
    }
}

impl Function {
    /// Whether this is a coroutine that began on an earlier line, and awaits on this one.
    pub(crate) fn awaits_on(&self, line: u32) -> bool {
        let future = self.die.as_ref().filter(|die| die.is_coroutine()).and_then(Future::polled_by);
        future.is_some_and(|future| future.suspensions.iter().any(|own| own.line == line))
            && self.declared_at().is_some_and(|head| head.line < line)
    }
}

impl Position {
    /// Why a probe on this line of a coroutine may not be hit once each time that it is reached.
    pub fn coroutine_doubt(&self) -> Option<&'static str> {
        let function = self.function.as_ref().filter(|_| self.moment == Moment::LineStart)?;
        Machine::of(self.binary, function)?.line_doubt(self.source.as_ref()?.line, self.address.0)
    }
}
