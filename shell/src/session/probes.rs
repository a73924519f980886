//! Setting, changing and listing probes.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_commands::{Action, Diagnostic, LocationKind, Numbered, Phrase, ProbeSpec, Subject};
use nsdb_ebpf::plan::{Expr, Node, Stmt};
use serde_json::json;

use super::Session;
use crate::engine::{Probe, Stage};
use crate::output::{Report, grouped, plural, printable, table};
use crate::plan::{Options, SiteInfo};

fn title(probe: &Probe) -> String {
    let kind = match probe.spec.action {
        Action::Break { once: false, .. } => "Breakpoint",
        Action::Break { once: true, .. } => "Temporary breakpoint",
        Action::Dprintf { .. } => "Dprintf",
        Action::Trace { .. } => "Trace",
        Action::Hist { .. } => "Histogram",
        Action::Count { .. } => "Count",
        Action::Stack => "Stack count",
        Action::Watch => "Watchpoint",
    };
    format!("{kind} {}", probe.id)
}

fn sites(probe: &Probe) -> impl Iterator<Item = &SiteInfo> {
    probe.blueprints().flat_map(|blueprint| &blueprint.sites)
}

/// `checkout (shop.c:88), 3 sites, 2 of them inlined`.
fn whereabouts(probe: &Probe) -> String {
    let functions: BTreeSet<&str> = sites(probe).map(|site| &*site.origin.function).collect();
    let (spots, inlined) = probe
        .blueprints()
        .fold((0, 0), |(spots, inlined), own| (spots + own.spots, inlined + own.inlined));
    let mut text = match (sites(probe).next(), functions.len()) {
        _ if probe.spec.action == Action::Watch => {
            return format!("on {}", probe.spec.subject.text());
        }
        (Some(first), 1) => {
            let module = || {
                first.origin.module.as_ref().map_or("kernel".into(), |module| module.file_name())
            };
            format!(
                "at {} ({})",
                first.origin.function,
                first.origin.source.as_ref().map_or_else(module, ToString::to_string)
            )
        }
        (_, count) => format!("at {}", plural(count as u64, "function")),
    };
    if spots > functions.len() {
        append!(text, ", {}", plural(spots as u64, "site"));
    }
    match inlined {
        0 => {}
        _ if spots == 1 => text.push_str(", inlined"),
        _ => append!(text, ", {inlined} of them inlined"),
    }
    printable(&text).into_owned()
}

impl Session {
    pub fn add_probe(&mut self, mut spec: ProbeSpec, options: Options) -> Result<u64> {
        crate::privileges::require_tracing()?;
        if let Subject::Code(location) = &mut spec.subject
            && let LocationKind::Line { file: file @ None, line, .. } = &mut location.kind
        {
            *file = self.current_line().map(|current| current.path.to_string());
            file.iter().for_each(|path| {
                location.text = format!("{}:{line}", path.rsplit('/').next().unwrap_or(path))
            });
        }
        let mut probe = Probe::new(self.engine.next_id(), spec, options, &self.settings);
        if let Subject::Data(phrase) = &probe.spec.subject {
            probe.watched = self.locate_watched(phrase)?;
        }
        let armed = self.engine.watch_processes(&self.target, self.settings.follow_fork);
        let armed = armed
            .and_then(|()| probe.arm(&mut self.engine.link, &self.target, self.settings.pending));
        let notices = armed.inspect_err(|_| self.engine.unwatch_if_idle())?;
        if probe.is_pending() {
            self.output.notice(format!(
                "{} is pending: {}. It will be set when that changes.",
                title(&probe),
                notices.join(" ")
            ));
        } else {
            self.output.notice(format!("{} {}", title(&probe), whereabouts(&probe)));
            notices.iter().for_each(|notice| self.output.notice(notice));
        }
        let id = probe.id;
        self.record_probe(&probe);
        self.engine.insert(probe);
        Ok(id)
    }

