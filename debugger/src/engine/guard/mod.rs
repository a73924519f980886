//! Keeping a target alive when it copies, patches or reloads code that has breakpoints in it.
//!
//! The thread that does so is held in the C library, while a thread of nsdb's lifts the probes
//! there and takes their breakpoints back out of any copy.

mod attendant;
mod breakpoints;
mod known;
mod repair;
mod sites;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use nsdb_ebpf::plan::Hook;
use nsdb_ebpf::{Attachment, Interceptor, Kernel, MappingCall};

use self::attendant::{Attendant, CREDIT};
use self::breakpoints::place_of;
use self::known::{Known, await_removal, look_at};
use self::repair::Repair;
pub use self::sites::sites;
use super::switch::{Switchboard, locked};
use crate::target::Host;

/// How long processes are searched for copies that no held call has pointed to.
const SWEEP_TIME: Duration = Duration::from_millis(250);
/// Children are searched for a twentieth of the time at most.
const SWEEP_REST_FACTOR: u32 = 20;

pub struct Guard {
    known: Arc<Mutex<Known>>,
    switchboard: Arc<Switchboard>,
    interceptor: Option<Arc<Interceptor>>,
    next_child_sweep: Arc<Mutex<Instant>>,
}

impl Guard {
    pub fn new(switchboard: Arc<Switchboard>) -> Guard {
        Guard {
            known: Arc::default(),
            switchboard,
            interceptor: None,
            next_child_sweep: Arc::new(Instant::now().into()),
        }
    }

    /// To be called before they are set.
    pub fn add_breakpoints<'a>(&self, hooks: impl Iterator<Item = &'a Hook>) {
        let mut known = locked(&self.known);
        hooks.for_each(|hook| known.breakpoints.add(hook));
        if let Some(interceptor) =
            self.interceptor.as_ref().filter(|_| known.breakpoints.has_semaphores)
        {
            drop(interceptor.configure(CREDIT, true));
        }
        drop(known);
        self.forget_ranges();
    }

    /// Has the next call that may matter held, whatever its addresses, and they are then looked up.
    pub fn forget_ranges(&self) {
        let known = locked(&self.known);
        for (interceptor, pid) in self
            .interceptor
            .iter()
            .flat_map(|own| known.processes.keys().map(move |pid| (own, pid)))
        {
            drop(interceptor.set_code(*pid, None));
        }
    }

    /// Notes where a process has its code now, in case it unmaps that before it maps a copy.
    pub fn refresh(&self, pid: u32) {
        if let Some((interceptor, (_, mappings))) = self.interceptor.as_ref().zip(look_at(pid)) {
            locked(&self.known).update(pid, &mappings, interceptor);
        }
    }

    pub fn forget(&self, pid: u32) {
        locked(&self.known).processes.remove(&pid);
        self.interceptor.iter().for_each(|own| drop(own.set_code(pid, None)));
    }

    /// How many calls have been intercepted so far.
    pub fn calls(&self) -> u64 {
        self.interceptor.as_ref().and_then(|own| own.calls().ok()).unwrap_or(0)
    }

    /// The work of searching processes for copies that they have made and not yet used, for when
    /// nothing will intercept that use. It first waits for every breakpoint but those of `staying`
    /// to go.
    pub fn sweep(&self, pids: Vec<u32>, staying: &[&Hook]) -> impl FnOnce() + Send + use<> {
        let (known, staying) = (
            self.known.clone(),
            staying.iter().copied().filter_map(place_of).collect::<BTreeSet<_>>(),
        );
        move || {
            let going: Vec<_> =
                locked(&known).breakpoints.places().filter(|own| !staying.contains(own)).collect();
            let is_uprobe = |inode, offset| {
                locked(&known).breakpoints.offsets(inode).is_some_and(|all| all.contains(&offset))
            };
            let mut deadline = None;
            for (thread, mappings) in pids.into_iter().filter_map(look_at) {
                await_removal(thread, &mappings, going.iter().copied());
                let deadline = *deadline.get_or_insert(Instant::now() + SWEEP_TIME);
                let signatures = locked(&known).breakpoints.signatures();
                let repair = Repair {
                    thread,
                    mappings: &mappings,
                    signatures,
                    is_uprobe: &is_uprobe,
                    deadline,
                };
                drop(repair.in_data());
            }
        }
    }

    /// As [`Guard::sweep`], for children that inherited their parent's memory and are losing all
    /// their breakpoints. In a storm of forks it leaves most of them out.
    pub fn sweep_children(&self, children: Vec<u32>) -> impl FnOnce() + Send + use<> {
        let (due, sweep) = (self.next_child_sweep.clone(), self.sweep(children, &[]));
        move || {
            let start = Instant::now();
            if start >= *locked(&due) {
                sweep();
                *locked(&due) = start + start.elapsed() * SWEEP_REST_FACTOR;
            }
        }
    }

    pub fn attach(
        &mut self,
        kernel: &Kernel,
        host: &Arc<Host>,
        sites: &[(Hook, MappingCall)],
        (pid, thread): (u32, u32),
    ) -> Result<Attachment> {
        if sites.is_empty() {
            return Ok(Attachment::default());
        }
        self.add_breakpoints(sites.iter().map(|(hook, _)| hook));
        let interceptor = match &self.interceptor {
            Some(interceptor) => interceptor,
            None => {
                let interceptor = Arc::new(Interceptor::open(kernel)?);
                interceptor.configure(CREDIT, locked(&self.known).breakpoints.has_semaphores)?;
                let (known, switchboard) = (self.known.clone(), self.switchboard.clone());
                let (attendant, weak) = (
                    Attendant { known, switchboard, host: host.clone() },
                    Arc::downgrade(&interceptor),
                );
                std::thread::Builder::new()
                    .name("guard".into())
                    .spawn(move || attendant.serve(&weak))?;
                self.interceptor.insert(interceptor)
            }
        };
        Ok(interceptor.attach(sites, pid, thread)?)
    }
}
