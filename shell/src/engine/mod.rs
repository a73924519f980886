//! The probes that exist, their life in the kernel, and the hits that they send.

mod accounting;
mod aggregates;
mod hit;
mod inspection;
mod lifecycle;
mod probe;
mod unwind;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use nsdb_commands::ProbeSpec;
use nsdb_ebpf::{Attachment, Batch, Kernel};
use tokio::sync::Notify;

pub use accounting::Update;
pub use aggregates::{Sample, summarize};
pub use hit::{Hit, LiveMachine};
pub use inspection::{Frame, Inspection};
pub use lifecycle::Happening;
pub use probe::{Probe, Stage};
pub use unwind::unwind_suspended;

use self::lifecycle::Lifecycle;
use crate::plan::Blueprint;
use crate::privileges;
use crate::target::{Target, kernel};

/// Who wrote the records that carry a tag.
#[derive(Clone)]
enum Author {
    Probe(u64, Rc<ProbeSpec>, Rc<Blueprint>),
    Lifecycle(lifecycle::Kind),
}

pub enum Event {
    /// Its `seq` is still to be given.
    Hit(Hit),
    Happening(Happening),
}

/// What probes need of the engine while it holds them.
pub struct Link {
    kernel: Option<Arc<Kernel>>,
    wake: Arc<Notify>,
    authors: BTreeMap<u32, Author>,
    last_tag: u32,
    closing: Vec<JoinHandle<()>>,
    pub buffer_size: u32,
}

pub struct Engine {
    pub link: Link,
    pub probes: BTreeMap<u64, Probe>,
    last_id: u64,
    batch: Batch,
    lifecycle: Lifecycle,
}

impl Link {
    /// Opens the kernel's side on first use, so that static questions need no privileges.
    pub fn kernel(&mut self) -> Result<Arc<Kernel>> {
        if let Some(kernel) = &self.kernel {
            return Ok(kernel.clone());
        }
        privileges::require_tracing()?;
        privileges::raise_open_file_limit();
        let wake = self.wake.clone();
        let opened = Kernel::open(
            self.buffer_size,
            kernel::is_in_pid_namespace(),
            kernel::task_layout,
            move || wake.notify_one(),
        );
        Ok(self
            .kernel
            .insert(Arc::new(opened.context("cannot use BPF here; `nsdb doctor` says why")?))
            .clone())
    }

    fn register(&mut self, author: Author) -> u32 {
        self.last_tag += 1;
        self.authors.insert(self.last_tag, author);
        self.last_tag
    }

    /// Takes probes out in the background: that waits for the kernel, for 40 ms or more.
    fn retire(&mut self, attachment: Attachment) {
        self.closing.retain(|thread| !thread.is_finished());
        if attachment.link_count() > 0 {
            self.closing.extend(std::thread::Builder::new().spawn(move || drop(attachment)));
        }
    }

    /// Returns when everything retired is out of the target, and no program of it still runs.
    pub fn settle(&mut self) {
        self.closing.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Engine {
    pub fn new(wake: Arc<Notify>, buffer_size: u32) -> Engine {
        let link = Link {
            kernel: None,
            wake,
            authors: BTreeMap::new(),
            last_tag: 0,
            closing: Vec::new(),
            buffer_size,
        };
        Engine {
            link,
            probes: BTreeMap::new(),
            last_id: 0,
            batch: Batch::default(),
            lifecycle: Lifecycle::default(),
        }
    }

    pub fn next_id(&self) -> u64 {
        self.last_id + 1
    }

    pub fn insert(&mut self, probe: Probe) {
        self.last_id = self.last_id.max(probe.id);
        self.probes.insert(probe.id, probe);
    }

    /// Makes every record that has been sent so far available, and says how many batches wait.
    pub fn flush(&self) -> usize {
        self.link.kernel.as_ref().map_or(0, |kernel| kernel.ring().flush())
    }

    /// The next event. Each batch that has to be fetched for it is taken from `batches`.
    pub fn next_event(&mut self, target: &Target, batches: &mut usize) -> Option<Event> {
        loop {
            let Some(record) = self.batch.next_record() else {
                *batches = batches.checked_sub(1)?;
                self.batch = self.link.kernel.as_ref()?.ring().take_batch()?;
                continue;
            };
            match self.link.authors.get(&record.tag()) {
                Some(Author::Probe(id, spec, blueprint)) => {
                    return Some(Event::Hit(Hit::new(
                        *id,
                        spec.clone(),
                        blueprint.clone(),
                        record,
                        target.space(record.pid()),
                    )));
                }
                Some(Author::Lifecycle(kind)) => {
                    return Some(Event::Happening(kind.read(record, &self.lifecycle)));
                }
                None => {}
            }
        }
    }

    /// Forgets the plans of deleted probes. Their records must all have been read.
    pub fn forget_deleted(&mut self) {
        self.link.authors.retain(
            |_, author| !matches!(author, Author::Probe(id, ..) if !self.probes.contains_key(id)),
        );
    }

    /// Takes everything out of every process. The definitions and the counts stay.
    pub fn detach_all(&mut self) {
        for probe in self.probes.values_mut() {
            probe.withdraw(&mut self.link);
        }
        self.lifecycle.withdraw(&mut self.link, None);
    }

    /// Lets go of the ring buffer, so that the next probe gets one of the size now set.
    pub fn close_kernel(&mut self) {
        self.lifecycle = Lifecycle::default();
        self.link.kernel = None;
    }

    pub fn is_kernel_open(&self) -> bool {
        self.link.kernel.is_some()
    }
}