    /// The number itself, unless it stands for `$bpnum`.
    pub(super) fn probe_id(&self, number: u64) -> u64 {
        if number == Numbered::LATEST { self.engine.next_id() - 1 } else { number }
    }

    /// The ids that the numbers name; all of them if there are none.
    pub(super) fn chosen(&self, numbers: &[Numbered]) -> Result<Vec<u64>> {
        let existing: Vec<u64> = self
            .opened
            .as_ref()
            .map_or(self.engine.probes.keys().copied().collect(), |recording| {
                recording.probes.keys().copied().collect()
            });
        let holds = |number: &Numbered, id: &u64| {
            (self.probe_id(number.first)..=self.probe_id(number.last)).contains(id)
        };
        match numbers.iter().find(|number| !existing.iter().any(|id| holds(number, id))) {
            Some(number) => Err(Diagnostic::new(
                number.span,
                format!(
                    "there is no probe {}; `info breakpoints` lists them",
                    self.probe_id(number.first)
                ),
            )
            .into()),
            None => Ok(existing
                .into_iter()
                .filter(|id| numbers.is_empty() || numbers.iter().any(|number| holds(number, id)))
                .collect()),
        }
    }

    pub(super) fn probe(&mut self, number: Numbered) -> Result<&mut Probe> {
        self.chosen(&[number])?;
        let id = self.probe_id(number.first);
        self.engine.probes.get_mut(&id).ok_or_else(|| anyhow::anyhow!("there is no probe {id}"))
    }

    pub(super) fn disable_probes(&mut self, ids: &[u64]) {
        for probe in self.engine.probes.values_mut().filter(|probe| ids.contains(&probe.id)) {
            probe.sweep(&self.target, true);
            probe.stage = Stage::Disabled;
            probe.withdraw(&mut self.engine.link);
        }
        self.engine.unwatch_if_idle();
    }

    pub(super) fn remove_probes(&mut self, ids: &[u64]) {
        self.disable_probes(ids);
        self.report_updates();
        self.engine.probes.retain(|id, _| !ids.contains(id));
    }

    pub(super) fn delete(&mut self, numbers: &[Numbered]) -> Result<()> {
        let ids = self.chosen(numbers)?;
        self.disable_probes(&ids);
        self.engine.link.settle();
        self.drain();
        self.record_aggregates(&ids);
        self.remove_probes(&ids);
        self.engine.forget_deleted();
        Ok(())
    }

    pub(super) fn disable(&mut self, numbers: &[Numbered]) -> Result<()> {
        self.disable_probes(&self.chosen(numbers)?);
        self.engine.link.settle();
        Ok(())
    }

    pub(super) fn enable(&mut self, numbers: &[Numbered]) -> Result<()> {
        for id in self.chosen(numbers)? {
            self.engine.watch_processes(&self.target, self.settings.follow_fork)?;
            let Some(probe) =
                self.engine.probes.get_mut(&id).filter(|probe| probe.stage == Stage::Disabled)
            else {
                continue;
            };
            probe.stage = Stage::Enabled;
            probe
                .arm(&mut self.engine.link, &self.target, true)
                .inspect_err(|_| probe.stage = Stage::Disabled)
                .map_err(|error| anyhow::anyhow!("cannot enable probe {id}: {error:#}"))?;
        }
        Ok(())
    }

