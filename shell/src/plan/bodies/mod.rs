//! Putting a plan together from the courses of a command's spots.

mod sites;

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Result, anyhow, bail};
use nsdb_commands::{Action, ExprKind, LocationKind, NamePattern, ProbeSpec, Subject, UnaryOp};
use nsdb_dwarf::FileAddress;
use nsdb_dwarf::arch::Register;
use nsdb_ebpf::plan::*;

use super::content::{Brief, Content};
use super::course::{Anchor, Course, Station};
use super::mounting::{Mounted, WordNeeds};
use super::user_courses::{self, Needs};
use super::{
    Blueprint, Label, Lowerer, Origin, Phase, ProgramGlobals, Report, Scope, SiteInfo, Spot,
    StackSource, snapshot,
};
use crate::settings::Settings;
use crate::target::Target;
use crate::value::{Limits, Shape};

/// Reads over all of a plan's spots; each costs about 30 instructions for the verifier to check.
const READ_BUDGET: usize = 8000;
const CAPTURE_LIMIT: u32 = 128 << 10;
/// Tail calls are followed this far, and only while a location has few spots.
const TAIL_CALLS: usize = 4;
const FEW_SPOTS: usize = 512;

/// What a front end can ask for beyond the command's own words.
#[derive(Clone, Default)]
pub struct Options {
    /// Whether a hit copies its stack even though it prints only some values.
    pub with_stack: bool,
    pub without_user_stack: bool,
    pub without_kernel_stack: bool,
    pub stacks_per_process: bool,
    /// Moves the expressions into a caller's frame; gives the scope there, and the test for that caller.
    pub rescope: Option<Rescope>,
}

pub type Rescope = Rc<dyn Fn(&Scope) -> (Scope, Expr)>;

pub struct Planner<'a> {
    spec: &'a ProbeSpec,
    options: &'a Options,
    target: &'a Target,
    settings: &'a Settings,
    labels: &'a mut Vec<Label>,
    bodies: HashMap<Body, usize>,
    sites: Vec<(Site, SiteInfo)>,
    key_kinds: Option<Vec<KeyKind>>,
    groups: u32,
    /// Why some expression has no value at some spot, whatever the hit.
    hopeless: Option<String>,
}

/// A body that has yet to be given its exact place.
struct Draft<'c> {
    anchor: &'c Anchor,
    body: Body,
    purpose: &'static str,
    words: WordNeeds,
    report: Option<(Content, &'c Station)>,
}

fn note_words<'a>(needs: &'a mut WordNeeds, at_entry: &'a mut WordNeeds) -> impl FnMut(Node) + 'a {
    |node| match node {
        Node::Expr(Expr::Word(word)) => drop(needs.required.insert(word.0)),
        Node::Expr(Expr::EntryWord(word)) => drop(at_entry.required.insert(word.0)),
        _ => {}
    }
}

impl<'c> Draft<'c> {
    fn new(anchor: &'c Anchor, role: Role, purpose: &'static str) -> Self {
        let call = anchor.call.clone().filter(|_| role != Role::Hit);
        Draft {
            anchor,
            body: Body { guard: anchor.guard.clone(), call, role, ..Body::default() },
            purpose,
            words: WordNeeds::default(),
            report: None,
        }
    }

    /// Notes the registers that the body and `shapes` read, here and at the call's entry.
    fn note_words<'s>(
        &mut self,
        shapes: impl Iterator<Item = &'s Shape>,
        at_entry: &mut WordNeeds,
    ) {
        let mut note = note_words(&mut self.words, at_entry);
        self.body.visit(&mut note);
        shapes.for_each(|shape| shape.visit(&mut note));
    }
}

fn fires_at_return(spec: &ProbeSpec) -> bool {
    spec.action
        .phrases()
        .into_iter()
        .chain(&spec.condition)
        .any(|phrase| Lowerer::needs_return(&phrase.expr))
}

/// Whether the location is a pattern, so that its functions are counted apart.
pub fn is_pattern(spec: &ProbeSpec) -> bool {
    let Subject::Code(location) = &spec.subject else { return false };
    match &location.kind {
        LocationKind::Function { name, .. } => !matches!(name, NamePattern::Exact(_)),
        LocationKind::Usdt { name, .. }
        | LocationKind::Kernel(name)
        | LocationKind::Tracepoint { name, .. }
        | LocationKind::Syscall(name) => name.contains(['*', '?']) || name.starts_with('/'),
        _ => false,
    }
}

impl<'a> Planner<'a> {
    /// `labels` are those of the probe's earlier plans, to which this one's are added.
    pub fn new(
        spec: &'a ProbeSpec,
        options: &'a Options,
        target: &'a Target,
        settings: &'a Settings,
        labels: &'a mut Vec<Label>,
    ) -> Self {
        Planner {
            spec,
            options,
            target,
            settings,
            labels,
            bodies: HashMap::new(),
            sites: Vec::new(),
            key_kinds: None,
            groups: 0,
            hopeless: None,
        }
    }

