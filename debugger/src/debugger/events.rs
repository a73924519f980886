//! How a client gets events.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use nsdb_commands::Action;

use super::{Debugger, Event};
use crate::engine::{Hit, Received, Update};

/// How often the counters are read.
const HOUSEKEEPING: Duration = Duration::from_millis(250);
/// Under a flood the clock is read only once in this many records.
const RECORDS_PER_CLOCK_READ: u32 = 64;

/// How far the reading of records has got.
pub(super) struct Pump {
    /// The batches that were sent before a flush, and are still to be read.
    flushed: Option<usize>,
    /// The batches that were sent before a process exited, and are still to be read.
    before_exit: Option<usize>,
    records: u32,
    next_housekeeping: Instant,
}

impl Default for Pump {
    fn default() -> Pump {
        Pump { flushed: None, before_exit: None, records: 0, next_housekeeping: Instant::now() }
    }
}

/// Becomes readable when [`Debugger::next_event`] may have something new.
impl AsFd for Debugger {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifier.as_fd()
    }
}

impl Debugger {
    /// The next event, waiting up to `timeout` for one.
    pub fn wait_event(&mut self, timeout: Duration) -> Option<Event> {
        let start = Instant::now();
        loop {
            if let Some(event) = self.next_event() {
                return Some(event);
            }
            let left = timeout.checked_sub(start.elapsed())?;
            self.notifier.wait(left.min(self.deadline().saturating_duration_since(Instant::now())));
        }
    }

    /// The next event, if there is one now. After `None`, call it again when the debugger's
    /// descriptor is readable, or at [`Debugger::deadline`].
    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Some(event);
            }
            self.pump.records = self.pump.records.wrapping_add(1);
            if self.pump.records.is_multiple_of(RECORDS_PER_CLOCK_READ) {
                self.keep_house();
            }
            if !self.advance() {
                self.keep_house();
                return self.events.pop_front();
            }
        }
    }

    /// When [`Debugger::next_event`] should be called even though nothing has arrived.
    pub fn deadline(&self) -> Instant {
        self.pump.next_housekeeping
    }

    /// Makes every hit that has been sent so far, and every loss, come from
    /// [`Debugger::pending_event`].
    pub fn flush(&mut self) {
        self.pump.flushed = Some(self.engine.flush());
    }

    /// The next event that a request has caused or flushed. Unlike [`Debugger::next_event`], this
    /// runs dry however fast hits come.
    pub fn pending_event(&mut self) -> Option<Event> {
        while self.events.is_empty()
            && let Some(mut batches) = self.pump.flushed.take()
        {
            match self.read_record(&mut batches) {
                true => self.pump.flushed = Some(batches),
                false => self.collect_losses(),
            }
        }
        if self.events.is_empty() {
            self.collect_gaps();
            self.collect_warnings();
            self.checkpoint_recording();
        }
        self.events.pop_front()
    }

    /// Handles one record or exit; says whether there was any.
    fn advance(&mut self) -> bool {
        if let Some(mut batches) = self.pump.before_exit.take() {
            match self.read_record(&mut batches) {
                true => self.pump.before_exit = Some(batches),
                false => self.notice_exits(),
            }
            return true;
        } else if self.read_record(&mut 1) {
            return true;
        }
        // A batch that comes after this makes the descriptor readable again.
        self.notifier.clear();
        self.read_record(&mut 1) || self.look_for_exit()
    }

    /// What a process sent before it exited is in the ring by the time that its exit is seen.
    fn look_for_exit(&mut self) -> bool {
        if self.pump.before_exit.is_none()
            && self.target.processes.iter().any(|own| own.has_exited())
        {
            self.pump.before_exit = Some(self.engine.flush());
        }
        self.pump.before_exit.is_some()
    }

    /// Each batch that has to be fetched for the record is taken from `batches`.
    fn read_record(&mut self, batches: &mut usize) -> bool {
        match self.engine.receive(&self.target, batches) {
            Some(Received::Hit(hit)) => self.accept(hit),
            Some(Received::Process(event)) => self.follow(event),
            None => return false,
        }
        true
    }

    /// Turns everything that has been sent so far into events.
    pub(super) fn drain(&mut self) {
        let mut batches = self.engine.flush();
        while self.read_record(&mut batches) {}
        self.collect_losses();
    }

    fn accept(&mut self, hit: Hit) {
        if hit.probe == super::FETCH_PROBE {
            return self.accept_fetched(hit);
        }
        let hit = self.history.keep(hit, self.settings.history_size as usize);
        self.record_hit(&hit);
        let spent =
            matches!(hit.spec.action, Action::Break { once: true, .. }).then_some(hit.probe);
        self.events.push_back(Event::Hit(hit));
        spent.into_iter().for_each(|probe| self.remove_probes(&[probe]));
    }

    pub(super) fn collect_losses(&mut self) {
        self.collect_gaps();
        for (id, probe) in &mut self.engine.probes {
            for update in probe.updates() {
                self.events.push_back(match update {
                    Update::Lost { count, reason } => {
                        self.recorder
                            .iter_mut()
                            .for_each(|own| own.write_loss(*id, count, &reason));
                        Event::Lost { probe: *id, count, reason }
                    }
                    Update::NeverReturned(count) => Event::NeverReturned { probe: *id, count },
                });
            }
        }
    }

    fn collect_warnings(&mut self) {
        self.events.extend(self.target.host().take_warnings().into_iter().map(Event::Warning));
    }

    fn keep_house(&mut self) {
        if Instant::now() < self.pump.next_housekeeping {
            return;
        }
        self.pump.next_housekeeping = Instant::now() + HOUSEKEEPING;
        self.engine.probes.values_mut().for_each(|probe| probe.sweep(&self.target, false));
        self.collect_losses();
        self.tend_probes();
        self.checkpoint_recording();
        self.collect_warnings();
        // Another process's flood must not hide an exit.
        self.look_for_exit();
    }
}