    /// Plans every enabled probe afresh, as for another process. One that no longer works is disabled.
    pub(super) fn rearm_all(&mut self) {
        let enabled: Vec<u64> = self
            .engine
            .probes
            .values()
            .filter(|probe| probe.stage == Stage::Enabled)
            .map(|probe| probe.id)
            .collect();
        if let Some(Err(error)) = (!enabled.is_empty())
            .then(|| self.engine.watch_processes(&self.target, self.settings.follow_fork))
        {
            self.output.notice(format!("warning: {error:#}"));
        }
        for id in enabled {
            let Some(probe) = self.engine.probes.get_mut(&id) else { continue };
            let was_pending = probe.is_pending();
            match probe.arm(&mut self.engine.link, &self.target, true) {
                Ok(why)
                    if probe.is_pending() && !was_pending && probe.spec.action != Action::Watch =>
                {
                    self.output.notice(format!(
                        "{} is now pending: {}.",
                        title(probe),
                        why.join(" ")
                    ));
                }
                Ok(_) => {}
                Err(error) => {
                    self.output.notice(format!("{} is disabled: {error:#}", title(probe)));
                    self.disable_probes(&[id]);
                }
            }
        }
    }

    /// Sets the probes that have spots in modules which have just been loaded.
    pub(super) fn extend_probes(&mut self, modules: &[Rc<crate::target::Module>]) {
        let names: Vec<String> = modules.iter().map(|module| module.file_name()).collect();
        for probe in self.engine.probes.values_mut().filter(|probe| probe.stage == Stage::Enabled) {
            match probe.extend(&mut self.engine.link, &self.target, modules) {
                Ok(0) => {}
                Ok(_) => self.output.notice(format!(
                    "{} is now set {}. {} was just loaded, and any earlier calls in it were missed.",
                    title(probe),
                    whereabouts(probe),
                    printable(&names.join(", "))
                )),
                Err(error) => self.output.notice(format!("{} could not be set in {}: {error:#}", title(probe), printable(&names.join(", ")))),
            }
        }
    }

    /// Programs name their ring buffer, so a new one means new programs.
    pub(super) fn resize_buffer(&mut self) -> Result<()> {
        let old = std::mem::replace(&mut self.engine.link.buffer_size, self.settings.buffer_size);
        if !self.engine.is_kernel_open() {
            return Ok(());
        }
        self.engine.detach_all();
        self.engine.link.settle();
        self.drain();
        self.engine.close_kernel();
        let opened =
            self.engine.link.kernel().map(drop).inspect_err(|_| self.engine.link.buffer_size = old);
        self.rearm_all();
        if !self.engine.probes.is_empty() && self.has_live_target() {
            self.output.notice("The probes were out while the buffer was replaced, and hits in that time were missed.");
        }
        opened
    }

    pub(super) fn change_condition(
        &mut self,
        number: Numbered,
        condition: Option<Phrase>,
    ) -> Result<()> {
        let id = self.probe(number)?.id;
        let Some(probe) = self.engine.probes.get_mut(&id) else { return Ok(()) };
        let new = ProbeSpec { condition, ..ProbeSpec::clone(&probe.spec) };
        let old = std::mem::replace(&mut probe.spec, new.into());
        let notices = probe
            .arm(&mut self.engine.link, &self.target, true)
            .inspect_err(|_| probe.spec = old)?;
        let state = probe.spec.condition.as_ref().map_or("has no condition".into(), |condition| {
            format!("has the condition {}", condition.text)
        });
        self.output.notice(format!("{} now {state}.", title(probe)));
        notices.iter().for_each(|notice| self.output.notice(notice));
        Ok(())
    }