    /// A spot that cannot be probed is left out with a notice, unless that leaves none.
    pub fn plan(mut self, spots: &[Spot]) -> Result<Blueprint> {
        let globals = ProgramGlobals::new(self.target.modules());
        let (mut failures, mut planned, mut inlined) = (Vec::new(), 0, 0);
        for spot in spots {
            if crate::interrupt::is_requested() {
                bail!("interrupted");
            }
            match self
                .course(spot, &globals, spots.len())
                .and_then(|course| self.add(&course, spot, spots.len()).map(|()| course))
            {
                Ok(course) => {
                    (planned, inlined) =
                        (planned + 1, inlined + usize::from(course.origin.is_inlined))
                }
                Err(error) => failures.push(error),
            }
        }
        if planned == 0 {
            return Err(failures
                .into_iter()
                .next()
                .unwrap_or_else(|| anyhow!("there is nothing to probe")));
        }
        let mut notices: Vec<String> = self.hopeless.take().into_iter().collect();
        if let Some(first) = failures.first() {
            notices.push(format!(
                "{} of {} places are not probed, and their hits are not counted: {first:#}",
                failures.len(),
                spots.len()
            ));
        }
        if inlined > 0
            && matches!(self.spec.action, Action::Trace { .. })
            && spots.iter().any(|spot| matches!(spot, Spot::Function(..)))
        {
            notices.push(format!("An inlined copy has no return, so only the entry is reported for {inlined} of these."));
        }
        let is_unmarked = |spot: &&Spot| matches!(spot, Spot::Function(module, function) if module.binary().has_unmarked_entry(function));
        let unmarked = spots.iter().take(FEW_SPOTS).filter(is_unmarked).count();
        if unmarked > 0 {
            notices.push(format!("The compiler left a way into {unmarked} of the inlined copies that it did not record; calls that take it are not seen."));
        }
        Ok(self.finish(planned, inlined, notices))
    }

    fn finish(self, spots: usize, inlined: usize, notices: Vec<String>) -> Blueprint {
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
        let mut bodies: Vec<(Body, usize)> = self.bodies.into_iter().collect();
        bodies.sort_by_key(|(_, number)| *number);
        let (sites, infos) = self.sites.into_iter().unzip();
        let unwinds = self.spec.action == Action::Stack && !self.options.without_user_stack;
        let mut modules = self.target.modules();
        modules.extend(self.target.registry.vdso(&self.target.files).filter(|_| unwinds));
        let plan = Plan {
            sites,
            bodies: bodies.into_iter().map(|(body, _)| body).collect(),
            sink,
            once: matches!(self.spec.action, Action::Break { once: true, .. }),
            capture_limit: CAPTURE_LIMIT.max(2 * self.settings.string_size)
                + self.settings.stack_size,
            unwind_table: unwinds.then(|| snapshot::unwind_table(&modules)),
        };
        Blueprint { plan, sites: infos, spots, inlined, notices }
    }

    fn takes_snapshot(&self) -> bool {
        matches!(&self.spec.action, Action::Break { print, .. } if print.is_empty())
    }

    fn copies_stack(&self) -> bool {
        self.takes_snapshot() || self.options.with_stack || self.spec.action == Action::Watch
    }

