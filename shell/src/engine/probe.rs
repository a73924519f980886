//! One probe: its definition, and the programs that carry it out.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use nsdb_commands::{Action, Diagnostic, ExprKind, ProbeSpec, Subject};
use nsdb_ebpf::plan::{Hook, Sink};
use nsdb_ebpf::{Armed, Attachment, Interpreter, Tally};

use super::accounting::Ledger;
use super::{Author, Link, LiveMachine};
use crate::output::progress_bar;
use crate::plan::{self, Blueprint, Label, Options, Planner, Resolved, Spot, Watched};
use crate::settings::Settings;
use crate::target::{Module, Process, Target};

pub struct Probe {
    /// Zero for the short-lived probe that fetches what a hit did not capture.
    pub id: u64,
    pub spec: Rc<ProbeSpec>,
    pub options: Options,
    /// As they were when the probe was set.
    pub settings: Settings,
    pub stage: Stage,
    /// What a watchpoint observes, once its address is known.
    pub watched: Option<Rc<Watched>>,
    /// Keeps the probe to the spots in this function.
    pub only_in: Option<Arc<str>>,
    pub(super) tally: Option<Arc<Tally>>,
    pub(super) parts: Vec<Part>,
    pub(super) labels: Vec<Label>,
    pub(super) ledger: Ledger,
    generation: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Enabled,
    Disabled,
}

/// One plan in the kernel. A probe gains another when a library with more of its spots is loaded.
pub(super) struct Part {
    pub blueprint: Rc<Blueprint>,
    pub armed: Armed,
    /// By pid; zero for hooks that belong to no process.
    attachments: Vec<(u32, Attachment)>,
}

impl Part {
    fn hooks(&self) -> impl Iterator<Item = &Hook> {
        self.blueprint.plan.sites.iter().map(|site| &site.hook)
    }

    fn attach_to(&mut self, process: Option<&Process>) -> Result<()> {
        if self.attachments.iter().all(|(pid, _)| *pid != 0) {
            self.attachments.push((0, self.armed.attach_kernel_hooks()?));
        }
        let thread =
            process.map(|process| process.live_thread().map(|thread| (process.pid, thread)));
        if thread == Some(None)
            || process
                .is_some_and(|process| self.attachments.iter().any(|(pid, _)| *pid == process.pid))
        {
            return Ok(());
        }
        if process.is_some_and(Process::has_seccomp)
            && self.hooks().any(|hook| matches!(hook, Hook::Uprobe { at_return: true, .. }))
        {
            bail!(
                "the target runs under seccomp, which can kill it for a uretprobe; `set fast-returns off`"
            );
        }
        let bar = progress_bar("Setting probes", self.blueprint.sites.len() as u64);
        let mut progress = |done: usize, _| {
            bar.set_position(done as u64);
            !crate::interrupt::is_requested()
        };
        let mut attachment = match self.armed.attach_uprobes(thread.flatten(), &mut progress) {
            Err(_) if process.is_some_and(Process::has_exited) => return Ok(()),
            attached => attached?,
        };
        if let Some(process) =
            process.filter(|_| self.hooks().any(|hook| matches!(hook, Hook::Watchpoint { .. })))
        {
            attachment.absorb(self.watch_threads(process)?);
        }
        self.attachments.push((process.map_or(u32::MAX, |process| process.pid), attachment));
        Ok(())
    }

