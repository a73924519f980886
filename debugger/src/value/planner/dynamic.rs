//! The read plans of values whose types are known only at run time.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use nsdb_ebpf::plan::Stmt;

use super::effort::{Effort, Guessing};
use super::{Context, MAX_CONTAINER_NESTING, ReadPlanner, omitted};
use crate::language::Unforeseen;
use crate::operand::Operand;
use crate::value::ReadPlan;
use crate::value::read_plan::{LatePlan, LatePlanner};

/// About how much code a guess is, in reads.
const GUESS_READS: usize = 18;
/// How many interfaces inside one another are opened.
const MAX_HELD: u32 = 6;

impl Context {
    /// Inside an interface. A pointer that it holds is followed, unless the interface is itself
    /// inside another.
    fn held(&self, is_chained: bool) -> Context {
        Context {
            containers: self.containers.clamp(1, 2) - 1,
            depth: u32::from(self.held == 0 || is_chained),
            held: self.held + 1,
            ..self.elsewhere()
        }
    }
}

impl ReadPlanner<'_> {
    pub(super) fn foreseen(&mut self, operand: &Operand, context: &Context) -> ReadPlan {
        let inside = Context { depth: u32::from(self.limits.depth > 0), ..context.held(false) };
        let value = self.read_plan(operand, inside).into();
        ReadPlan::Dynamic { type_name: operand.ty.to_string().into(), value }
    }

    pub(super) fn unforeseen(&mut self, held: Unforeseen, context: &Context) -> ReadPlan {
        if context.held >= MAX_HELD {
            return omitted();
        }
        let guesses = context.loops <= MAX_CONTAINER_NESTING
            && match self.effort.guessing {
                Guessing::Anywhere => true,
                Guessing::Near => context.is_near,
                Guessing::Nowhere => false,
            };
        self.reads += if guesses { GUESS_READS } else { 2 };
        let capture = match guesses {
            true => (held.guess)(self.limits.string_size + 1, &mut context.vars.clone()),
            false => vec![Stmt::when(held.data, Vec::new())],
        };
        let mut inside = Context { loops: 0, ..context.held(held.is_chained) };
        inside.depth = inside.depth.min(self.limits.depth);
        let (limits, subtypes, find) = (self.limits, self.subtypes.clone(), held.find);
        let plan = move |key| {
            let operand = find(key)?;
            // None of this becomes code, so only its number of nodes is limited.
            let effort = Effort { follows_text: true, ..Effort::LEAST };
            let limits = super::Limits { reads: usize::MAX, ..limits };
            let mut planner =
                ReadPlanner { limits, subtypes: &subtypes, effort, reads: 0, nodes: 0 };
            Some(Rc::new((
                operand.ty.to_string().into(),
                planner.read_plan(&operand, inside.clone()),
            )))
        };
        let known: RefCell<HashMap<u64, LatePlan>> = RefCell::default();
        let remembered = move |key| {
            let found = known.borrow().get(&key).cloned().unwrap_or_else(|| plan(key));
            // Garbage has no end of keys.
            known.borrow_mut().extend(found.is_some().then(|| (key, found.clone())));
            found
        };
        let otherwise = self.payload(*held.otherwise, context).into();
        ReadPlan::Late {
            key: held.key,
            capture,
            planner: LatePlanner(Rc::new(remembered)),
            otherwise,
        }
    }
}