    fn brief(&self, spot: &Spot, spots: usize) -> Brief<'a> {
        let limits = self.settings.limits();
        Brief {
            action: &self.spec.action,
            condition: self.spec.condition.as_ref(),
            limits: Limits { reads: limits.reads.min(READ_BUDGET / spots), ..limits },
            shows_locals: self.takes_snapshot(),
            shows_numbered_arguments: matches!(spot, Spot::Usdt(..))
                || matches!(spot, Spot::Kernel(spot) if !spot.has_names()),
        }
    }

    fn course(&self, spot: &Spot, globals: &ProgramGlobals, spots: usize) -> Result<Course> {
        let phrases: Vec<_> =
            self.spec.action.phrases().into_iter().chain(&self.spec.condition).collect();
        let returns = fires_at_return(self.spec)
            || (matches!(self.spec.action, Action::Trace { .. }) && spot.has_returns());
        if returns && !spot.has_returns() {
            match spot {
                Spot::Function(_, function) => bail!(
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
                ExprKind::Dollar(name) => {
                    !returns
                        && (Register::named(name).is_some()
                            || ["pc", "sp", "fp"].contains(&name.as_str()))
                }
                ExprKind::Unary(op, _) => *op == UnaryOp::AddressOf,
                _ => false,
            };
            let shows_arguments = self.brief(spot, spots).shows_variables();
            let lacks_arguments = shows_arguments && scope.locals.iter().any(is_lacking);
            !lacks_arguments && !phrases.iter().any(|phrase| phrase.expr.any(&needs_body))
        };
        let needs = Needs {
            globals,
            variables: !self.spec.action.is_aggregate() || !phrases.is_empty(),
            snapshot: self.takes_snapshot() || self.options.rescope.is_some(),
            returns,
            fast_returns: self.settings.fast_returns,
            tail_calls: if spots <= FEW_SPOTS { TAIL_CALLS } else { 0 },
            is_served_by: &is_served_by,
        };
        let mut course = match spot {
            Spot::Function(module, function) => {
                user_courses::at_function(module, function, &needs)?
            }
            Spot::Code(module, position) => user_courses::at_position(module, position, &needs),
            Spot::Usdt(module, probe) => user_courses::at_usdt(module, probe, &needs),
            Spot::Kernel(spot) => spot.course(returns),
            Spot::Data(watched) => watched.course(),
        };
        let own_filter = Expr::from(Builtin::Pid).differs(u64::from(std::process::id()));
        let filter = match spot {
            _ if self.target.is_system_wide => Some(own_filter),
            Spot::Kernel(_) => Some(Builtin::IsTarget.into()),
            _ => None,
        };
        let guard = &mut course.start.anchor.guard;
        *guard = guard.take().into_iter().chain(filter).reduce(Expr::and);
        Ok(course)
    }

    fn add(&mut self, course: &Course, spot: &Spot, spots: usize) -> Result<()> {
        let (brief, start) = (self.brief(spot, spots), &course.start);
        let mut at_entry = WordNeeds::default();
        let is_call = fires_at_return(self.spec)
            || (matches!(self.spec.action, Action::Trace { .. }) && spot.has_returns());
        let mut drafts = if is_call {
            self.call_drafts(course, &brief, &mut at_entry)?
        } else {
            vec![self.hit_draft(course, spot, &brief, &mut at_entry)?]
        };
        drafts.extend(course.relays.iter().map(|(anchor, role)| {
            Draft::new(
                anchor,
                role.clone(),
                if *role == Role::Handover { "jump" } else { "tail call" },
            )
        }));
        if course.relays.iter().any(|(_, role)| *role == Role::Handover) {
            (drafts[0].body.skips_handovers, drafts[0].body.call) =
                (true, start.anchor.call.clone());
        }
        for draft in &mut drafts {
            draft.note_words([].into_iter(), &mut at_entry);
        }
        if is_call {
            drafts[0].words.required.append(&mut at_entry.required);
        }

        let taken: Vec<FileAddress> =
            drafts.iter().filter_map(|draft| draft.anchor.mount.address()).collect();
        // A uretprobe has to be at the very entry, so a probe moved off it would be a second trap.
        let for_speed = self.settings.move_probes && !(is_call && self.settings.fast_returns);
        let mut mounts = drafts
            .iter()
            .map(|draft| {
                draft.anchor.mount.settle(&draft.words, for_speed, &|at| !taken.contains(&at))
            })
            .collect::<Result<Vec<Mounted>>>()?;
        if let Some((entry, (_, hit))) =
            course.entry.as_ref().filter(|_| !at_entry.required.is_empty()).zip(mounts[0].addresses)
        {
            let mut draft = Draft::new(entry, Role::Remember, "entry values");
            draft.words = at_entry;
            draft.note_words([].into_iter(), &mut WordNeeds::default());
            let comes_first = |at: FileAddress| {
                at < hit || entry.mount.address().is_some_and(|entry| hit < entry)
            };
            if let Ok(mounted) = entry.mount.settle(&draft.words, for_speed, &comes_first) {
                mounts.push(mounted);
                drafts.push(draft);
            }
        }
        self.commit(course, drafts, mounts)
    }

    fn hit_draft<'c>(
        &mut self,
        course: &'c Course,
        spot: &Spot,
        brief: &Brief,
        at_entry: &mut WordNeeds,
    ) -> Result<Draft<'c>> {
        let start = &course.start;
        let (content, mut vars) = match &self.options.rescope {
            Some(rescope) => {
                let (scope, is_same_caller) = rescope(&start.scope);
                let (content, vars) = Brief { condition: None, ..*brief }.at_hit(&scope)?;
                let own =
                    Brief { action: &Action::Stack, ..*brief }.at_hit(&start.scope)?.0.condition;
                (
                    Content {
                        condition: own.into_iter().chain([is_same_caller]).reduce(Expr::and),
                        ..content
                    },
                    vars,
                )
            }
            None => brief.at_hit(&start.scope)?,
        };
        let role =
            if let Spot::Data(watched) = spot { Role::Change(watched.bits()) } else { Role::Hit };
        let mut draft = self.reporting(
            Draft::new(&start.anchor, role, "hit"),
            content,
            start,
            &mut vars,
            at_entry,
        );
        if !at_entry.required.is_empty() && draft.body.role == Role::Hit {
            draft.body.call =
                start.anchor.call.clone().filter(|call| !matches!(call.frame, Expr::Fail(_)));
            draft.body.role = if draft.body.call.is_some() { Role::Recall } else { Role::Hit };
        }
        Ok(draft)
    }

    fn call_drafts<'c>(
        &mut self,
        course: &'c Course,
        brief: &Brief,
        at_entry: &mut WordNeeds,
    ) -> Result<Vec<Draft<'c>>> {
        let start = &course.start;
        let mut entry_lowerer = Lowerer::new(&start.scope);
        let entry = brief.at_entry(&mut entry_lowerer, &start.scope)?;
        let mut drafts = Vec::new();
        let mut lowered: Vec<(&Rc<Scope>, Content, Vars)> = Vec::new();
        for exit in &course.exits {
            if !lowered.iter().any(|(scope, ..)| Rc::ptr_eq(scope, &exit.scope)) {
                let mut lowerer = Lowerer::at_return(&exit.scope, entry_lowerer);
                lowered.push((
                    &exit.scope,
                    brief.at_return(&mut lowerer, &exit.scope, &start.scope, &entry)?,
                    lowerer.vars.clone(),
                ));
                entry_lowerer = lowerer.into_entry().unwrap_or_else(|| Lowerer::new(&start.scope));
            }
            if let Some((_, content, vars)) =
                lowered.iter().find(|(scope, ..)| Rc::ptr_eq(scope, &exit.scope))
            {
                drafts.push(self.reporting(
                    Draft::new(&exit.anchor, Role::Return, "return"),
                    content.clone(),
                    exit,
                    &mut vars.clone(),
                    at_entry,
                ));
            }
        }
        let mut draft = Draft::new(
            &start.anchor,
            Role::Enter { saved: entry_lowerer.take_saved(), then: None },
            "entry",
        );
        self.note_if_hopeless(&entry, course);
        draft.body.condition = entry.condition.clone();
        let return_address = course.return_address.iter().map(|at| {
            Stmt::Try(vec![Stmt::Capture { address: at.clone(), length: 8.into(), limit: 8 }])
        });
        draft.body.statements = return_address.chain(entry.captures(Phase::Entry)).collect();
        draft.note_words(entry.shapes(Phase::Entry), at_entry);
        drafts.insert(0, draft);
        Ok(drafts)
    }

    fn note_if_hopeless(&mut self, content: &Content, course: &Course) {
        let keys = content
            .keys
            .iter()
            .filter_map(|(key, _)| if let Key::Integer(value) = key { Some(value) } else { None });
        let mut exprs = content
            .condition
            .iter()
            .chain(keys)
            .chain(content.measure.iter().map(|measure| &measure.value));
        if let Some(Expr::Fail(why)) = exprs.find(|expr| matches!(expr, Expr::Fail(_))) {
            let place = course
                .origin
                .source
                .as_ref()
                .map_or(course.origin.function.to_string(), ToString::to_string);
            self.hopeless.get_or_insert(format!("At {place} a value that this needs is unavailable ({why}); such hits will be counted as lost."));
        }
    }

    fn reporting<'c>(
        &self,
        mut draft: Draft<'c>,
        content: Content,
        station: &'c Station,
        vars: &mut Vars,
        at_entry: &mut WordNeeds,
    ) -> Draft<'c> {
        let body = &mut draft.body;
        (body.condition, body.measure) = (content.condition.clone(), content.measure.clone());
        body.keys = content.keys.iter().map(|(key, _)| key.clone()).collect();
        if self.copies_stack() {
            body.statements = station.stack.capture(self.settings.stack_size, vars);
            draft.words.wants_all = true;
        }
        body.statements.extend(content.captures(Phase::Report));
        if self.spec.action == Action::Stack {
            body.keys.push(Key::Integer(Builtin::Pid.into()));
            body.keys
                .extend(self.options.stacks_per_process.then_some(Key::Text(Text::ThreadName)));
            body.keys.extend((!self.options.without_user_stack).then(|| station.stack.user_key()));
            body.keys.extend(
                (matches!(station.stack, StackSource::Kernel)
                    && !self.options.without_kernel_stack)
                    .then_some(Key::KernelStack),
            );
        }
        draft.note_words(content.shapes(Phase::Report), at_entry);
        draft.report = Some((content, station));
        draft
    }
}

fn is_unfinished(scope: &Scope) -> bool {
    scope.special("latency").is_some_and(|latency| latency.place.failure().is_some())
}
