//! The debugger's API, a file for each group of requests.

mod evaluate;
mod event;
mod events;
mod examine;
mod fetch;
mod goroutines;
mod history;
mod launch;
mod lifecycle;
mod names;
mod probes;
mod processes;
mod recordings;
mod upkeep;
mod watch;

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

pub use self::event::Event;
pub use self::fetch::{Fetched, Request};
pub use self::launch::Launch;
pub use self::names::Names;
use crate::engine::{Engine, LiveMachine, Notifier};
use crate::model::{Error, Result, Settings};
use crate::monitor::Monitor;
use crate::plan::kernel::KernelGlobals;
use crate::plan::{ProgramGlobals, Scope};
use crate::recording::{Recorder, Recording};
use crate::symbols::Symbols;
use crate::target::{Host, Target};

/// The number of the short-lived probe that fetches what a hit did not capture.
const FETCH_PROBE: u64 = 0;

/// One target, the probes in it, and the hits that they have sent.
///
/// It belongs to one thread. Dropping it takes every probe out, and ends a program that it launched.
pub struct Debugger {
    target: Target,
    engine: Engine,
    settings: Settings,
    notifier: Arc<Notifier>,
    /// What has happened and has not been given to the client yet.
    events: VecDeque<Event>,
    pump: events::Pump,
    upkeep: upkeep::Upkeep,
    history: history::History,
    fetch: Option<fetch::Fetch>,
    recorder: Option<Recorder>,
    /// The recording that takes the target's place.
    opened: Option<Recording>,
    /// A launched process whose first `exec` is the debugger's own doing.
    expected_exec: Option<u32>,
    has_mentioned_forks: bool,
}

impl Debugger {
    /// A debugger with no target. It needs no privileges until it attaches or sets a probe.
    pub fn new(monitor: Arc<dyn Monitor>) -> Result<Debugger> {
        let settings = Settings::default();
        let notifier = Notifier::new()
            .map_err(|error| Error::other(format!("cannot make an event queue: {error}")))?;
        let notifier = Arc::new(notifier);
        let host = Host::new(settings.debug_file_directory.clone(), monitor);
        Ok(Debugger {
            target: Target::new(Arc::new(host)),
            engine: Engine::new(notifier.clone(), settings.buffer_size),
            settings,
            notifier,
            events: VecDeque::new(),
            pump: events::Pump::default(),
            upkeep: upkeep::Upkeep::default(),
            history: history::History::default(),
            fetch: None,
            recorder: None,
            opened: None,
            expected_exec: None,
            has_mentioned_forks: false,
        })
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Changes the settings. If a ring buffer of the new size cannot be made, the old size stays.
    pub fn configure(&mut self, settings: Settings) -> Result<()> {
        let before = std::mem::replace(&mut self.settings, settings);
        if self.settings.debug_file_directory != before.debug_file_directory {
            self.target.host().set_directories(self.settings.debug_file_directory.clone());
            self.target.registry.retry_debug_files();
        }
        if self.settings.buffer_size != before.buffer_size {
            self.resize_buffer().inspect_err(|_| self.settings.buffer_size = before.buffer_size)?;
        }
        self.engine.bpf.set_overhead_limit(self.settings.overhead_limit)?;
        if self.settings.hit_rate != before.hit_rate {
            let mut probes = self.engine.probes.values_mut();
            probes.try_for_each(|probe| probe.set_hit_rate(self.settings.hit_rate))?;
        }
        if self.settings.follow_fork && !before.follow_fork && !self.engine.probes.is_empty() {
            self.watch_processes()?;
        }
        Ok(())
    }

    /// For questions about the target's binaries.
    pub fn symbols(&self) -> Symbols<'_> {
        Symbols::new(&self.target, &self.settings, self.opened.is_some())
    }

    fn global_scope(&self) -> Scope {
        match (&self.opened, self.target.modules()) {
            (Some(recording), _) => Scope::of_globals(recording.globals()),
            (None, modules) if modules.is_empty() && self.target.is_system_wide => {
                Scope::of_globals(Rc::new(KernelGlobals(None)))
            }
            (None, modules) => Scope::of_globals(Rc::new(ProgramGlobals::new(modules))),
        }
    }

    fn live(&self) -> Option<LiveMachine> {
        LiveMachine::new(&self.target, self.target.process()?)
    }

    fn watch_processes(&mut self) -> anyhow::Result<()> {
        self.engine.watch_processes(&self.target, self.settings.follow_fork)
    }
}

impl Drop for Debugger {
    fn drop(&mut self) {
        self.end_launched();
    }
}
