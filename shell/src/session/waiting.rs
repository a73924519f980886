//! Waiting for hits, and dealing with what arrives.

use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nsdb_commands::{Action, WaitLimit};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;

use super::{Mode, Session};
use crate::engine::{Event, Hit, Stage, Update};
use crate::interrupt;
use crate::output::{Report, plural};

const HOUSEKEEPING: Duration = Duration::from_millis(250);
/// How long hits are handled before the keyboard and the clock get a turn.
const SLICE: Duration = Duration::from_millis(10);
/// How long a script waits for a hit that a command needs.
const SCRIPT_PATIENCE: Duration = Duration::from_secs(10);
const WARNING_OVERHEAD: f64 = 10.0;

pub struct Waiter {
    runtime: tokio::runtime::Runtime,
    pub wake: Arc<Notify>,
    signals: [Signal; 3],
    next_housekeeping: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitEnd {
    Done,
    TimedOut,
    Interrupted,
    TargetGone,
}

impl Waiter {
    pub fn new(wake: Arc<Notify>) -> Result<Waiter> {
        interrupt::install()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let signals = runtime.block_on(async {
            std::io::Result::Ok([
                signal(SignalKind::interrupt())?,
                signal(SignalKind::terminate())?,
                signal(SignalKind::hangup())?,
            ])
        })?;
        Ok(Waiter { runtime, wake, signals, next_housekeeping: Instant::now() })
    }

    /// Until records or input arrive, a signal does, the process exits, or the deadline.
    fn sleep(&mut self, deadline: Instant, exit: Option<BorrowedFd>) {
        let [interrupt, terminate, hangup] = &mut self.signals;
        self.runtime.block_on(async {
            let exited = async {
                // SAFETY: the borrow keeps the descriptor open for as long as it is registered.
                match exit.map(|pidfd| unsafe {
                    AsyncFd::register_with_interest(pidfd, Interest::READABLE)
                }) {
                    Some(Ok(pidfd)) => drop(pidfd.readable().await),
                    _ => std::future::pending().await,
                }
            };
            tokio::select! {
                () = self.wake.notified() => {}
                () = exited => {}
                () = tokio::time::sleep_until(deadline.into()) => {}
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                _ = hangup.recv() => {}
            }
        });
    }
}

impl Session {
    fn accept(&mut self, mut hit: Hit, always_shows: bool) {
        if hit.probe == 0 {
            self.fetched = Some(hit);
            return;
        }
        hit.seq = self.history.next_seq();
        let (hit, is_shown) = (Rc::new(hit), always_shows || self.output.admits_hit());
        if let Some(report) = is_shown.then(|| hit.report()).flatten() {
            let stack = self.stack_for_presenter(&hit);
            self.output.emit(Report::Hit(&report));
            stack.iter().for_each(|(frames, cut)| {
                self.output.emit(Report::Backtrace { frames, cut: cut.as_deref() })
            });
        }
        self.record_hit(&hit);
        if let Action::Break { once: true, .. } = hit.spec.action {
            self.remove_probes(&[hit.probe]);
        }
        self.history.push(hit, self.settings.history_size as usize);
    }

    /// Handles events from up to `batches` new batches while `goes_on`; says whether it ran dry.
    fn pump(
        &mut self,
        mut batches: usize,
        always_shows: bool,
        goes_on: &mut dyn FnMut(&Session) -> bool,
    ) -> bool {
        while goes_on(self) {
            match self.engine.next_event(&self.target, &mut batches) {
                Some(Event::Hit(hit)) => self.accept(hit, always_shows),
                Some(Event::Happening(happening)) => self.follow(happening),
                None => return true,
            }
        }
        false
    }

    /// Reports every hit sent so far, and every loss.
    pub(super) fn drain(&mut self) {
        self.pump(self.engine.flush(), false, &mut |session| {
            session.output.sink.failure().is_none()
        });
        self.output.summarize_held_back();
        self.report_updates();
    }

    pub(super) fn report_updates(&mut self) {
        let updates: Vec<(u64, Update)> = self
            .engine
            .probes
            .iter_mut()
            .flat_map(|(id, probe)| probe.updates().into_iter().map(|update| (*id, update)))
            .collect();
        for (probe, update) in updates {
            match update {
                Update::Lost { count, reason } => {
                    self.output.emit(Report::Lost { probe, count, reason });
                    self.record_loss(probe, count, reason);
                }
                Update::NeverReturned(count) => {
                    self.output.notice(format!(
                        "Probe {probe}: {} never returned (an exception, a longjmp, an exit, or still running).",
                        plural(count, "call")
                    ));
                }
            }
        }
    }

    fn check_overhead(&mut self) {
        let enabled = self.engine.probes.values_mut().filter(|probe| probe.stage == Stage::Enabled);
        let costs: Vec<(u64, f64)> =
            enabled.filter_map(|probe| Some((probe.id, probe.settled_overhead()?))).collect();
        for (id, cost) in costs {
            let cost_text = format!("Probe {id} costs the target about {cost:.0}% of a core");
            if let Some(limit) = self.settings.overhead_limit.filter(|limit| cost > *limit) {
                self.disable_probes(&[id]);
                self.output.notice(format!(
                    "{cost_text}, over the overhead-limit of {limit}%, so it is now disabled."
                ));
            } else if cost > WARNING_OVERHEAD
                && self
                    .engine
                    .probes
                    .get_mut(&id)
                    .is_some_and(|probe| probe.should_warn_of_overhead())
            {
                self.output.log.pause(true);
                self.output.notice(format!(
                    "warning: {cost_text} in overhead; `set overhead-limit` disables such a probe."
                ));
                self.output.log.pause(false);
            }
        }
    }

