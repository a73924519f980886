//! One copy of a coroutine as a state machine: its switch, and where each state goes on.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::sync::Arc;

use gimli::constants as dw;

use super::future::{FIRST_SUSPENDED, Future, RETURNED, Suspension, UNRESUMED};
use crate::arch::{Pointer, PointerFlow};
use crate::info::Die;
use crate::position::inlined_calls;
use crate::{Binary, Function, LocationExpr, SourceLine};

const MAX_PROLOGUE: usize = 64;

pub(super) type Edge = (u64, u64);

/// One copy of the switch on the state.
#[derive(Debug, PartialEq)]
pub(super) struct Switch {
    /// The instructions that a first poll passes in it.
    pub steps: Vec<u64>,
    /// Where a first poll goes on.
    pub start: u64,
    /// The branches that no first poll takes.
    pub cuts: Vec<Edge>,
    /// For each suspended state, the branch that is its own.
    pub resumes: Vec<(u8, Edge)>,
}

/// The index at which two paths from one instruction part.
fn parting(a: &[u64], b: &[u64]) -> Option<usize> {
    a.iter().zip(b).position(|(a, b)| a != b).filter(|index| *index > 0)
}

impl Switch {
    /// From the path that each state takes, the unresumed one first.
    fn of(paths: &[(u8, Vec<u64>)]) -> Option<Switch> {
        let ((_, first), others) = paths.split_first()?;
        let last_parting =
            |path: &[u64]| paths.iter().filter_map(|(_, other)| parting(path, other)).max();
        let edge = |path: &[u64], index: usize| (path[index - 1], path[index]);
        let cuts = others.iter().filter_map(|(_, path)| Some(edge(path, parting(first, path)?)));
        let suspended = others.iter().filter(|(state, _)| *state >= FIRST_SUSPENDED);
        let resumes = suspended.map(|(state, path)| {
            parting(first, path)?;
            Some((*state, edge(path, last_parting(path)?)))
        });
        let start = last_parting(first)?;
        Some(Switch {
            steps: first[..start].to_vec(),
            start: first[start],
            cuts: cuts.collect(),
            resumes: resumes.collect::<Option<_>>()?,
        })
    }
}

pub(super) struct Machine {
    pub binary: &'static Binary,
    pub function: Function,
    pub die: Die,
    /// Where its body opens, which is also the line of its switch.
    pub head: SourceLine,
    /// That of the out-of-line function that it is, or is inlined into.
    pub flow: Arc<PointerFlow>,
    pub future: Option<Future>,
    /// The address of the future's state.
    pub state: Option<Pointer>,
    pub switches: Vec<Switch>,
    ranges: Vec<Range<u64>>,
    /// The code that is inlined into it, in order, with the line of each call.
    calls: Vec<(Range<u64>, Option<u32>)>,
}

impl Machine {
    pub fn of(binary: &'static Binary, function: &Function) -> Option<Machine> {
        let die = function.die.clone().filter(Die::is_coroutine)?;
        let head = die.declared_at()?;
        let mut calls = Vec::new();
        for call in inlined_calls(&die) {
            let source = call.source_line(dw::DW_AT_call_file, dw::DW_AT_call_line);
            let line = source.filter(|own| own.file == head.file).map(|own| own.line);
            calls.extend(call.ranges().into_iter().map(|range| (range, line)));
        }
        calls.sort_by_key(|(range, _)| range.start);
        let mut machine = Machine {
            binary,
            function: function.clone(),
            flow: binary.pointer_flow(function.entry)?,
            future: Future::polled_by(&die),
            state: None,
            switches: Vec::new(),
            ranges: die.ranges(),
            calls,
            head,
            die,
        };
        machine.find_switches();
        Some(machine)
    }

    pub fn contains(&self, address: u64) -> bool {
        self.ranges.iter().any(|range| range.contains(&address))
    }

    fn call_at(&self, address: u64) -> Option<Option<u32>> {
        let later = self.calls.partition_point(|(range, _)| range.start <= address);
        let (range, line) = self.calls.get(later.checked_sub(1)?)?;
        range.contains(&address).then_some(*line)
    }

    /// The line of its own that an instruction belongs to, through any call that was inlined.
    pub fn line_at(&self, address: u64) -> Option<u32> {
        let lines = self.die.unit.lines();
        let own = || {
            let row = lines.rows_in(0..address.saturating_add(1)).last()?;
            (lines.file(row.file.into())? == self.head.file).then_some(row.line)
        };
        let line = self.contains(address).then(|| self.call_at(address).unwrap_or_else(own))?;
        line.filter(|line| *line != 0)
    }

    pub fn suspensions(&self) -> &[Suspension] {
        self.future.as_ref().map_or(&[], |future| &future.suspensions)
    }

    fn reads_byte(&self, address: u64) -> bool {
        self.flow.code.access(address).is_some_and(|own| own.size == 1 && own.reads && !own.writes)
    }

