//! Lifting probes out of the target from other threads.
//!
//! The debugger's own thread can be held up for long, by a slow reader or a large binary, and the
//! target must be safe meanwhile. So other threads lift probes, and only that one puts them back.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nsdb_ebpf::plan::Hook;
use nsdb_ebpf::{Activity, Attachment, ProbeMaps};

use super::budget::{self, Budget};
use super::cost;
use crate::model::Gap;

/// How often costs are held against the overhead limit.
const TICK: Duration = Duration::from_millis(10);
/// Long enough for the system call that a probe was lifted for.
const SHORTEST_REST: Duration = Duration::from_millis(100);
/// The owner of the links of hooks in the kernel.
pub const NO_PROCESS: u32 = 0;

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The links of one plan, by pid.
pub struct Links {
    pub hooks: Vec<Hook>,
    held: Mutex<Vec<(u32, Attachment)>>,
    earlier_misses: AtomicU64,
}

impl Links {
    pub fn new(hooks: Vec<Hook>) -> Links {
        Links { hooks, held: Mutex::default(), earlier_misses: AtomicU64::new(0) }
    }

    pub fn are_in(&self, pid: u32) -> bool {
        locked(&self.held).iter().any(|(own, _)| *own == pid)
    }

    pub fn add(&self, pid: u32, attachment: Attachment) {
        locked(&self.held).push((pid, attachment));
    }

    pub fn take(&self, only: Option<u32>, into: &mut Attachment) {
        let mut held = locked(&self.held);
        for (pid, links) in held.extract_if(.., |(pid, _)| only.is_none_or(|only| only == *pid)) {
            if pid == NO_PROCESS {
                self.earlier_misses.fetch_add(links.kprobe_misses(), Ordering::Relaxed);
            }
            into.absorb(links);
        }
    }

    pub fn kprobe_misses(&self) -> u64 {
        let held = locked(&self.held);
        let in_kernel = held.iter().filter(|(pid, _)| *pid == NO_PROCESS);
        in_kernel.map(|(_, links)| links.kprobe_misses()).sum::<u64>()
            + self.earlier_misses.load(Ordering::Relaxed)
    }
}

/// What other threads know of one probe.
#[derive(Default)]
pub struct Switch(Mutex<State>);

#[derive(Default)]
struct State {
    maps: Option<Arc<ProbeMaps>>,
    links: Vec<Weak<Links>>,
    is_governed: bool,
    /// When it was last lifted, while it is.
    lifted: Option<Instant>,
    lifts: Vec<Lift>,
    rested: Duration,
    budget: Budget,
    activity: Activity,
}

/// Why a probe was lifted, and the share of a core that it cost then, in percent.
pub struct Lift {
    pub cause: Gap,
    pub percent: f64,
}

impl State {
    fn links(&self) -> impl Iterator<Item = Arc<Links>> {
        self.links.iter().filter_map(Weak::upgrade)
    }

    /// The programs stop first, so that no entry is seen without its return.
    fn lift(&mut self, cause: Gap) -> Attachment {
        let mut attachment = Attachment::default();
        // It counts as set even where every site is blocked, and so has no link.
        let was_set = self.links().any(|links| !locked(&links.held).is_empty());
        self.links().for_each(|links| links.take(None, &mut attachment));
        if was_set || (self.lifted.is_some() && cause != Gap::Sampled) {
            self.maps.iter().for_each(|maps| drop(maps.enable_generation(0, 0)));
            self.end_rest();
            self.lifted = Some(Instant::now());
            self.lifts.retain(|lift| lift.cause != cause);
            self.lifts.push(Lift { cause, percent: self.budget.percent() });
        }
        attachment
    }

    fn end_rest(&mut self) {
        self.rested += self.lifted.take().map_or(Duration::ZERO, |since| since.elapsed());
    }
}

impl Switch {
    pub fn is_lifted(&self) -> bool {
        locked(&self.0).lifted.is_some()
    }

    /// When it was lifted, if it is and may now go back.
    pub fn due(&self) -> Option<Instant> {
        let state = locked(&self.0);
        state.lifted.filter(|since| state.budget.is_paid() && since.elapsed() >= SHORTEST_REST)
    }

    /// Runs `start` unless the probe is lifted. The lift of the time `ended` no longer counts.
    pub fn unless_lifted<T>(&self, ended: Option<Instant>, start: impl FnOnce() -> T) -> Option<T> {
        let mut state = locked(&self.0);
        if state.lifted == ended {
            state.end_rest();
        }
        state.lifted.is_none().then(start)
    }

    /// For a probe that has been taken out for good.
    pub fn release(&self) {
        let mut state = locked(&self.0);
        state.end_rest();
        state.budget = Budget::default();
    }

    pub fn take_lifts(&self) -> Vec<Lift> {
        std::mem::take(&mut locked(&self.0).lifts)
    }

