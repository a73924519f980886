//! A finished plan, with what is needed to read the records and rows that it makes.

use std::rc::Rc;
use std::sync::Arc;

use nsdb_dwarf::FileAddress;
use nsdb_ebpf::arch::Word;
use nsdb_ebpf::plan::Plan;

use super::{KeyStyle, Origin, Scope, StackSource};
use crate::model::Approximation;
use crate::target::Frames;
use crate::value::ReadPlan;

pub struct PlannedProbe {
    pub plan: Plan,
    /// One for each of the plan's sites.
    pub sites: Vec<SiteInfo>,
    /// How many locations are probed, and how many of those are inlined copies.
    pub locations: usize,
    pub inlined: usize,
    pub notices: Vec<String>,
    /// Why its sites may be passed more or less often than its locations are.
    pub approximations: Vec<Approximation>,
}

#[derive(Clone)]
pub struct SiteInfo {
    pub origin: Origin,
    /// What the site is there for, such as "entry" or "return".
    pub purpose: &'static str,
    /// The address that it stands for, and where it really is.
    pub addresses: Option<(FileAddress, FileAddress)>,
    pub is_emulated: bool,
    /// Absent at a site that reports nothing.
    pub report: Option<Rc<RecordLayout>>,
}

/// How to read the records of one site.
pub struct RecordLayout {
    pub items: Vec<Item>,
    /// Whether `items` are the variables in scope, rather than what was asked for.
    pub shows_variables: bool,
    pub is_return: bool,
    pub result: Option<ReadPlan>,
    /// Whether the call was left by a tail call, so that its duration is not known.
    pub is_unfinished: bool,
    pub goroutine: Option<ReadPlan>,
    pub scope: Rc<Scope>,
    pub entry_scope: Option<Rc<Scope>>,
    pub stack: StackSource,
    pub has_stack: bool,
    pub frames: Option<Rc<Frames>>,
    /// Whether the probe fires back in the caller, so that the stack lacks the function itself.
    pub has_returned: bool,
    /// Registers that had changed before the probe, where that was moved.
    pub lost_words: Vec<Word>,
    pub lost_entry_words: Vec<Word>,
}

#[derive(Clone)]
pub struct Item {
    pub label: Arc<str>,
    pub read_plan: ReadPlan,
    pub phase: Phase,
    pub is_argument: bool,
}

/// Which of a record's captures an item is read from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Entry,
    Report,
}

/// What an aggregate's rows with one label have in common.
#[derive(Clone)]
pub struct RowLabel {
    /// Equal for sites whose rows may be shared.
    pub identity: String,
    pub origin: Origin,
    pub keys: Vec<KeyStyle>,
    pub frames: Option<Rc<Frames>>,
    /// As in [`RecordLayout`].
    pub has_returned: bool,
}
