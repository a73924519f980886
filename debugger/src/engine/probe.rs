//! One probe: its definition, and the programs that carry it out.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use nsdb_commands::{Action, Diagnostic, ExprKind, ProbeSpec, Subject};
use nsdb_ebpf::plan::Sink;
use nsdb_ebpf::{Activity, Attachment, Interpreter, LoadedPlan, ProbeMaps};

use super::LiveMachine;
use super::attached_plan::AttachedPlan;
use super::context::{BpfContext, RecordSource};
use super::stats::ProbeStats;
use super::switch::Switch;
use crate::model::{ProbeOptions, Settings};
use crate::plan::{
    self, MOST_CUTS, PlannedProbe, Planner, Rescope, Resolution, ResolvedLocation, RowLabel,
    Watched,
};
use crate::target::{Module, Target};

pub struct Probe {
    /// Zero for the short-lived probe that fetches what a hit did not capture.
    pub id: u64,
    pub spec: Rc<ProbeSpec>,
    pub options: ProbeOptions,
    /// As they were when the probe was set.
    pub settings: Settings,
    pub stage: Stage,
    /// What a watchpoint observes, once its address is known.
    pub watched: Option<Rc<Watched>>,
    /// Keeps the probe to the locations in this function.
    pub only_in: Option<Arc<str>>,
    /// Moves its expressions into a caller's frame.
    pub rescope: Option<Rescope>,
    pub(super) maps: Option<Arc<ProbeMaps>>,
    pub(super) parts: Vec<AttachedPlan>,
    pub(super) labels: Vec<RowLabel>,
    pub(super) stats: ProbeStats,
    pub(super) switch: Arc<Switch>,
    generation: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Enabled,
    Disabled,
}

impl Probe {
    pub fn new(id: u64, spec: ProbeSpec, options: ProbeOptions, settings: &Settings) -> Probe {
        Probe {
            id,
            spec: spec.into(),
            options,
            settings: settings.clone(),
            stage: Stage::Enabled,
            watched: None,
            only_in: None,
            rescope: None,
            maps: None,
            parts: Vec::new(),
            labels: Vec::new(),
            stats: ProbeStats::default(),
            switch: Arc::default(),
            generation: 0,
        }
    }

    pub fn plans(&self) -> impl Iterator<Item = &PlannedProbe> {
        self.parts.iter().map(|part| &*part.planned)
    }

    pub(super) fn activity(&self) -> Activity {
        self.stats
            .corrected(self.maps.as_ref().and_then(|maps| maps.activity().ok()).unwrap_or_default())
    }

    pub fn calls_in_progress(&self) -> u64 {
        self.stats.calls_in_progress(&self.activity().counts)
    }

    fn forget_calls(&mut self) {
        self.stats.forget_calls(&self.activity().counts);
    }

    /// Their returns will not be seen, which is not to say that they never return.
    fn abandon_calls(&mut self, bpf: &BpfContext) {
        if matches!(self.spec.action, Action::Trace { .. }) && self.calls_in_progress() > 0 {
            bpf.kernel.iter().for_each(|kernel| drop(kernel.forget_nesting()));
        }
        self.forget_calls();
    }

    pub fn set_hit_rate(&mut self, rate: Option<u32>) -> Result<()> {
        self.settings.hit_rate = rate;
        Ok(self.maps.iter().try_for_each(|maps| maps.set_hit_rate(rate))?)
    }

    /// Whether some of its sites could not be set, and may be worth another try.
    pub fn is_blocked(&self) -> bool {
        self.parts.iter().any(AttachedPlan::is_blocked) && !self.switch.is_lifted()
    }

    /// Whether it can be set only once the dynamic linker has finished.
    pub fn awaits_relocation(&self) -> bool {
        self.stage == Stage::Enabled && self.parts.iter().any(AttachedPlan::awaits_relocation)
    }

    pub fn is_pending(&self) -> bool {
        self.parts.is_empty()
    }

    fn locations(
        &self,
        target: &Target,
        among: Option<&[Rc<Module>]>,
        notices: &mut Vec<String>,
    ) -> Result<Resolution> {
        let Subject::Code(location) = &self.spec.subject else {
            return Ok(match self.watched.clone().filter(|_| among.is_none()) {
                Some(watched) => Resolution::Found(vec![ResolvedLocation::Data(watched)]),
                None => Resolution::Missing {
                    why: "the program is not running yet".into(),
                    awaits_module: true,
                },
            });
        };
        let phrases: Vec<_> =
            self.spec.action.phrases().into_iter().chain(&self.spec.condition).collect();
        let is_named = |kind: &ExprKind, name: &str| {
            matches!(kind, ExprKind::Name(own) if own == name)
                || matches!(kind, ExprKind::Member(_, own) if own.text == name)
        };
        let mentions =
            |name: &str| phrases.iter().any(|phrase| phrase.expr.any(&|kind| is_named(kind, name)));
        let mut resolved = plan::resolve(location, target, among, &mentions, notices)?;
        if let (Resolution::Found(locations), Some(name)) = (&mut resolved, &self.only_in) {
            locations.retain(
                |location| !matches!(location, ResolvedLocation::Function(_, function) if function.name != *name),
            );
        }
        Ok(resolved)
    }