    /// A thread may start another before it is watched itself, so the list is read until it holds no news.
    fn watch_threads(&mut self, process: &Process) -> Result<Attachment> {
        const ROUNDS: usize = 4;
        let (mut attachment, mut watched) = (Attachment::default(), BTreeSet::new());
        for round in 0..ROUNDS {
            let threads: Vec<u32> = process
                .threads()
                .iter()
                .map(|thread| thread.tid)
                .filter(|tid| watched.insert(*tid))
                .collect();
            for thread in threads {
                match self.armed.attach_watchpoints(thread) {
                    Ok(links) => attachment.absorb(links),
                    Err(error) if error.os_error() == Some(libc::ESRCH) => {}
                    // A late thread with no register free has inherited this watchpoint.
                    Err(error) if error.os_error() == Some(libc::ENOSPC) && round > 0 => {}
                    Err(error) if error.os_error() == Some(libc::ENOSPC) => {
                        bail!(
                            "all four of the processor's debug registers are in use; delete another watchpoint first"
                        )
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(attachment)
    }

    fn attach(&mut self, target: &Target) -> Result<()> {
        if target.is_system_wide {
            return self.attach_to(None);
        }
        target.processes.iter().try_for_each(|process| self.attach_to(Some(process)))
    }

    fn take_attachments(&mut self, only: Option<u32>, into: &mut Attachment) {
        self.attachments
            .extract_if(.., |(pid, _)| only.is_none_or(|only| only == *pid))
            .for_each(|(_, links)| into.absorb(links));
    }
}

impl Probe {
    pub fn new(id: u64, spec: ProbeSpec, options: Options, settings: &Settings) -> Probe {
        Probe {
            id,
            spec: spec.into(),
            options,
            settings: settings.clone(),
            stage: Stage::Enabled,
            watched: None,
            only_in: None,
            tally: None,
            parts: Vec::new(),
            labels: Vec::new(),
            ledger: Ledger::default(),
            generation: 0,
        }
    }

    pub fn blueprints(&self) -> impl Iterator<Item = &Blueprint> {
        self.parts.iter().map(|part| &*part.blueprint)
    }

    pub fn listings(&self) -> Vec<String> {
        self.parts.iter().flat_map(|part| part.armed.listing()).collect()
    }

    pub fn is_pending(&self) -> bool {
        self.parts.is_empty()
    }

    fn spots(&self, target: &Target, among: Option<&[Rc<Module>]>) -> Result<Resolved> {
        let Subject::Code(location) = &self.spec.subject else {
            return Ok(match self.watched.clone().filter(|_| among.is_none()) {
                Some(watched) => Resolved::Spots(vec![Spot::Data(watched)]),
                None => Resolved::Missing {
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
        let mut resolved = plan::resolve(location, target, among, &mentions)?;
        if let (Resolved::Spots(spots), Some(name)) = (&mut resolved, &self.only_in) {
            spots.retain(
                |spot| !matches!(spot, Spot::Function(_, function) if function.name != *name),
            );
        }
        Ok(resolved)
    }

    /// Plans and attaches the spots for a generation, whose programs do not run until its gate opens.
    fn build(
        &mut self,
        spots: &[Spot],
        generation: u32,
        link: &mut Link,
        target: &Target,
    ) -> Result<Part> {
        let blueprint = Rc::new(
            Planner::new(&self.spec, &self.options, target, &self.settings, &mut self.labels)
                .plan(spots)?,
        );
        let kernel = link.kernel()?;
        let layout =
            if let Sink::Aggregate(layout) = &blueprint.plan.sink { Some(layout) } else { None };
        let tally = match &self.tally {
            Some(tally) if tally.layout() == layout => tally.clone(),
            Some(_) => bail!("its keys have other types here; delete the probe and set it again"),
            None => self.tally.insert(Arc::new(Tally::new(layout)?)).clone(),
        };
        let tag = link.register(Author::Probe(self.id, self.spec.clone(), blueprint.clone()));
        let mut part = Part {
            armed: Armed::new(&kernel, &tally, &blueprint.plan, tag, generation)?,
            blueprint,
            attachments: Vec::new(),
        };
        if self.stage == Stage::Enabled {
            part.attach(target)?;
        }
        Ok(part)
    }

    pub(super) fn open_gate(&self, target: &Target) -> Result<()> {
        let Some(tally) = self.tally.as_ref().filter(|_| self.stage == Stage::Enabled) else {
            return Ok(());
        };
        let read = |watched: &Rc<Watched>| {
            Interpreter::new(&LiveMachine::new(target, target.process()?)?)
                .evaluate(&watched.bits())
                .ok()
        };
        Ok(tally.open_gate(self.generation, self.watched.as_ref().and_then(read).unwrap_or(0))?)
    }

    /// Plans the probe afresh and puts it in place of what ran before, at one instant. On failure
    /// nothing has changed. Gives what the user should know of the new plan.
    pub fn arm(&mut self, link: &mut Link, target: &Target, may_wait: bool) -> Result<Vec<String>> {
        let (part, notices) = match self.spots(target, None)? {
            Resolved::Spots(spots) => {
                // Two generations of a watchpoint would need two debug registers.
                let is_watch = self.spec.action == Action::Watch && !self.parts.is_empty();
                if is_watch {
                    Planner::new(
                        &self.spec,
                        &self.options,
                        target,
                        &self.settings,
                        &mut Vec::new(),
                    )
                    .plan(&spots)?;
                    self.withdraw(link);
                    link.settle();
                }
                let part = self.build(&spots, self.generation + 1, link, target)?;
                let notices = part.blueprint.notices.clone();
                (Some(part), notices)
            }
            Resolved::Missing { why, awaits_module }
                if may_wait || (awaits_module && !target.is_system_wide) =>
            {
                (None, vec![why])
            }
            Resolved::Missing { why, .. } => match &self.spec.subject {
                Subject::Code(location) => return Err(Diagnostic::new(location.span, why).into()),
                Subject::Data(_) => bail!(why),
            },
        };
        self.generation += 1;
        self.open_gate(target)?;
        self.retire(link, None);
        self.ledger.forget_calls(self.tally.as_deref());
        self.parts = part.into_iter().collect();
        Ok(notices)
    }

    /// Adds the spots in modules that have just been loaded, and says how many there are.
    pub fn extend(
        &mut self,
        link: &mut Link,
        target: &Target,
        modules: &[Rc<Module>],
    ) -> Result<usize> {
        let is_probed = |module: &Rc<Module>| {
            self.blueprints().flat_map(|plan| &plan.sites).any(|site| {
                site.origin.module.as_ref().is_some_and(|own| own.number == module.number)
            })
        };
        let fresh: Vec<Rc<Module>> =
            modules.iter().filter(|module| !is_probed(module)).cloned().collect();
        let spots = match self.spots(target, Some(&fresh))? {
            Resolved::Spots(spots) => spots,
            Resolved::Missing { .. } => Vec::new(),
        };
        // A stack can run through the new modules, so its table of unwinding rules has to grow.
        if self.spec.action == Action::Stack && !self.is_pending() {
            self.arm(link, target, true)?;
        } else if !spots.is_empty() {
            let part = self.build(&spots, self.generation, link, target)?;
            self.parts.push(part);
            if self.parts.len() == 1 {
                self.open_gate(target)?;
            }
        }
        Ok(spots.len())
    }

    /// Sets the probe, as it is planned, in each of the target's processes that lacks it.
    pub fn attach(&mut self, target: &Target) -> Result<()> {
        let parts = self
            .parts
            .iter_mut()
            .filter(|_| self.stage == Stage::Enabled && self.spec.action != Action::Watch);
        parts
            .into_iter()
            .try_for_each(|part| part.attach(target))
            .with_context(|| format!("cannot set probe {}", self.id))
    }

    pub fn retire(&mut self, link: &mut Link, only: Option<u32>) {
        let mut attachment = Attachment::default();
        self.parts.iter_mut().for_each(|part| part.take_attachments(only, &mut attachment));
        link.retire(attachment);
    }

    /// Stops the probe at once, and starts taking it out of the target.
    pub fn withdraw(&mut self, link: &mut Link) {
        self.tally.iter().for_each(|tally| drop(tally.open_gate(0, 0)));
        // Their returns will not be seen, which is not to say that they never return.
        if matches!(self.spec.action, Action::Trace { .. }) && self.calls_in_progress() > 0 {
            link.kernel.iter().for_each(|kernel| drop(kernel.forget_nesting()));
        }
        self.ledger.forget_calls(self.tally.as_deref());
        self.retire(link, None);
    }

    /// Starts an aggregate again from nothing.
    pub fn reset(&mut self, link: &mut Link, target: &Target) -> Result<()> {
        let old = self.tally.take();
        match self.arm(link, target, true) {
            Ok(_) => {
                old.iter().for_each(|tally| drop(tally.open_gate(0, 0)));
                self.ledger = Ledger::after_reset(&self.ledger);
                Ok(())
            }
            Err(error) => {
                self.tally = old;
                Err(error)
            }
        }
    }

    /// The command that sets this probe.
    pub fn command(&self) -> String {
        crate::output::spell_command(&self.spec)
    }
}