    fn keep_house(&mut self) {
        self.report_when_due();
        self.relay_program_output();
        if Instant::now() < self.waiter.next_housekeeping {
            return;
        }
        self.waiter.next_housekeeping = Instant::now() + HOUSEKEEPING;
        self.output.summarize_held_back();
        self.engine.probes.values_mut().for_each(|probe| probe.sweep(&self.target, false));
        self.report_updates();
        self.check_overhead();
        self.check_anchors();
        self.checkpoint_recording();
        self.pass_on_warnings();
    }

    /// Handles what arrives until `is_done`. With `ends_with_target`, its exit ends the wait too.
    fn wait(
        &mut self,
        deadline: Option<Instant>,
        ends_with_target: bool,
        always_shows: bool,
        is_done: &mut dyn FnMut(&Session, bool) -> bool,
    ) -> WaitEnd {
        loop {
            // What a process sent before it exited is in the ring by the time that this is seen.
            let has_exit = self.target.processes.iter().any(|process| process.has_exited());
            let batches = if has_exit { self.engine.flush() } else { usize::MAX };
            let (slice_end, mut handled) = (Instant::now() + SLICE, 0u32);
            let ran_dry = self.pump(batches, always_shows, &mut |session| {
                handled += 1;
                !is_done(session, false) && (handled % 16 != 0 || Instant::now() < slice_end)
            });
            if has_exit && ran_dry {
                self.notice_exits();
            }
            self.keep_house();
            self.output.sink.flush();
            if is_done(self, true) {
                return WaitEnd::Done;
            } else if interrupt::is_requested() || self.must_leave() {
                return WaitEnd::Interrupted;
            } else if ends_with_target && ran_dry && !self.has_live_target() {
                return WaitEnd::TargetGone;
            } else if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return WaitEnd::TimedOut;
            } else if ran_dry {
                let reports = self.engine.probes.values().filter_map(|probe| probe.next_report());
                let until =
                    reports.chain(deadline).fold(self.waiter.next_housekeeping, Instant::min);
                self.waiter
                    .sleep(until, self.target.process().map(|process| process.exit_notifier()));
            }
        }
    }

    pub(super) fn has_live_target(&self) -> bool {
        self.target.is_system_wide || !self.target.processes.is_empty()
    }

    /// Shows hits while there is no command to run, until `has_input` or an interrupt, which stays pending.
    pub fn idle(&mut self, has_input: &mut dyn FnMut() -> bool) {
        if has_input() {
            return;
        }
        let (start, first) = (Instant::now(), self.history.last_seq());
        let is_counting = self.has_live_target()
            && self.engine.probes.values().any(|probe| probe.spec.action.is_aggregate());
        self.output.log.begin_idle();
        self.wait(None, false, false, &mut |_, is_between_slices| is_between_slices && has_input());
        self.output.log.end_idle(self.history.last_seq() - first, start.elapsed(), is_counting);
    }

    fn aggregated_hits(&self) -> u64 {
        self.engine
            .probes
            .values()
            .filter(|probe| probe.spec.action.is_aggregate())
            .map(|probe| probe.hits())
            .sum()
    }

    /// Follows the output, and says whether that was ended by its limit rather than by Ctrl-C or an exit.
    pub fn follow_output(&mut self, limit: WaitLimit) -> bool {
        let deadline = limit.time.and_then(|time| Instant::now().checked_add(time));
        let (first, aggregated_before) = (self.history.last_seq(), self.aggregated_hits());
        // An aggregate's hits wake nobody, so they are looked at on a timer.
        let polls = limit.hits.is_some()
            && self.engine.probes.values().any(|probe| probe.spec.action.is_aggregate());
        let mut is_done = |session: &Session, is_between_slices: bool| {
            let aggregated = if polls && is_between_slices {
                session.aggregated_hits().saturating_sub(aggregated_before)
            } else {
                0
            };
            limit.hits.is_some_and(|hits| session.history.last_seq() - first + aggregated >= hits)
        };
        loop {
            let step = polls.then(|| Instant::now() + SLICE).into_iter().chain(deadline).min();
            match self.wait(step, true, limit.hits.is_some_and(|hits| hits <= 1000), &mut is_done) {
                WaitEnd::TimedOut if step != deadline => {}
                end => return matches!(end, WaitEnd::Done | WaitEnd::TimedOut),
            }
        }
    }

    pub(super) fn continue_until(&mut self, limit: WaitLimit) -> Result<()> {
        if !self.has_live_target() && self.target.last_pid.is_none() {
            bail!(
                "there is no process yet; {}",
                if self.target.program.is_some() {
                    "`run` starts the program"
                } else {
                    "use `attach PID`"
                }
            );
        }
        self.history.unpin();
        let (start, first) = (Instant::now(), self.history.last_seq());
        self.follow_output(limit);
        self.output.summarize_held_back();
        if interrupt::is_requested() {
            self.output.log.bound_wait(self.history.last_seq() - first, start.elapsed());
            if self.mode == Mode::Interactive {
                self.output.sink.write_to_screen("\n");
            }
        }
        Ok(())
    }

    /// Waits for a hit that a command needs, and says why if none comes.
    pub(super) fn await_hit(&mut self, has_come: fn(&Session) -> bool) -> Result<()> {
        let deadline = (self.mode != Mode::Interactive).then(|| Instant::now() + SCRIPT_PATIENCE);
        match self.wait(deadline, true, false, &mut |session, _| has_come(session)) {
            WaitEnd::Done => Ok(()),
            WaitEnd::TimedOut => bail!("no hit came within {} seconds", SCRIPT_PATIENCE.as_secs()),
            WaitEnd::Interrupted => bail!("interrupted before a hit came"),
            WaitEnd::TargetGone => bail!("the target exited before a hit came"),
        }
    }
}
