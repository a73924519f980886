//! Whether the times that a function's entries are passed are its calls in the source.

mod entries;
mod folding;
mod mentions;
mod missing_calls;
mod unrecorded;

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use crate::arch::Code;
use crate::flow_graph::FlowGraph;
use crate::functions::was_inlined;
use crate::info::Producer;
use crate::position::inlined_calls;
use crate::{Binary, Function, References, SourceLine, names};

/// Evidence that a function is entered more or less often than the source calls it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Miscount {
    /// It has an inlined copy, which was optimized together with its caller.
    Inlined,
    /// It was inlined or split, and that left no copy.
    Dissolved,
    /// It has the same code as another function. These are all the names of its entry.
    Folded(Vec<Arc<str>>),
    /// A call of itself has become a loop.
    TailRecursion,
    /// It has no side effects, and a call of it was merged, hoisted or dropped.
    MergedCalls,
    /// A function whose source calls it has neither a call of it nor a recorded copy.
    Unrecorded,
}

/// The number of a unit, and the path of one of its source files.
type UnitFile = (usize, Arc<str>);

/// Keeps what one command learns of a binary, for all the functions that it names.
pub struct CallAudit {
    binary: &'static Binary,
    graphs: RefCell<HashMap<u64, Rc<FlowGraph>>>,
    /// Where the functions of each unit begin.
    heads: RefCell<HashMap<usize, BTreeSet<SourceLine>>>,
    lines: RefCell<HashMap<UnitFile, Rc<missing_calls::LineAddresses>>>,
    references: OnceCell<References>,
    sources: mentions::Sources,
}

fn has_reinlined_part(function: &Function) -> bool {
    let calls = function.die.iter().flat_map(inlined_calls);
    calls.filter_map(Function::from_die).any(|call| call.is_reinlined_part())
}

impl CallAudit {
    pub fn new(binary: &'static Binary) -> CallAudit {
        CallAudit {
            binary,
            graphs: RefCell::default(),
            heads: RefCell::default(),
            lines: RefCell::default(),
            references: OnceCell::new(),
            sources: mentions::Sources::default(),
        }
    }

    pub fn references(&self) -> &References {
        self.references.get_or_init(|| References::of(self.binary))
    }

    fn graph(&self, code: &Code) -> Rc<FlowGraph> {
        let build = || {
            let pads = code.parts.iter().flat_map(|part| self.binary.landing_pads(part.start));
            Rc::new(FlowGraph::new(code, &pads.flatten().collect::<Vec<_>>()))
        };
        self.graphs.borrow_mut().entry(code.entry).or_insert_with(build).clone()
    }

    fn is_optimized(&self, function: &Function) -> bool {
        let is_known = |outer: &Function| outer.is_described() || outer.go.is_some();
        let outer = self.binary.function_at(function.entry).filter(is_known);
        outer.is_some_and(|outer| match outer.die.as_ref().map(|die| die.unit.producer) {
            Some(Producer::Gcc { optimized: true }) => true,
            _ => !self.binary.is_unoptimized(&outer),
        })
    }

    /// Whether GCC says that the function was inlined, and nothing else explains that: it says so
    /// too of one that it has cloned, or split and put together again.
    fn has_vanished_copies(&self, copies: &[&Function]) -> bool {
        let is_clone = |copy: &&Function| {
            let mut symbols = self.binary.symbol_table().starting_at(copy.entry);
            symbols.any(|symbol| names::without_clone_suffix(symbol.name) != symbol.name)
        };
        copies.iter().any(|copy| copy.die.as_ref().is_some_and(was_inlined))
            && !copies.iter().any(|copy| is_clone(copy) || has_reinlined_part(copy))
    }

    /// The evidence that the optimizer changed the calls of a function, given all of its copies.
    fn examine(&self, copies: &[&Function]) -> Option<Miscount> {
        let (inlined, whole): (Vec<&Function>, Vec<_>) =
            copies.iter().partition(|copy| copy.is_inlined);
        if inlined.iter().any(|copy| self.is_optimized(copy)) {
            Some(Miscount::Inlined)
        } else if self.binary.is_go() || !whole.iter().any(|copy| self.is_optimized(copy)) {
            None
        } else if self.has_vanished_copies(&whole) {
            Some(Miscount::Dissolved)
        } else if whole.iter().all(|copy| copy.is_async()) {
            // The source's calls are of the function that builds the future.
            None
        } else if whole.iter().any(|copy| self.loops_on_itself(copy).unwrap_or(false)) {
            Some(Miscount::TailRecursion)
        } else if self.has_merged_calls(&whole).unwrap_or(false) {
            Some(Miscount::MergedCalls)
        } else {
            self.has_unrecorded_copy(&whole).unwrap_or(false).then_some(Miscount::Unrecorded)
        }
    }

    /// The evidence against each function, which is given as all of its copies.
    pub fn miscounts(&self, functions: &[Vec<&Function>]) -> Vec<Vec<Miscount>> {
        let whole: Vec<&Function> =
            functions.iter().flatten().copied().filter(|copy| !copy.is_inlined).collect();
        let folded = folding::folded(self.binary, &whole);
        let against = |copies: &Vec<&Function>| {
            let whole = copies.iter().filter(|copy| !copy.is_inlined);
            let twins = whole.filter_map(|copy| folded.get(&copy.entry));
            let twins = twins.map(|names| Miscount::Folded(names.iter().cloned().collect()));
            self.examine(copies).into_iter().chain(twins).collect()
        };
        functions.iter().map(against).collect()
    }
}
