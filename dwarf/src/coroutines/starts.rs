//! Where a first poll enters a coroutine, and no later poll does.

use std::collections::{BTreeSet, HashSet};

use super::future::{AWAITEE, Suspension};
use super::machine::{Edge, Machine};
use crate::{Binary, FileAddress, Function};

const MAX_STRAIGHT: usize = 64;

impl Machine {
    /// The coroutine that this copy is inlined into, and the line there.
    pub fn owner(&self) -> Option<(Machine, u32)> {
        let (owner, call) = self.function.inlined_into()?;
        Some((Machine::of(self.binary, &owner)?, call?.line))
    }

    /// A future that is awaited directly has been polled by the time that its owner is resumed.
    pub fn resumes_of_owner(&self) -> Vec<Edge> {
        let resumes = || {
            let (owner, line) = self.owner()?;
            let name = self.die.future_name()?;
            let awaits_this = |own: &Suspension| {
                own.line == line
                    && own.saved.iter().any(|field| {
                        field.name.as_deref() == Some(AWAITEE)
                            && field.ty.name.as_ref() == Some(&name)
                    })
            };
            Some(owner.resumes(&awaits_this))
        };
        resumes().unwrap_or_default()
    }

    /// The switches, with the straight code that leads to them.
    fn switch_steps(&self) -> HashSet<u64> {
        let only_before = |at: &u64| match self.flow.before(*at) {
            [only] if self.flow.after(*only).len() == 1 => Some(*only),
            _ => None,
        };
        let lead = |first: Option<&u64>| {
            std::iter::successors(first.copied(), only_before).take(MAX_STRAIGHT)
        };
        let steps = self.switches.iter().map(|switch| &switch.steps);
        steps.flat_map(|steps| lead(steps.first()).chain(steps.iter().copied())).collect()
    }

    /// The first instruction that all of `starts` run straight into.
    fn meeting(&self, starts: &[u64]) -> Option<u64> {
        let only_after = |at: &u64| match self.flow.after(*at) {
            [only] if !self.flow.is_call(*at) => Some(*only),
            _ => None,
        };
        let run = |start: u64| std::iter::successors(Some(start), only_after).take(MAX_STRAIGHT);
        run(*starts.first()?).find(|at| starts.iter().all(|own| run(*own).any(|own| own == *at)))
    }

    /// Where its owner has just made the future, the optimizer jumps past an inlined copy's switch.
    pub fn starts(&self) -> Vec<u64> {
        if !self.function.is_inlined {
            return self.switches.iter().map(|switch| switch.start).collect();
        }
        let (mut cuts, steps) = (self.cuts(), self.switch_steps());
        cuts.extend(self.resumes_of_owner());
        let is_body = |at| self.contains(at) && !steps.contains(&at);
        let reached: BTreeSet<u64> = self.reach(&[self.flow.code.entry], &cuts, &is_body);
        let goes_on = |at: &u64| is_body(*at) && !self.flow.after(*at).is_empty();
        let firsts: Vec<u64> = reached.into_iter().filter(goes_on).collect();
        self.meeting(&firsts).map_or(firsts, |only| vec![only])
    }
}

impl Binary {
    /// An inlined copy of an async function, once for each place where a call of it begins.
    pub(crate) fn first_polls(&'static self, copy: &Function) -> Option<Vec<Function>> {
        let machine = Machine::of(self, copy).filter(|own| own.flow.is_complete)?;
        // Code that only a panic leads to can be described as a copy of its own.
        let runs = || {
            machine
                .flow
                .addresses()
                .any(|at| machine.contains(at) && !machine.flow.after(at).is_empty())
        };
        let starts = machine.starts();
        (!starts.is_empty() || !runs()).then_some(())?;
        Some(starts.iter().map(|at| Function { entry: FileAddress(*at), ..copy.clone() }).collect())
    }
}
