//! Showing events as they come, until something ends the wait.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nsdb_commands::WaitLimit;

use super::{Mode, Session};
use crate::interrupt;

/// How long hits are handled before the keyboard and the clock get a turn.
const SLICE: Duration = Duration::from_millis(10);
/// How long a script waits for a hit that a command needs.
const SCRIPT_PATIENCE: Duration = Duration::from_secs(10);
/// A wait for up to this many hits shows them all, however fast they come.
const ALWAYS_SHOWN: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum WaitEnd {
    Done,
    TimedOut,
    Interrupted,
    TargetGone,
}

#[derive(Clone, Copy, Default)]
struct Wait {
    deadline: Option<Instant>,
    ends_with_target: bool,
    shows_every_hit: bool,
}

impl Session {
    /// Handles events until `is_done`, which is told whether there is time for a slow check.
    fn wait(&mut self, wait: Wait, is_done: &mut dyn FnMut(&Session, bool) -> bool) -> WaitEnd {
        loop {
            let (slice_end, mut handled) = (Instant::now() + SLICE, 0u32);
            let ran_dry = loop {
                handled += 1;
                if is_done(self, false) || (handled % 16 == 0 && Instant::now() >= slice_end) {
                    break false;
                }
                match self.debugger.next_event() {
                    Some(event) => self.handle(event, wait.shows_every_hit),
                    None => break true,
                }
            };
            self.report_when_due();
            self.program_output.relay(&mut self.output.sink);
            self.output.summarize_when_due();
            self.output.sink.flush();
            if is_done(self, true) {
                return WaitEnd::Done;
            } else if interrupt::is_requested() || self.must_leave() {
                return WaitEnd::Interrupted;
            } else if wait.ends_with_target && ran_dry && !self.debugger.is_live() {
                return WaitEnd::TargetGone;
            } else if wait.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return WaitEnd::TimedOut;
            } else if ran_dry {
                let others = self.schedule.next_due().into_iter().chain(wait.deadline);
                let until = others.fold(self.debugger.deadline(), Instant::min);
                self.waiter.sleep(self.debugger.as_fd(), until);
            }
        }
    }

    /// How many hits have been shown, or held back from the screen.
    pub fn hits_seen(&self) -> u64 {
        self.hits_seen
    }

    /// Shows hits while there is no command to run, until `has_input` or an interrupt, which stays pending.
    pub fn idle(&mut self, has_input: &mut dyn FnMut() -> bool) {
        if has_input() {
            return;
        }
        let (start, first) = (Instant::now(), self.hits_seen);
        let is_counting = self.debugger.is_live() && !self.live_aggregates().is_empty();
        self.output.log.begin_idle();
        self.wait(Wait::default(), &mut |_, has_time| has_time && has_input());
        self.output.log.end_idle(self.hits_seen - first, start.elapsed(), is_counting);
    }

    /// Follows the output, and says whether that was ended by its limit rather than by Ctrl-C or an exit.
    pub fn follow_output(&mut self, limit: WaitLimit) -> bool {
        let deadline = limit.time.and_then(|time| Instant::now().checked_add(time));
        // An aggregate's hits wake nobody, so they are looked at on a timer.
        let polled = if limit.hits.is_some() { self.live_aggregates() } else { Vec::new() };
        let aggregated = |session: &Session| -> u64 {
            polled.iter().filter_map(|id| session.debugger.hit_count(*id).ok()).sum()
        };
        let (first, aggregated_before) = (self.hits_seen, aggregated(self));
        let mut is_done = |session: &Session, has_time: bool| {
            let counted =
                if has_time { aggregated(session).saturating_sub(aggregated_before) } else { 0 };
            limit.hits.is_some_and(|hits| session.hits_seen - first + counted >= hits)
        };
        let shows_every_hit = limit.hits.is_some_and(|hits| hits <= ALWAYS_SHOWN);
        loop {
            let poll = (!polled.is_empty()).then(|| Instant::now() + SLICE);
            let step = poll.into_iter().chain(deadline).min();
            match self.wait(
                Wait { deadline: step, ends_with_target: true, shows_every_hit },
                &mut is_done,
            ) {
                WaitEnd::TimedOut if step != deadline => {}
                end => return matches!(end, WaitEnd::Done | WaitEnd::TimedOut),
            }
        }
    }

    /// Waits for a hit that a command needs, and says why if none comes.
    pub(super) fn await_hit(&mut self, why: &str, has_come: fn(&Session) -> bool) -> Result<()> {
        if self.mode == Mode::Interactive {
            self.output.sink.write_to_screen(&format!("{why} Ctrl-C gives up.\n"));
        }
        let deadline = (self.mode != Mode::Interactive).then(|| Instant::now() + SCRIPT_PATIENCE);
        let wait = Wait { deadline, ends_with_target: true, shows_every_hit: false };
        match self.wait(wait, &mut |session, _| has_come(session)) {
            WaitEnd::Done => Ok(()),
            WaitEnd::TimedOut => bail!("no hit came within {} seconds", SCRIPT_PATIENCE.as_secs()),
            WaitEnd::Interrupted => bail!("interrupted before a hit came"),
            WaitEnd::TargetGone => bail!("the target exited before a hit came"),
        }
    }
}