    /// Plans and attaches the locations for a generation, whose programs do not run until its gate
    /// opens. A probe that is too large for the kernel captures less.
    fn build(
        &mut self,
        locations: &[ResolvedLocation],
        generation: u32,
        bpf: &mut BpfContext,
        target: &Target,
    ) -> Result<AttachedPlan> {
        let is_too_large = |error: &anyhow::Error| {
            error.downcast_ref().is_some_and(nsdb_ebpf::Error::is_too_large)
        };
        for cuts in (0..MOST_CUTS).filter(|_| !self.spec.action.is_aggregate()).collect::<Vec<_>>()
        {
            match self.build_within(locations, (generation, cuts), bpf, target) {
                Err(error) if is_too_large(&error) => {}
                outcome => return outcome,
            }
        }
        let cuts = if self.spec.action.is_aggregate() { 0 } else { MOST_CUTS };
        self.build_within(locations, (generation, cuts), bpf, target)
    }

    fn build_within(
        &mut self,
        locations: &[ResolvedLocation],
        (generation, cuts): (u32, u32),
        bpf: &mut BpfContext,
        target: &Target,
    ) -> Result<AttachedPlan> {
        let planned = Rc::new(
            Planner::new(
                &self.spec,
                &self.options,
                self.rescope.as_ref(),
                target,
                &self.settings,
                &mut self.labels,
            )
            .with_cuts(cuts)
            .plan(locations)?,
        );
        let kernel = bpf.kernel()?;
        let layout =
            if let Sink::Aggregate(layout) = &planned.plan.sink { Some(layout) } else { None };
        let maps = match &self.maps {
            Some(maps) if maps.layout() == layout => maps.clone(),
            Some(_) => bail!("its keys have other types here; delete the probe and set it again"),
            None => self.maps.insert(Arc::new(ProbeMaps::new(layout)?)).clone(),
        };
        let tag = bpf.register(RecordSource::Probe(self.id, self.spec.clone(), planned.clone()));
        let mut loaded = LoadedPlan::new(&kernel, &maps, &planned.plan, tag, generation)?;
        loaded.load_uprobes()?;
        maps.set_hit_rate(self.settings.hit_rate)?;
        let mut part = AttachedPlan::new(planned, loaded, target);
        bpf.switchboard.connect(&self.switch, &maps, &part.links, self.id != 0);
        bpf.guard.add_breakpoints(part.hooks());
        if self.stage == Stage::Enabled {
            part.attach(target, false)?;
        }
        Ok(part)
    }

    /// Lets the programs run, unless the probe is lifted other than since the time `ended`.
    fn enable_generation(&self, target: &Target, ended: Option<Instant>) -> Result<()> {
        let Some(maps) = self.maps.as_ref().filter(|_| self.stage == Stage::Enabled) else {
            return Ok(());
        };
        let read = |watched: &Rc<Watched>| {
            Interpreter::new(&LiveMachine::new(target, target.process()?)?)
                .evaluate(&watched.bits())
                .ok()
        };
        let watched = self.watched.as_ref().and_then(read).unwrap_or(0);
        let enable = || maps.enable_generation(self.generation, watched);
        Ok(self.switch.unless_lifted(ended, enable).unwrap_or(Ok(()))?)
    }