    /// The instructions that may read the state for a switch.
    fn state_loads(&self) -> Vec<u64> {
        if self.function.is_inlined {
            let own = self.flow.addresses().filter(|at| {
                self.line_at(*at) == Some(self.head.line) && self.call_at(*at).is_none()
            });
            return own.filter(|at| self.reads_byte(*at)).collect();
        }
        // The future is the first argument, unless the result's address comes before it.
        let is_state = |at: Pointer| {
            let mut offsets =
                [false, true].into_iter().filter_map(|own| at.minus(PointerFlow::argument(own)));
            offsets.any(|offset| self.future.as_ref().is_none_or(|own| own.state_offset == offset))
        };
        let is_load =
            |at: &u64| self.reads_byte(*at) && self.flow.accessed(*at).is_some_and(is_state);
        // A large frame is made in a loop, so the way to the switch need not be straight.
        self.flow.addresses().take(MAX_PROLOGUE).find(is_load).into_iter().collect()
    }

    fn find_switches(&mut self) {
        let suspended = self.suspensions().iter().map(|own| own.state);
        let states: Vec<u8> = (UNRESUMED..FIRST_SUSPENDED).chain(suspended).collect();
        let mut places = BTreeSet::new();
        for load in self.state_loads() {
            let paths: Vec<_> =
                states.iter().map(|state| (*state, self.flow.path_given(load, *state))).collect();
            let is_switch = parting(&paths[0].1, &paths[usize::from(RETURNED)].1).is_some();
            if let Some(switch) = Switch::of(&paths).filter(|_| is_switch) {
                places.insert(self.flow.accessed(load));
                self.switches.push(switch);
            }
        }
        self.state = places.pop_first().flatten().filter(|_| places.is_empty());
    }

    pub fn cuts(&self) -> HashSet<Edge> {
        self.switches.iter().flat_map(|switch| &switch.cuts).copied().collect()
    }

    /// The branches by which a poll goes on after each of the awaits that are `wanted`.
    pub fn resumes(&self, wanted: &dyn Fn(&Suspension) -> bool) -> Vec<Edge> {
        let is_wanted =
            |state: u8| self.suspensions().iter().any(|own| own.state == state && wanted(own));
        let all = self.switches.iter().flat_map(|switch| &switch.resumes);
        all.filter(|(state, _)| is_wanted(*state)).map(|(_, edge)| *edge).collect()
    }

    pub fn resume_points(&self, wanted: &dyn Fn(&Suspension) -> bool) -> Vec<u64> {
        self.resumes(wanted).into_iter().map(|(_, to)| to).collect()
    }

    /// The instructions that `roots` lead to by none of `cuts`, up to and with those that `stop`.
    pub fn reach(
        &self,
        roots: &[u64],
        cuts: &HashSet<Edge>,
        stops: &dyn Fn(u64) -> bool,
    ) -> BTreeSet<u64> {
        let (mut seen, mut pending) = (BTreeSet::new(), roots.to_vec());
        while let Some(at) = pending.pop() {
            if seen.insert(at) && !stops(at) {
                pending.extend(self.flow.after(at).iter().filter(|to| !cuts.contains(&(at, **to))));
            }
        }
        seen
    }

    /// The address `offset` bytes into the future.
    pub fn field(&self, offset: i64) -> Option<Pointer> {
        Some(self.state?.plus(offset.wrapping_sub(self.future.as_ref()?.state_offset)))
    }

    /// The address of the future's state, before the instruction at `address`.
    pub fn state_at(&self, address: u64) -> Option<LocationExpr> {
        self.flow.holder(address, self.state?)
    }

    /// Whether the instruction reads any of the `size` bytes at `place`, and whether it writes any.
    pub fn uses(&self, address: u64, place: Pointer, size: u64) -> (bool, bool) {
        let uses = || {
            let distance = self.flow.accessed(address)?.minus(place)?;
            let access = self.flow.code.access(address)?;
            let overlaps = distance < size as i64 && distance > -(access.size as i64);
            overlaps.then_some((access.reads, access.writes))
        };
        uses().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_state_leaves_a_chain_of_comparisons_by_its_own_branch() {
        let paths =
            [(0, vec![1, 2, 10, 11]), (1, vec![1, 2, 3, 20]), (3, vec![1, 2, 3, 4, 30])].to_vec();
        let expected = Switch {
            steps: vec![1, 2],
            start: 10,
            cuts: vec![(2, 3), (2, 3)],
            resumes: vec![(3, (3, 4))],
        };
        assert_eq!(Switch::of(&paths), Some(expected));
    }

    #[test]
    fn a_branch_that_does_not_tell_a_resumed_poll_from_a_first_is_no_switch() {
        assert_eq!(Switch::of(&[(0, vec![1, 2]), (1, vec![1, 3]), (3, vec![1, 2])]), None);
        assert_eq!(Switch::of(&[(0, vec![1]), (1, vec![1])]), None);
    }
}
