//! Putting a plan together from the layouts of a command's locations.

mod approximations;
mod drafts;
mod sites;

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Result, anyhow, bail};
use nsdb_commands::{Action, ExprKind, ProbeSpec, UnaryOp};
use nsdb_dwarf::FileAddress;

use nsdb_ebpf::plan::*;

use super::async_layouts::at_async_function;
use super::audits::Audits;
use super::call_exits::TailCallFollower;
use super::captures::{Captures, ProbeRequest};
use super::layout::{AttachPoint, AttachTarget, CaptureSite, ProbeLayout};
use super::site_choice::{ChosenSite, WordNeeds};
use super::user_layouts::{self, Needs};
use super::{
    Lowerer, Origin, Phase, PlannedProbe, ProgramGlobals, RecordLayout, ResolvedLocation, RowLabel,
    Scope, SiteInfo, StackSource, coroutines, is_pattern, stack,
};
use crate::arch;
use crate::model::{Approximation, Error, ProbeOptions, Settings};
use crate::target::{Module, Target, kernel};
use crate::value::{Limits, ReadPlan};

/// Reads over all of a plan's locations; each costs about 30 instructions for the verifier to check.
const READ_BUDGET: usize = 8000;
/// After this many halvings, the locals are left out too.
pub const MOST_CUTS: u32 = 7;
const CAPTURE_LIMIT: u32 = 128 << 10;
/// Tail calls are followed this far, and only while a location has few locations.
const TAIL_CALLS: usize = 4;
const FEW_LOCATIONS: usize = 512;
/// Above this many, too many handlers could gather on a function that they all end in, such as `free`.
const VERY_FEW_LOCATIONS: usize = 32;

/// Moves expressions into a caller's frame; gives the scope there, and the test for that caller.
pub type Rescope = Rc<dyn Fn(&Scope) -> (Scope, Expr)>;

pub struct Planner<'a> {
    spec: &'a ProbeSpec,
    options: &'a ProbeOptions,
    rescope: Option<&'a Rescope>,
    target: &'a Target,
    settings: &'a Settings,
    labels: &'a mut Vec<RowLabel>,
    handlers: HashMap<Handler, usize>,
    sites: Vec<(Site, SiteInfo)>,
    key_kinds: Option<Vec<KeyKind>>,
    groups: u32,
    /// Why some expression has no value at some location, whatever the hit.
    hopeless: Option<String>,
    /// How many times what a hit captures has been halved.
    cuts: u32,
    shadow_stack: nsdb_dwarf::arch::ShadowStack,
    modules: Vec<Rc<Module>>,
    audits: Audits,
    /// Present if returns are seen by uretprobes: what each entry does about their limit.
    uretprobe_check: Option<Stmt>,
}

/// A handler that has yet to be given its exact place.
struct Draft<'c> {
    point: &'c AttachPoint,
    handler: Handler,
    purpose: &'static str,
    words: WordNeeds,
    report: Option<(Captures, &'c CaptureSite)>,
}

fn note_words<'a>(needs: &'a mut WordNeeds, at_entry: &'a mut WordNeeds) -> impl FnMut(Node) + 'a {
    |node| match node {
        Node::Expr(Expr::Word(word)) => drop(needs.required.insert(word.0)),
        Node::Expr(Expr::EntryWord(word)) => drop(at_entry.required.insert(word.0)),
        _ => {}
    }
}

impl<'c> Draft<'c> {
    fn new(point: &'c AttachPoint, role: Role, purpose: &'static str) -> Self {
        let call = point.call.clone().filter(|_| role != Role::Hit);
        Draft {
            point,
            handler: Handler { guard: point.guard.clone(), call, role, ..Handler::default() },
            purpose,
            words: WordNeeds::default(),
            report: None,
        }
    }

    /// Notes the registers that the handler and `read plans` read, here and at the call's entry.
    fn note_words<'s>(
        &mut self,
        read_plans: impl Iterator<Item = &'s ReadPlan>,
        at_entry: &mut WordNeeds,
    ) {
        let mut note = note_words(&mut self.words, at_entry);
        self.handler.visit(&mut note);
        read_plans.for_each(|read_plan| read_plan.visit(&mut note));
    }
}

fn fires_at_return(spec: &ProbeSpec) -> bool {
    spec.action
        .phrases()
        .into_iter()
        .chain(&spec.condition)
        .any(|phrase| Lowerer::needs_return(&phrase.expr))
}