    /// Plans the probe afresh and puts it in place of what ran before, at one instant. On failure
    /// nothing has changed. Gives what the user should know of the new plan.
    pub fn arm(
        &mut self,
        bpf: &mut BpfContext,
        target: &Target,
        may_wait: bool,
    ) -> Result<Vec<String>> {
        let mut meanings = Vec::new();
        let (part, notices) = match self.locations(target, None, &mut meanings)? {
            Resolution::Found(locations) => {
                // Two generations of a watchpoint would need two debug registers.
                let is_watch = self.spec.action == Action::Watch && !self.parts.is_empty();
                if is_watch {
                    Planner::new(
                        &self.spec,
                        &self.options,
                        self.rescope.as_ref(),
                        target,
                        &self.settings,
                        &mut Vec::new(),
                    )
                    .plan(&locations)?;
                    self.withdraw(bpf);
                    bpf.settle();
                }
                let part = self.build(&locations, self.generation + 1, bpf, target)?;
                let notices = [meanings, part.planned.notices.clone()].concat();
                (Some(part), notices)
            }
            Resolution::Missing { why, awaits_module }
                if may_wait || (awaits_module && !target.is_system_wide) =>
            {
                (None, vec![why])
            }
            Resolution::Missing { why, .. } => match &self.spec.subject {
                Subject::Code(location) => return Err(Diagnostic::new(location.span, why).into()),
                Subject::Data(_) => bail!(why),
            },
        };
        self.generation += 1;
        self.enable_generation(target, None)?;
        self.retire(bpf, None);
        self.forget_calls();
        self.stats.earlier_kernel_misses = self.kernel_misses();
        if self.hits() > 0 {
            self.stats.earlier_approximations = self.planned_approximations();
        }
        self.parts = part.into_iter().collect();
        Ok(notices)
    }

    /// Adds the locations in modules that have just been loaded, and says how many there are.
    pub fn extend(
        &mut self,
        bpf: &mut BpfContext,
        target: &Target,
        modules: &[Rc<Module>],
    ) -> Result<usize> {
        let is_probed = |module: &Rc<Module>| {
            self.plans().flat_map(|plan| &plan.sites).any(|site| {
                site.origin.module.as_ref().is_some_and(|own| own.number == module.number)
            })
        };
        let fresh: Vec<Rc<Module>> =
            modules.iter().filter(|module| !is_probed(module)).cloned().collect();
        let locations = match self.locations(target, Some(&fresh), &mut Vec::new())? {
            Resolution::Found(locations) => locations,
            Resolution::Missing { .. } => Vec::new(),
        };
        // A stack can run through the new modules, so its table of unwinding rules has to grow.
        if self.spec.action == Action::Stack && !self.is_pending() {
            self.arm(bpf, target, true)?;
        } else if !locations.is_empty() {
            let part = self.build(&locations, self.generation, bpf, target)?;
            self.parts.push(part);
            if self.parts.len() == 1 {
                self.enable_generation(target, None)?;
            }
        }
        Ok(locations.len())
    }

    /// Sets the probe, as it is planned, in each of the target's processes that lacks it.
    /// With `is_held`, they have not yet run any of their own code.
    pub fn attach(&mut self, target: &Target, is_held: bool) -> Result<()> {
        let parts = self
            .parts
            .iter_mut()
            .filter(|_| self.stage == Stage::Enabled && self.spec.action != Action::Watch);
        parts
            .into_iter()
            .try_for_each(|part| part.attach(target, is_held))
            .with_context(|| format!("cannot set probe {}", self.id))
    }

    pub fn retire(&mut self, bpf: &mut BpfContext, only: Option<u32>) {
        let mut attachment = Attachment::default();
        self.parts.iter().for_each(|part| part.links.take(only, &mut attachment));
        bpf.retire(attachment);
    }

    /// Stops the probe at once, and starts taking it out of the target.
    pub fn withdraw(&mut self, bpf: &mut BpfContext) {
        self.maps.iter().for_each(|maps| drop(maps.enable_generation(0, 0)));
        self.abandon_calls(bpf);
        self.retire(bpf, None);
        self.switch.release();
    }

    /// Puts the probe back, if it was lifted and has rested for long enough.
    pub fn put_back(&mut self, bpf: &mut BpfContext, target: &Target) -> Result<()> {
        let is_spent = |probe: &Probe| {
            matches!(probe.spec.action, Action::Break { once: true, .. }) && probe.hits() > 0
        };
        let Some(lifted) = self.switch.due().filter(|_| !is_spent(self)) else { return Ok(()) };
        // It may have gained links meanwhile, as for a new library.
        self.retire(bpf, None);
        bpf.settle();
        self.abandon_calls(bpf);
        for part in &mut self.parts {
            part.loaded.forget_calls()?;
            part.attach(target, false)?;
        }
        self.enable_generation(target, Some(lifted))
    }

    pub(super) fn kernel_misses(&self) -> u64 {
        self.stats.earlier_kernel_misses
            + self.parts.iter().map(AttachedPlan::kernel_misses).sum::<u64>()
    }

    /// Starts an aggregate again from nothing.
    pub fn reset(&mut self, bpf: &mut BpfContext, target: &Target) -> Result<()> {
        let old = self.maps.take();
        match self.arm(bpf, target, true) {
            Ok(_) => {
                old.iter().for_each(|maps| drop(maps.enable_generation(0, 0)));
                self.stats = ProbeStats::after_reset(&self.stats);
                Ok(())
            }
            Err(error) => {
                self.maps = old;
                Err(error)
            }
        }
    }
}
