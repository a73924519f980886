//! What the shell says about each of the debugger's events.
#![warn(clippy::wildcard_enum_match_arm)]

use std::collections::btree_map::Entry;
use std::rc::Rc;

use nsdb_debugger::model::{Child, LossReason, ProbeChange, ProbeInfo};
use nsdb_debugger::{Event, Hit};

use super::{Mode, Session};
use crate::output::{FrameReport, Report, plural, printable, probe_place, probe_title};
use crate::settings::TERMINAL_HIT_RATE;

fn cost(probe: u64, percent: f64) -> String {
    format!("Probe {probe} costs the target about {percent:.0}% of a core")
}

fn fork_notice(pid: u32, child: Child) -> String {
    match child {
        Child::NotFollowed => format!(
            "Process {pid} forked. Its children are not probed; `set follow-fork on` follows them."
        ),
        Child::Followed(child) => format!(
            "Following process {child}, forked by process {pid}. Its hits until now were missed."
        ),
        Child::Gone(child) => format!(
            "Process {pid} forked process {child}, which was gone before it could be probed; its hits were missed."
        ),
        _ => format!("Process {pid} forked."),
    }
}

fn change_notice(probe: &ProbeInfo, change: ProbeChange) -> String {
    let title = probe_title(probe);
    match change {
        ProbeChange::Pending(why) => format!("{title} is now pending: {why}."),
        ProbeChange::Failed(error) => format!("{title} is disabled: {error}"),
        ProbeChange::Extended(modules) => {
            let miscounts = probe.approximations.iter().filter(|own| !own.functions.is_empty());
            let caveats: String =
                miscounts.map(|own| format!(" Hits are approximate for {own}.")).collect();
            format!(
                "{title} is now set {}. {} was just loaded, and any earlier calls in it were missed.{}",
                probe_place(probe),
                printable(&modules.join(", ")),
                printable(&caveats)
            )
        }
        ProbeChange::NotExtended(modules, error) => {
            format!("{title} could not be set in {}: {error}", printable(&modules.join(", ")))
        }
        ProbeChange::Watching { is_from_start } => {
            let caveat = if is_from_start { "" } else { " Any writes until now were missed." };
            format!("{title} is now set on {}.{caveat}", probe.spec.subject.text())
        }
        _ => format!("{title} has changed."),
    }
}

impl Session {
    /// Shows the events that a request has caused.
    pub fn deliver(&mut self) {
        while self.output.sink.failure().is_none()
            && let Some(event) = self.debugger.pending_event()
        {
            self.handle(event, false);
        }
        self.output.summarize_held_back();
    }

    /// Shows every hit sent so far, and every loss.
    pub fn drain(&mut self) {
        self.debugger.flush();
        self.deliver();
    }