    /// How long it has been lifted in all, since its maps were made.
    pub fn rested(&self) -> Duration {
        let state = locked(&self.0);
        state.rested + state.lifted.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

/// Every probe's switch, and the threads that close links.
#[derive(Default)]
pub struct Switchboard {
    switches: Mutex<Vec<Weak<Switch>>>,
    closing: Mutex<Vec<JoinHandle<()>>>,
    limit: Mutex<Option<f64>>,
    has_governor: AtomicBool,
}

impl Switchboard {
    /// Only a probe that `is_governed` is held to the overhead limit.
    pub fn connect(
        &self,
        switch: &Arc<Switch>,
        maps: &Arc<ProbeMaps>,
        links: &Arc<Links>,
        is_governed: bool,
    ) {
        let mut switches = locked(&self.switches);
        switches.retain(|own| own.strong_count() > 0 && own.as_ptr() != Arc::as_ptr(switch));
        switches.push(Arc::downgrade(switch));
        drop(switches);
        let mut state = locked(&switch.0);
        if !state.maps.replace(maps.clone()).is_some_and(|old| Arc::ptr_eq(&old, maps)) {
            (state.activity, state.rested) = Default::default();
        }
        state.links.retain(|links| links.strong_count() > 0);
        state.links.push(Arc::downgrade(links));
        state.is_governed = is_governed;
    }

    fn switches(&self) -> Vec<Arc<Switch>> {
        locked(&self.switches).iter().filter_map(Weak::upgrade).collect()
    }

    pub fn lift(&self, switch: &Switch, cause: Gap) {
        let mut state = locked(&switch.0);
        self.retire(state.lift(cause));
    }

    /// Lifts each probe that is in the process and has such a hook, and gives all their hooks.
    pub fn lift_where(
        &self,
        pid: u32,
        cause: Gap,
        is_affected: &dyn Fn(&Hook) -> bool,
    ) -> Vec<Hook> {
        let mut hooks = Vec::new();
        for switch in self.switches() {
            let mut state = locked(&switch.0);
            let links = state.links().filter(|links| links.are_in(pid) || state.lifted.is_some());
            let affected: Vec<_> =
                links.filter(|links| links.hooks.iter().any(is_affected)).collect();
            if !affected.is_empty() {
                self.retire(state.lift(cause));
                hooks.extend(affected.iter().flat_map(|links| links.hooks.iter().cloned()));
            }
        }
        hooks
    }

    /// Gives a gap to each probe that should be in the process, and has such a hook.
    pub fn note_lost(&self, pid: u32, is_lost: &dyn Fn(&Hook) -> bool) {
        for switch in self.switches() {
            let mut state = locked(&switch.0);
            if state.links().any(|links| links.are_in(pid) && links.hooks.iter().any(is_lost)) {
                state.lifts.push(Lift { cause: Gap::BreakpointLost, percent: 0.0 });
            }
        }
    }

    /// Takes probes out in the background: that waits for the kernel, for 40 ms or more.
    pub fn retire(&self, attachment: Attachment) {
        if attachment.link_count() > 0 {
            self.in_background(move || drop(attachment));
        }
    }

    pub fn in_background(&self, work: impl FnOnce() + Send + 'static) {
        let mut closing = locked(&self.closing);
        closing.retain(|thread| !thread.is_finished());
        closing.extend(std::thread::Builder::new().name("closer".into()).spawn(work));
    }

    pub fn is_settled(&self) -> bool {
        locked(&self.closing).iter().all(JoinHandle::is_finished)
    }

    pub fn settle(&self) {
        let closing = std::mem::take(&mut *locked(&self.closing));
        closing.into_iter().for_each(|thread| drop(thread.join()));
    }

    /// Sets the overhead limit, in percent of a core. A thread enforces it from then on.
    pub fn set_limit(self: &Arc<Self>, limit: Option<f64>) -> std::io::Result<()> {
        if std::mem::replace(&mut *locked(&self.limit), limit) != limit {
            for switch in self.switches() {
                let mut state = locked(&switch.0);
                let activity = state.maps.as_ref().and_then(|maps| maps.activity().ok());
                (state.budget, state.activity) = (Budget::default(), activity.unwrap_or_default());
            }
        }
        if limit.is_some() && !self.has_governor.load(Ordering::Relaxed) {
            let board = Arc::downgrade(self);
            std::thread::Builder::new().name("governor".into()).spawn(move || govern(&board))?;
            self.has_governor.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    fn enforce(&self, limit: f64, elapsed: Duration) {
        let switches = self.switches();
        let mut states: Vec<_> = switches
            .iter()
            .map(|switch| locked(&switch.0))
            .filter(|state| state.is_governed)
            .collect();
        for state in &mut states {
            if let Some(Ok(now)) = state.maps.as_ref().map(|maps| maps.activity()) {
                let before = std::mem::replace(&mut state.activity, now);
                state.budget.spend(cost::between(&before, &now));
            }
        }
        let mut budgets: Vec<_> = states.iter_mut().map(|state| &mut state.budget).collect();
        budget::allow(&mut budgets, limit, elapsed);
        for state in states.iter_mut().filter(|state| state.budget.is_exhausted()) {
            self.retire(state.lift(Gap::Sampled));
        }
    }
}

fn govern(board: &Weak<Switchboard>) {
    let mut last = Instant::now();
    while let Some(board) = board.upgrade() {
        let (now, limit) = (Instant::now(), *locked(&board.limit));
        limit.into_iter().for_each(|limit| board.enforce(limit, now - last));
        last = now;
        drop(board);
        std::thread::sleep(TICK);
    }
}
