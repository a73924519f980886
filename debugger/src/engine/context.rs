//! What every probe's programs share.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result};
use nsdb_commands::ProbeSpec;
use nsdb_ebpf::{Attachment, Kernel};

use super::Notifier;
use super::guard::Guard;
use super::switch::Switchboard;
use crate::plan::PlannedProbe;
use crate::privileges;
use crate::target::kernel;

/// Who wrote the records that carry a tag.
#[derive(Clone)]
pub(super) enum RecordSource {
    Probe(u64, Rc<ProbeSpec>, Rc<PlannedProbe>),
    Lifecycle(ProcessProbe),
}

/// One of nsdb's own probes.
#[derive(Clone, Copy)]
pub(super) enum ProcessProbe {
    Load,
    Exec,
    Fork,
    ThreadExit,
}

/// The kernel's side: the maps and ring buffer that all probes share, and whose each record is.
pub struct BpfContext {
    pub(super) kernel: Option<Arc<Kernel>>,
    notifier: Arc<Notifier>,
    pub(super) sources: BTreeMap<u32, RecordSource>,
    last_tag: u32,
    pub(super) switchboard: Arc<Switchboard>,
    pub(super) guard: Guard,
    pub buffer_size: u32,
}

impl BpfContext {
    pub(super) fn new(notifier: Arc<Notifier>, buffer_size: u32) -> BpfContext {
        let switchboard = Arc::<Switchboard>::default();
        BpfContext {
            kernel: None,
            notifier,
            sources: BTreeMap::new(),
            last_tag: 0,
            guard: Guard::new(switchboard.clone()),
            switchboard,
            buffer_size,
        }
    }

    /// Opens the kernel's side on first use, so that static questions need no privileges.
    pub fn kernel(&mut self) -> Result<Arc<Kernel>> {
        if let Some(kernel) = &self.kernel {
            return Ok(kernel.clone());
        }
        privileges::require_tracing()?;
        privileges::raise_open_file_limit();
        let notifier = self.notifier.clone();
        let opened = Kernel::open(
            self.buffer_size,
            kernel::is_in_pid_namespace(),
            kernel::task_layout,
            move || notifier.notify(),
        )
        .map(|opened| opened.with_page_faults(kernel::mapping_layout));
        Ok(self
            .kernel
            .insert(Arc::new(opened.context("cannot use BPF here; `nsdb doctor` says why")?))
            .clone())
    }

    pub(super) fn register(&mut self, source: RecordSource) -> u32 {
        self.last_tag += 1;
        self.sources.insert(self.last_tag, source);
        self.last_tag
    }

    pub(super) fn retire(&mut self, attachment: Attachment) {
        self.switchboard.retire(attachment);
    }

    /// Returns when everything retired is out of the target, and no program of it still runs.
    pub fn settle(&mut self) {
        self.switchboard.settle();
    }

    pub fn is_settled(&self) -> bool {
        self.switchboard.is_settled()
    }

    pub fn set_overhead_limit(&self, limit: Option<f64>) -> Result<()> {
        self.switchboard.set_limit(limit).context("cannot start a thread")
    }
}