    pub(super) fn handle(&mut self, event: Event, shows_every_hit: bool) {
        if !matches!(event, Event::Hit(_) | Event::Fetched) {
            self.output.summarize_held_back();
        }
        match event {
            Event::Hit(hit) => {
                self.hits_seen += 1;
                if shows_every_hit || self.output.admits_hit() {
                    self.show_hit(&hit);
                }
            }
            Event::Fetched => self.has_fetched = true,
            Event::Lost { probe, count, reason } => self.note_loss(probe, count, reason),
            Event::Gap { probe, gap } => self.output.notice(format!("Probe {probe} misses hits: {gap}.")),
            Event::Sampling { probe, percent, limit } => self.notice_unlogged(format!(
                "{}, over the overhead-limit of {limit}%, so it is now sampled: lifted and put back in turns. \
                 Hits are missed while it is out.",
                cost(probe, percent)
            )),
            Event::NeverReturned { probe, count } => self.output.notice(format!(
                "Probe {probe}: {} never returned (an exception, a longjmp, an exit, or still running).",
                plural(count, "call")
            )),
            Event::Overhead { probe, percent, limit } => self.show_overhead(probe, percent, limit),
            Event::Probe(probe, change) => self.output.notice(change_notice(&probe, change)),
            Event::Attached(process) => {
                self.output.log.note_process(&process.name);
                let threads = plural(process.threads as u64, "thread");
                self.output.confirm(format!("Attached to {} ({}), {threads}. It keeps running.", process.pid, process.name));
            }
            Event::Executed { pid, name } => self.output.notice(format!(
                "Process {pid} called exec, and is now {name}. Its new program's first hits may be missed."
            )),
            Event::Forked { pid, child } => self.output.notice(fork_notice(pid, child)),
            Event::Exited { pid, status } => {
                self.program_output.relay(&mut self.output.sink);
                self.show_steady_losses();
                self.output.emit(Report::Exit { pid, status });
                self.output.log.note_exit();
            }
            Event::Reattached { pid } => self.output.notice(format!(
                "The thread of process {pid} that the probes were tied to has exited. \
                 They are set again; hits in between were missed."
            )),
            Event::BufferReplaced => self.output.notice(
                "The probes were out while the buffer was replaced, and hits in that time were missed.",
            ),
            Event::RecordingFailed(error) => self.output.error(&format!(
                "the recording has stopped, and opens up to its last whole record: {error}"
            )),
            Event::Warning(warning) => self.output.notice(format!("warning: {warning}")),
            _ => {}
        }
    }

    fn show_hit(&mut self, hit: &Rc<Hit>) {
        let Some(report) = hit.report() else { return };
        self.output.emit(Report::Hit(&report));
        if self.shows_stacks
            && let Some(hit) = self.debugger.inspect_hit(hit).filter(|hit| hit.has_stack())
        {
            let frames: Vec<FrameReport> = hit.frames().map(FrameReport::bare).collect();
            self.output.emit(Report::Backtrace { frames: &frames, cut: hit.cut() });
        }
    }

    fn note_loss(&mut self, probe: u64, count: u64, reason: LossReason) {
        let is_steady = matches!(reason, LossReason::OverRate | LossReason::Overtaken);
        if count == 0 {
            return self
                .output
                .notice(format!("Probe {probe} missed hits: {}.", printable(&reason.to_string())));
        } else if is_steady && self.mode == Mode::Interactive {
            self.note_thinning();
            match self.steady_losses.entry((probe, reason.clone())) {
                Entry::Occupied(total) => return *total.into_mut() += count,
                Entry::Vacant(total) => total.insert(0),
            };
        }
        self.output.emit(Report::Lost { probe, count, reason: &reason });
    }

    /// Which hits get through depends on timing, and a replay has to be thinned in the same way.
    fn note_thinning(&mut self) {
        self.output.log.add_gap();
        self.output.log.start_with(format!("set hit-rate {TERMINAL_HIT_RATE}"));
    }

    pub fn show_steady_losses(&mut self) {
        let totals =
            self.steady_losses.iter_mut().map(|(key, total)| (key.clone(), std::mem::take(total)));
        for ((probe, reason), count) in totals.filter(|(_, count)| *count > 0).collect::<Vec<_>>() {
            self.note_thinning();
            self.output.emit(Report::Lost { probe, count, reason: &reason });
        }
    }

    /// For what depends on the machine's speed, and so has no place in a transcript.
    fn notice_unlogged(&mut self, message: String) {
        self.output.log.pause(true);
        self.output.notice(message);
        self.output.log.pause(false);
    }

    fn show_overhead(&mut self, probe: u64, percent: f64, limit: Option<f64>) {
        let cost = cost(probe, percent);
        match limit {
            Some(limit) => self.output.notice(format!(
                "{cost}, over the overhead-limit of {limit}%, so it is now disabled."
            )),
            None => self.notice_unlogged(format!(
                "warning: {cost} in overhead; `set overhead-limit` disables such a probe."
            )),
        }
    }
}
