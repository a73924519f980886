//! A function's control flow, ordered so that only loops lead backward.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use crate::arch::{Code, Step, StepKind};

pub(crate) struct FlowGraph {
    /// In reverse postorder, without the code that only an exception leads to.
    steps: Vec<Step>,
    /// Each step's address and place in that order, by address.
    places: Vec<(u64, usize)>,
    successors: Vec<Vec<usize>>,
}

impl FlowGraph {
    pub fn new(code: &Code, landing_pads: &[u64]) -> FlowGraph {
        let mut unvisited: HashMap<u64, Step> =
            code.steps().map(|step| (step.address, step)).collect();
        let real = || code.steps().filter(|step| step.kind != StepKind::Padding);
        let led_to: HashSet<u64> = real().flat_map(|step| step.successors).collect();
        // What nothing is seen to lead to is a case of a jump table.
        let has_table = real().any(|step| step.kind == StepKind::Jump(None));
        let cases = real().map(|step| step.address);
        let cases =
            cases.filter(|at| has_table && !led_to.contains(at) && !landing_pads.contains(at));
        let mut steps = Vec::new();
        for root in [code.entry].into_iter().chain(cases) {
            let mut path: Vec<Step> = unvisited.remove(&root).into_iter().collect();
            while let Some(last) = path.last() {
                match last.successors.iter().find_map(|next| unvisited.remove(next)) {
                    Some(next) => path.push(next),
                    None => steps.extend(path.pop()),
                }
            }
        }
        steps.reverse();
        let mut places: Vec<(u64, usize)> =
            steps.iter().map(|step| step.address).zip(0..).collect();
        places.sort_unstable();
        let place = |at: &u64| Some(places[places.binary_search_by_key(at, |own| own.0).ok()?].1);
        let successors =
            steps.iter().map(|step| step.successors.iter().filter_map(place).collect()).collect();
        FlowGraph { steps, places, successors }
    }

    /// Whether it has a loop, or a jump table that may close one.
    pub fn may_loop(&self) -> bool {
        self.steps.iter().any(|step| step.kind == StepKind::Jump(None))
            || self.successors.iter().enumerate().any(|(from, to)| to.iter().any(|to| *to <= from))
    }

    fn places_in(&self, range: &Range<u64>) -> impl Iterator<Item = usize> {
        let first = self.places.partition_point(|(address, _)| *address < range.start);
        let inside = self.places[first..].iter().take_while(|(address, _)| *address < range.end);
        inside.map(|(_, place)| *place)
    }

    /// The instructions in `ranges` that no other of them comes before, loops aside. One pass
    /// through the function meets at most one.
    pub fn first_steps(&self, ranges: &[Range<u64>]) -> Vec<u64> {
        let mut own: Vec<usize> = ranges.iter().flat_map(|range| self.places_in(range)).collect();
        own.retain(|place| self.steps[*place].kind != StepKind::Padding);
        own.sort_unstable();
        let (Some(&start), Some(&end)) = (own.first(), own.last()) else { return Vec::new() };
        // The cases of a jump table among them would all seem to come first.
        if own.iter().any(|place| self.steps[*place].kind == StepKind::Jump(None)) {
            return Vec::new();
        }
        let (mut is_later, mut firsts) = (vec![false; end - start + 1], Vec::new());
        for place in start..=end {
            if !is_later[place - start] {
                if own.binary_search(&place).is_err() {
                    continue;
                }
                firsts.push(self.steps[place].address);
            }
            for next in
                self.successors[place].iter().filter(|next| (place + 1..=end).contains(next))
            {
                is_later[next - start] = true;
            }
        }
        firsts.sort_unstable();
        firsts
    }

    pub fn is_in_loop(&self, address: u64) -> bool {
        let Some(start) = self.places_in(&(address..address.saturating_add(1))).next() else {
            return false;
        };
        let (mut is_seen, mut pending) = (vec![false; self.steps.len()], vec![start]);
        while !is_seen[start]
            && let Some(place) = pending.pop()
        {
            let next = self.successors[place].iter();
            pending.extend(next.filter(|next| !std::mem::replace(&mut is_seen[**next], true)));
        }
        is_seen[start]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Bytes, function};

    const INC: &str = "ff c0";
    const RET: &str = "c3";

    fn graph(instructions: &[&str]) -> FlowGraph {
        FlowGraph::new(&function(instructions), &[])
    }

    /// Of the instructions at these offsets, those that come first.
    fn firsts(graph: &FlowGraph, offsets: &[u64]) -> Vec<u64> {
        let ranges: Vec<_> =
            offsets.iter().map(|at| Bytes::START + at..Bytes::START + at + 1).collect();
        graph.first_steps(&ranges).iter().map(|at| at - Bytes::START).collect()
    }

    #[test]
    fn a_copy_in_each_arm_of_a_branch_has_two_ways_in() {
        let branch = graph(&["74 03", INC, RET, INC, RET]);
        assert_eq!(firsts(&branch, &[2, 5]), [2, 5]);
        assert_eq!(firsts(&branch, &[0, 2, 5]), [0]);
        assert!(!branch.may_loop());
    }

    #[test]
    fn a_rotated_loop_is_entered_above_its_lowest_address() {
        let rotated = graph(&["eb 02", INC, INC, "75 fa", RET]);
        assert_eq!(firsts(&rotated, &[2, 4, 6]), [4]);
        let in_loop = [0, 2, 4, 8].map(|at| rotated.is_in_loop(Bytes::START + at));
        assert_eq!(in_loop, [false, true, true, false]);
    }

    #[test]
    fn padding_is_no_way_in_and_a_jump_table_hides_them_all() {
        assert_eq!(firsts(&graph(&["90", INC, RET]), &[0, 1]), [1]);
        let switch = graph(&["ff e0", INC, RET]);
        assert_eq!(firsts(&switch, &[0, 2]), [0u64; 0]);
        assert!(switch.may_loop());
    }
}
