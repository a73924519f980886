//! The probes that exist, their life in the kernel, and the hits that they send.

mod accounting;
mod aggregates;
mod attached_plan;
mod budget;
mod code_map;
mod context;
mod cost;
mod explanation;
mod frame;
mod guard;
mod hit;
mod inspection;
mod lifecycle;
mod notifier;
mod probe;
mod stats;
mod suspended;
mod switch;
mod unwind;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use nsdb_ebpf::Batch;

pub use self::aggregates::{Sample, summarize};
use self::context::{BpfContext, RecordSource};
pub use self::frame::Frame;
pub use self::hit::{Hit, LiveMachine};
pub use self::inspection::{Inspection, StackFrame};
use self::lifecycle::Lifecycle;
pub use self::lifecycle::ProcessEvent;
pub use self::notifier::Notifier;
pub use self::probe::{Probe, Stage};
pub use self::stats::Update;
pub use self::suspended::Suspended;
pub use self::unwind::unwind_suspended;
use crate::model::Error;
use crate::target::Target;

/// What a record says.
pub enum Received {
    /// Its `seq` is still to be given.
    Hit(Hit),
    Process(ProcessEvent),
}

pub struct Engine {
    pub bpf: BpfContext,
    pub probes: BTreeMap<u64, Probe>,
    last_id: u64,
    batch: Batch,
    /// Each with its time, by which it takes its turn among the hits.
    process_events: VecDeque<(u64, ProcessEvent)>,
    lifecycle: Lifecycle,
}

impl Engine {
    pub fn new(notifier: Arc<Notifier>, buffer_size: u32) -> Engine {
        Engine {
            bpf: BpfContext::new(notifier, buffer_size),
            probes: BTreeMap::new(),
            last_id: 0,
            batch: Batch::default(),
            process_events: VecDeque::new(),
            lifecycle: Lifecycle::default(),
        }
    }

    pub fn next_id(&self) -> u64 {
        self.last_id + 1
    }

    pub fn probe(&self, id: u64) -> Result<&Probe, Error> {
        self.probes.get(&id).ok_or(Error::NoSuchProbe(id))
    }

    pub fn enabled(&self) -> Vec<u64> {
        self.probes
            .values()
            .filter(|probe| probe.stage == Stage::Enabled)
            .map(|probe| probe.id)
            .collect()
    }

    pub fn insert(&mut self, probe: Probe) {
        self.last_id = self.last_id.max(probe.id);
        self.probes.insert(probe.id, probe);
    }

    /// Makes every record that has been sent so far available, and says how many batches wait.
    pub fn flush(&self) -> usize {
        self.bpf.kernel.as_ref().map_or(0, |kernel| kernel.ring().flush())
    }

    /// The next record. Each batch that has to be fetched for it is taken from `batches`.
    pub fn receive(&mut self, target: &Target, batches: &mut usize) -> Option<Received> {
        loop {
            if self.batch.peek().is_none() && !self.fetch_batch(batches) {
                return self.process_events.pop_front().map(|(_, event)| Received::Process(event));
            }
            let now = self.batch.peek()?.time_ns();
            if let Some((_, event)) = self.process_events.pop_front_if(|(time, _)| *time < now) {
                return Some(Received::Process(event));
            }
            let record = self.batch.next_record()?;
            if let Some(RecordSource::Probe(id, spec, planned)) =
                self.bpf.sources.get(&record.tag())
            {
                let space = target.space(record.pid());
                return Some(Received::Hit(Hit::new(
                    *id,
                    spec.clone(),
                    planned.clone(),
                    record,
                    space,
                )));
            }
        }
    }

    /// Takes the next batch of hits, and the process events that may have come before any of them.
    /// A hit is decoded in the address space of its time, so a process event waits for earlier hits.
    fn fetch_batch(&mut self, batches: &mut usize) -> bool {
        let Some(kernel) = &self.bpf.kernel else { return false };
        let mut batch = batches.checked_sub(1).and_then(|left| {
            *batches = left;
            kernel.ring().take_batch()
        });
        let ring = kernel.process_ring();
        for mut events in (0..ring.flush()).filter_map(|_| ring.take_batch()) {
            while let Some(record) = events.next_record() {
                if let Some(RecordSource::Lifecycle(kind)) = self.bpf.sources.get(&record.tag()) {
                    self.process_events
                        .push_back((record.time_ns(), kind.read(record, &self.lifecycle)));
                }
            }
        }
        if batch.is_none() && !self.process_events.is_empty() {
            kernel.ring().flush();
            batch = kernel.ring().take_batch();
        }
        batch.map(|batch| self.batch = batch).is_some()
    }

    /// Forgets the plans of deleted probes. Their records must all have been read.
    pub fn forget_deleted(&mut self) {
        self.bpf.sources.retain(
            |_, source| !matches!(source, RecordSource::Probe(id, ..) if !self.probes.contains_key(id)),
        );
    }

    /// Takes everything out of every process. The definitions and the counts stay.
    pub fn detach_all(&mut self) {
        for probe in self.probes.values_mut() {
            probe.withdraw(&mut self.bpf);
        }
        self.lifecycle.withdraw(&mut self.bpf, None);
    }

    /// Lets go of the ring buffer, so that the next probe gets one of the size now set.
    pub fn close_kernel(&mut self) {
        self.lifecycle = Lifecycle::default();
        self.bpf.kernel = None;
    }

    pub fn is_kernel_open(&self) -> bool {
        self.bpf.kernel.is_some()
    }
}