    pub(super) fn list_probes(&mut self) -> Result<()> {
        let mut rows = vec![
            ["Num", "State", "Sites", "Hits", "Lost", "Overhead", "What"]
                .map(String::from)
                .to_vec(),
        ];
        let mut data = Vec::new();
        for probe in self.engine.probes.values_mut() {
            probe.sweep(&self.target, true);
            let state = match probe.stage {
                Stage::Disabled => "disabled",
                Stage::Enabled if probe.is_pending() => "pending",
                Stage::Enabled => "enabled",
            };
            let overhead = if probe.stage == Stage::Enabled { probe.overhead() } else { 0.0 };
            let (spots, hits, lost, left) = (
                probe.blueprints().map(|own| own.spots as u64).sum(),
                probe.hits(),
                probe.lost(),
                probe.never_returned(),
            );
            let remark = if left > 0 {
                format!("  ({} never returned)", plural(left, "call"))
            } else {
                String::new()
            };
            let what = format!("{}{remark}", printable(&probe.command()));
            rows.push(vec![
                probe.id.to_string(),
                state.into(),
                grouped(spots),
                grouped(hits),
                grouped(lost),
                format!("{overhead:.1}%"),
                what,
            ]);
            data.push(json!({"probe": probe.id, "state": state, "command": probe.command(), "sites": spots, "hits": hits, "lost": lost,
                "never_returned": left, "calls_in_progress": probe.calls_in_progress(), "overhead_percent": overhead}));
        }
        let text =
            if data.is_empty() { "There are no probes.".into() } else { table("<<>>>>", &rows) };
        self.output.emit(Report::Listing { text: &text, key: "probes", data: data.into() });
        Ok(())
    }

    pub(super) fn explain(&mut self, number: Numbered) -> Result<()> {
        let probe = self.probe(number)?;
        if probe.is_pending() {
            bail!("probe {} is pending, so it has no sites yet", probe.id);
        }
        let mut text = format!("{}: {}\n\nSites:\n", title(probe), printable(&probe.command()));
        let mut data = Vec::new();
        for blueprint in probe.blueprints() {
            for (site, info) in blueprint.plan.sites.iter().zip(&blueprint.sites) {
                let module = info
                    .origin
                    .module
                    .as_ref()
                    .map_or("kernel".into(), |module| module.file_name());
                let place = match info.addresses {
                    Some((requested, actual)) if requested != actual => {
                        format!("{module} {requested}, moved to {actual}")
                    }
                    Some((requested, _)) => format!("{module} {requested}"),
                    None => format!("{:?}", site.hook),
                };
                let manner = if info.is_emulated { "emulated" } else { "single-stepped" };
                let manner = info.addresses.map(|_| format!(", {manner}")).unwrap_or_default();
                append_line!(
                    text,
                    "  {} of {}: {}{manner}, about {} ns a hit",
                    info.purpose,
                    printable(&*info.origin.function),
                    printable(&place),
                    site.cost_ns
                );
                let addresses = info
                    .addresses
                    .map(|(requested, actual)| [requested.to_string(), actual.to_string()]);
                data.push(json!({"function": &*info.origin.function, "purpose": info.purpose, "module": module, "addresses": addresses, "emulated": info.is_emulated}));
                describe_reads(&blueprint.plan.bodies[site.body], info, &mut text);
            }
        }
        probe.listings().iter().for_each(|listing| append!(text, "\nBPF program:\n{listing}"));
        self.output.emit(Report::Listing { text: &text, key: "sites", data: data.into() });
        Ok(())
    }
}

fn describe_reads(body: &nsdb_ebpf::plan::Body, info: &SiteInfo, text: &mut String) {
    let (mut words, mut blocks, mut bytes, mut strings) = (0, 0, 0u64, 0);
    body.visit(&mut |node| match node {
        Node::Expr(Expr::Load { .. }) => words += 1,
        Node::Stmt(Stmt::Capture { limit, .. }) => {
            (blocks, bytes) = (blocks + 1, bytes + u64::from(*limit))
        }
        Node::Stmt(Stmt::ReadText { .. }) => strings += 1,
        _ => {}
    });
    let labels: Vec<&str> =
        info.report.iter().flat_map(|report| &report.items).map(|item| &*item.label).collect();
    let values = if labels.is_empty() {
        String::new()
    } else {
        format!(", for {}", printable(&labels.join(", ")))
    };
    append_line!(
        text,
        "    reads {}, {} and {} of up to {} bytes in all{values}",
        plural(words, "word"),
        plural(strings, "string"),
        plural(blocks, "block"),
        grouped(bytes)
    );
}