/// Without the kernel's types, a call that got no uretprobe would seem never to have returned.
fn uretprobe_check() -> Option<Stmt> {
    let types = kernel::types().ok()?;
    Some(Stmt::lose_call_without_uretprobe(
        types.member_offset("task_struct", &["utask"])?,
        types.member_offset("uprobe_task", &["depth"])?,
    ))
}

fn shadow_stack(target: &Target) -> nsdb_dwarf::arch::ShadowStack {
    let threads = target.processes.iter().filter_map(|process| process.live_thread());
    let status = |thread| std::fs::read(format!("/proc/{thread}/status")).ok();
    let statuses = threads.chain([std::process::id()]).filter_map(status);
    arch::shadow_stack(statuses.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
}

impl<'a> Planner<'a> {
    /// `labels` are those of the probe's earlier plans, to which this one's are added.
    pub fn new(
        spec: &'a ProbeSpec,
        options: &'a ProbeOptions,
        rescope: Option<&'a Rescope>,
        target: &'a Target,
        settings: &'a Settings,
        labels: &'a mut Vec<RowLabel>,
    ) -> Self {
        Planner {
            spec,
            options,
            rescope,
            target,
            settings,
            labels,
            handlers: HashMap::new(),
            sites: Vec::new(),
            key_kinds: None,
            groups: 0,
            hopeless: None,
            cuts: 0,
            shadow_stack: shadow_stack(target),
            modules: target.modules(),
            audits: Audits::default(),
            uretprobe_check: settings.fast_returns.then(uretprobe_check).flatten(),
        }
    }

    /// For a plan that was too large: halves what a hit captures, this many times.
    pub fn with_cuts(self, cuts: u32) -> Self {
        Planner { cuts, ..self }
    }

    /// A location that cannot be probed is left out with a notice, unless that leaves none.
    pub fn plan(mut self, locations: &[ResolvedLocation]) -> Result<PlannedProbe> {
        let globals = ProgramGlobals::new(self.target.modules());
        let (mut failures, mut planned, mut inlined) = (Vec::new(), 0, 0);
        let mut endless = 0;
        for location in locations {
            if self.target.monitor().is_cancelled() {
                bail!(Error::Cancelled);
            }
            match self
                .layout(location, &globals, locations.len())
                .and_then(|layout| self.add(&layout, location, locations.len()).map(|()| layout))
            {
                Ok(layout) => {
                    let is_function = matches!(location, ResolvedLocation::Function(..));
                    let is_async =
                        matches!(location, ResolvedLocation::Function(_, own) if own.is_async());
                    let may_lack_end = is_async || (is_function && layout.origin.is_inlined);
                    endless += usize::from(may_lack_end && !location.has_returns());
                    (planned, inlined) =
                        (planned + 1, inlined + usize::from(layout.origin.is_inlined))
                }
                Err(error) => failures.push((error, location)),
            }
        }
        if planned == 0 {
            return Err(failures
                .into_iter()
                .next()
                .map_or_else(|| anyhow!("there is nothing to probe"), |(error, _)| error));
        }
        let mut notices: Vec<String> = self.hopeless.take().into_iter().collect();
        if self.cuts > 0 {
            let left_out = if self.cuts < MOST_CUTS {
                "less of each value"
            } else {
                "no locals, and little of each argument"
            };
            notices.push(format!("To fit in the kernel, this probe captures {left_out}; `print` fetches the rest from the next hit."));
        }
        if let Some((first, _)) = failures.first() {
            notices.push(format!(
                "{} of {} places are not probed, and their hits are not counted: {first:#}",
                failures.len(),
                locations.len()
            ));
        }
        let is_trace = matches!(self.spec.action, Action::Trace { .. });
        if is_trace && endless > 0 {
            notices.push(format!("An inlined copy has no return, so only the entry is reported for {endless} of these."));
        }
        if is_trace || fires_at_return(self.spec) {
            notices.extend(coroutines::limits_of_ends(locations, self.spec.action.is_aggregate()));
        }
        let is_unmarked = |location: &&ResolvedLocation| matches!(location, ResolvedLocation::Function(module, function) if module.binary().has_unmarked_entry(function));
        let unmarked = locations.iter().take(FEW_LOCATIONS).filter(is_unmarked).count();
        if unmarked > 0 {
            notices.push(format!("The compiler left a way into {unmarked} of the inlined copies that it did not record; calls that take it are not seen."));
        }
        let miscounts = self.miscounts(locations);
        notices.extend(miscounts.iter().map(|own| format!("Hits are approximate for {own}.")));
        let unprobed = failures.iter().map(|(_, location)| approximations::of_unprobed(location));
        let approximations = Approximation::merged(miscounts.into_iter().chain(unprobed));
        Ok(PlannedProbe { approximations, ..self.finish(planned, inlined, notices) })
    }

    fn finish(self, locations: usize, inlined: usize, notices: Vec<String>) -> PlannedProbe {
        let buckets = match self.spec.action {
            Action::Hist { step, .. } => {
                Some(step.map_or(Buckets::PowersOfTwo, |step| Buckets::Linear { step }))
            }
            _ => None,
        };
        let sink = match self.key_kinds {
            Some(keys) => Sink::Aggregate(AggregateLayout { keys, buckets }),
            None => Sink::Events { nesting: matches!(self.spec.action, Action::Trace { .. }) },
        };
        let mut handlers: Vec<(Handler, usize)> = self.handlers.into_iter().collect();
        handlers.sort_by_key(|(_, number)| *number);
        let (sites, infos) = self.sites.into_iter().unzip();
        let unwinds = self.spec.action == Action::Stack && !self.options.without_user_stack;
        let mut modules = self.target.modules();
        modules.extend(self.target.registry.vdso(&self.target.files).filter(|_| unwinds));
        let plan = Plan {
            sites,
            bodies: handlers.into_iter().map(|(handler, _)| handler).collect(),
            sink,
            once: matches!(self.spec.action, Action::Break { once: true, .. }),
            capture_limit: CAPTURE_LIMIT.max(2 * self.settings.string_size)
                + self.settings.stack_size,
            unwind_table: unwinds.then(|| stack::unwind_table(&modules)),
        };
        PlannedProbe { plan, sites: infos, locations, inlined, notices, approximations: Vec::new() }
    }

    fn takes_snapshot(&self) -> bool {
        matches!(&self.spec.action, Action::Break { print, .. } if print.is_empty())
    }

    fn copies_stack(&self) -> bool {
        self.takes_snapshot() || self.options.with_stack || self.spec.action == Action::Watch
    }

    fn request(&self, location: &ResolvedLocation, locations: usize) -> ProbeRequest<'a> {
        let limits = Limits::of(self.settings);
        ProbeRequest {
            action: &self.spec.action,
            condition: self.spec.condition.as_ref(),
            limits: Limits {
                reads: limits.reads.min(READ_BUDGET / locations) >> self.cuts,
                ..limits
            },
            dialect: self.settings.language,
            shows_locals: self.takes_snapshot() && self.cuts < MOST_CUTS,
            shows_numbered_arguments: matches!(location, ResolvedLocation::Usdt(..))
                || matches!(location, ResolvedLocation::Kernel(location) if !location.has_names()),
        }
    }

    fn layout(
        &self,
        location: &ResolvedLocation,
        globals: &ProgramGlobals,
        locations: usize,
    ) -> Result<ProbeLayout> {
        let phrases: Vec<_> =
            self.spec.action.phrases().into_iter().chain(&self.spec.condition).collect();
        let returns = fires_at_return(self.spec)
            || (matches!(self.spec.action, Action::Trace { .. }) && location.has_returns());
        if returns && !location.has_returns() {
            match location {
                ResolvedLocation::Function(_, function) if function.is_async() => bail!(
                    "the optimizer has left no sign of where {} completes, so it has no `$retval` or `$latency` here",
                    function.name
                ),
                ResolvedLocation::Function(_, function) => bail!(
                    "{} is inlined here, so it has no return; `$retval` and `$latency` need a real call",
                    function.name
                ),
                _ => bail!("`$retval` and `$latency` need a function as the location"),
            }
        }
        let is_served_by = |scope: &Scope| {
            let is_lacking = |local: &super::Local| {
                local.role == nsdb_dwarf::Role::Parameter && local.operand.place.has_failure()
            };
            let needs_body = |kind: &ExprKind| match kind {
                ExprKind::Name(name) => scope.meaning(name).is_some_and(is_lacking),
                ExprKind::Dollar(name) => !returns && arch::register_named(name).is_some(),
                ExprKind::Unary(op, _) => *op == UnaryOp::AddressOf,
                _ => false,
            };
            let shows_arguments = self.request(location, locations).shows_variables();
            let lacks_arguments = shows_arguments && scope.locals.iter().any(is_lacking);
            !lacks_arguments && !phrases.iter().any(|phrase| phrase.expr.any(&needs_body))
        };
        let needs = Needs {
            globals,
            variables: !self.spec.action.is_aggregate() || !phrases.is_empty(),
            snapshot: self.takes_snapshot() || self.rescope.is_some(),
            returns,
            fast_returns: self.uretprobe_check.is_some(),
            tail_calls: if locations <= FEW_LOCATIONS { TAIL_CALLS } else { 0 },
            follower: TailCallFollower {
                modules: &self.modules,
                audits: &self.audits,
                watches_callees: locations <= VERY_FEW_LOCATIONS,
            },
            is_served_by: &is_served_by,
        };
        let mut layout = match location {
            ResolvedLocation::Function(module, function)
                if let Some(call) = module.binary().async_call(function) =>
            {
                at_async_function(module, function, call, &needs, self.spec.action.is_aggregate())?
            }
            ResolvedLocation::Function(module, function) => {
                user_layouts::at_function(module, function, &needs)?
            }
            ResolvedLocation::Code(module, position) => {
                user_layouts::at_position(module, position, &needs)
            }
            ResolvedLocation::Usdt(module, probe) => user_layouts::at_usdt(module, probe, &needs),
            ResolvedLocation::Kernel(location) => location.layout(returns),
            ResolvedLocation::Data(watched) => watched.layout(),
        };
        let own_filter = Expr::from(Builtin::Pid).differs(u64::from(std::process::id()));
        let filter = match location {
            _ if self.target.is_system_wide => Some(own_filter),
            ResolvedLocation::Kernel(_) => Some(Builtin::IsTarget.into()),
            _ => None,
        };
        let guard = &mut layout.start.point.guard;
        *guard = guard.take().into_iter().chain(filter).reduce(Expr::and);
        Ok(layout)
    }

    fn add(
        &mut self,
        layout: &ProbeLayout,
        location: &ResolvedLocation,
        locations: usize,
    ) -> Result<()> {
        let (request, start) = (self.request(location, locations), &layout.start);
        let mut at_entry = WordNeeds::default();
        let is_call = fires_at_return(self.spec)
            || (matches!(self.spec.action, Action::Trace { .. }) && location.has_returns());
        let mut drafts = if is_call {
            self.call_drafts(layout, &request, &mut at_entry)?
        } else {
            vec![self.hit_draft(layout, location, &request, &mut at_entry)?]
        };
        drafts.extend(layout.tail_calls.iter().map(|(point, role)| {
            Draft::new(
                point,
                role.clone(),
                match location {
                    ResolvedLocation::Function(_, own) if own.is_async() => "drop",
                    _ if *role == Role::TailCallOut => "jump",
                    _ => "tail call",
                },
            )
        }));
        if layout.tail_calls.iter().any(|(_, role)| *role == Role::TailCallOut) {
            (drafts[0].handler.skips_handovers, drafts[0].handler.call) =
                (true, start.point.call.clone());
        }
        for draft in &mut drafts {
            draft.note_words([].into_iter(), &mut at_entry);
        }
        if is_call {
            drafts[0].words.required.append(&mut at_entry.required);
        }

        let taken: Vec<FileAddress> =
            drafts.iter().filter_map(|draft| draft.point.target.address()).collect();
        // A uretprobe has to be at the very entry, so a probe moved off it would be a second trap.
        let for_speed = self.settings.move_probes && !(is_call && self.uretprobe_check.is_some());
        let mut chosen_sites = drafts
            .iter()
            .map(|draft| {
                draft.point.target.choose_site(
                    &draft.words,
                    (for_speed, self.shadow_stack),
                    &|at| !taken.contains(&at),
                )
            })
            .collect::<Result<Vec<ChosenSite>>>()?;
        if let Some((entry, (_, hit))) = layout
            .entry
            .as_ref()
            .filter(|_| !at_entry.required.is_empty())
            .zip(chosen_sites[0].addresses)
        {
            let mut draft = Draft::new(entry, Role::SaveEntryRegisters, "entry values");
            draft.words = at_entry;
            draft.note_words([].into_iter(), &mut WordNeeds::default());
            let comes_first = |at: FileAddress| {
                at < hit || entry.target.address().is_some_and(|entry| hit < entry)
            };
            if let Ok(chosen) =
                entry.target.choose_site(&draft.words, (for_speed, self.shadow_stack), &comes_first)
            {
                chosen_sites.push(chosen);
                drafts.push(draft);
            }
        }
        self.commit(layout, drafts, chosen_sites)
    }
}

fn is_unfinished(scope: &Scope) -> bool {
    scope.special("latency").is_some_and(|latency| latency.place.failure().is_some())
}
