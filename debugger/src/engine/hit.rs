//! A captured hit, and the machines that expressions run against.

use std::rc::Rc;
use std::sync::LazyLock;

use nsdb_commands::{Action, ProbeSpec, Subject};
use nsdb_ebpf::arch::{INSTRUCTION_POINTER, Word};
use nsdb_ebpf::plan::Builtin;
use nsdb_ebpf::{Captured, Fault, Machine, Outcome, Record};
use rustix::time::{ClockId, clock_gettime};

use crate::model::{Call, Detail, HitReport, Line, NamedValue};
use crate::plan::{Origin, Phase, PlannedProbe, RecordLayout};
use crate::target::{Process, Space, Target};
use crate::text::format_message;
use crate::value::Decoder;

/// What turns the kernel's monotonic time into time since the epoch.
static CLOCK_OFFSET: LazyLock<u64> = LazyLock::new(|| {
    let nanoseconds = |clock| {
        Some(clock_gettime(clock))
            .map_or(0, |now| now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64)
    };
    nanoseconds(ClockId::Realtime).wrapping_sub(nanoseconds(ClockId::Monotonic))
});

/// The bytes that one hit captured, with what is needed to read them.
pub struct Hit {
    pub(crate) seq: u64,
    pub(crate) probe: u64,
    pub(crate) spec: Rc<ProbeSpec>,
    pub(crate) space: Rc<Space>,
    planned: Rc<PlannedProbe>,
    bytes: Vec<u8>,
}

impl std::fmt::Debug for Hit {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Hit")
            .field("seq", &self.seq)
            .field("probe", &self.probe)
            .finish_non_exhaustive()
    }
}

impl Hit {
    pub(super) fn new(
        probe: u64,
        spec: Rc<ProbeSpec>,
        planned: Rc<PlannedProbe>,
        record: Record,
        space: Rc<Space>,
    ) -> Hit {
        // The process may be gone before its maps are read, but each hit tells of its own module.
        if let Some(module) =
            planned.sites.get(record.site()).and_then(|site| site.origin.module.as_ref())
            && space.bias(module.number).is_none()
        {
            space.add(module, record.bias());
        }
        Hit { seq: 0, probe, spec, space, planned, bytes: record.bytes().to_vec() }
    }

    pub(crate) fn record(&self) -> Record<'_> {
        Record::new(&self.bytes)
    }

    /// Only a site that reports can have sent a record.
    pub(crate) fn site(&self) -> Option<(&Origin, &RecordLayout)> {
        let site = self.planned.sites.get(self.record().site())?;
        Some((&site.origin, site.report.as_deref()?))
    }

    /// The number of the hit, counted from 1 over all probes.
    pub fn seq(&self) -> u64 {
        self.seq
    }

    /// The number of its probe.
    pub fn probe(&self) -> u64 {
        self.probe
    }

    /// Decodes its values. `None` only if its record is damaged.
    pub fn report(&self) -> Option<HitReport> {
        let ((origin, site), record) = (self.site()?, self.record());
        let (entry, symbols) = (HitView::at_entry(self), |address| self.space.symbol_name(address));
        let now = HitView { entry: entry.as_ref(), ..HitView::at_report(self)? };
        let mut decoders =
            (Decoder::new(&now, &symbols), Decoder::new(entry.as_ref().unwrap_or(&now), &symbols));
        let mut decode = |item: &crate::plan::Item| NamedValue {
            name: item.label.clone(),
            value: if item.phase == Phase::Entry { &mut decoders.1 } else { &mut decoders.0 }
                .decode(&item.read_plan),
            is_argument: item.is_argument,
        };
        let mut values: Vec<NamedValue> = site.items.iter().map(&mut decode).collect();
        let (mut function, mut source) =
            (origin.function.clone(), origin.source.as_ref().map(Line::of));
        let detail = match (&self.spec.action, &self.spec.subject) {
            (Action::Dprintf { format, .. }, _) => Detail::Message(format_message(format, &values)),
            (_, Subject::Data(watched)) => {
                // The processor stops after the write, so the writer is the instruction before.
                let writer = self
                    .space
                    .labels(record.captured().word(INSTRUCTION_POINTER).wrapping_sub(1))
                    .into_iter()
                    .next()?;
                (function, source) = (writer.function, writer.source);
                let [old, new] = <[NamedValue; 2]>::try_from(std::mem::take(&mut values))
                    .ok()?
                    .map(|named| named.value);
                Detail::Change { expression: watched.text.as_str().into(), old, new }
            }
            _ if site.shows_variables => Detail::Variables,
            _ => Detail::Values,
        };
        let call = site.is_return.then(|| Call {
            result: site.result.as_ref().map(|read_plan| decoders.0.decode(read_plan)),
            latency_ns: record.builtin(Builtin::Latency).filter(|_| !site.is_unfinished),
            depth: record.depth(),
        });
        Some(HitReport {
            probe: self.probe,
            seq: self.seq,
            time_ns: record.time_ns().wrapping_add(*CLOCK_OFFSET),
            pid: record.pid(),
            tid: record.tid(),
            cpu: record.cpu(),
            thread_name: record.thread_name().to_vec(),
            goroutine: site
                .goroutine
                .as_ref()
                .and_then(|read_plan| decoders.0.decode(read_plan).integer())
                .map(|id| id.bits as u64),
            function,
            source,
            is_inlined: origin.is_inlined,
            values,
            detail,
            call,
        })
    }
}

/// One moment of a hit: its report, or its call's entry.
#[derive(Clone, Copy)]
pub(super) struct HitView<'a> {
    hit: &'a Hit,
    captured: Captured<'a>,
    lost: &'a [Word],
    pub entry: Option<&'a HitView<'a>>,
}

impl<'a> HitView<'a> {
    pub fn at_report(hit: &'a Hit) -> Option<HitView<'a>> {
        Some(HitView {
            hit,
            captured: hit.record().captured(),
            lost: &hit.site()?.1.lost_words,
            entry: None,
        })
    }

    pub fn at_entry(hit: &'a Hit) -> Option<HitView<'a>> {
        Some(HitView {
            hit,
            captured: hit.record().captured_at_entry()?,
            lost: &hit.site()?.1.lost_entry_words,
            entry: None,
        })
    }
}

impl Machine for HitView<'_> {
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        self.captured
            .read_some(address, buffer)
            .or_else(|fault| self.hit.space.read_constant(address, buffer).ok_or(fault))
    }

    fn word(&self, word: Word) -> Outcome<u64> {
        if self.lost.contains(&word) {
            Err(Fault::NotCaptured)
        } else {
            Ok(self.captured.word(word))
        }
    }

    fn entry_word(&self, word: Word) -> Outcome<u64> {
        self.entry.map_or(Err(Fault::NotCaptured), |entry| entry.word(word))
    }

    fn builtin(&self, builtin: Builtin) -> Outcome<u64> {
        self.hit.record().builtin(builtin).ok_or(Fault::NotCaptured)
    }

    fn module_bias(&self, module: u32) -> Outcome<u64> {
        module_bias(&self.hit.space, module)
    }

    fn thread_name(&self) -> Outcome<&[u8]> {
        Ok(self.hit.record().thread_name())
    }

    fn at_entry(&self) -> Option<&dyn Machine> {
        self.entry.map(|entry| entry as &dyn Machine)
    }
}

fn module_bias(space: &Space, module: u32) -> Outcome<u64> {
    space.bias(module).ok_or_else(|| Fault::Other("its module is not loaded".into()))
}

/// The running process, read as it is now.
pub struct LiveMachine {
    thread: u32,
    pub space: Rc<Space>,
    /// The module that a probe's own scope means by its load bias.
    pub home: Option<u32>,
}

impl LiveMachine {
    pub fn new(target: &Target, process: &Process) -> Option<LiveMachine> {
        Some(LiveMachine {
            thread: process.live_thread()?,
            space: target.space(process.pid).current(process, &target.registry),
            home: None,
        })
    }
}

impl Machine for LiveMachine {
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        let original =
            self.space.is_instruction(address).then(|| self.space.read_constant(address, buffer));
        let read =
            original.flatten().or_else(|| Process::read_memory(self.thread, address, buffer));
        read.ok_or(Fault::Unreadable(address))
    }

    fn module_bias(&self, module: u32) -> Outcome<u64> {
        module_bias(&self.space, module)
    }

    fn builtin(&self, builtin: Builtin) -> Outcome<u64> {
        match (builtin, self.home) {
            (Builtin::Pid, _) => Ok(self.space.pid.into()),
            (Builtin::Bias, Some(home)) => self.module_bias(home),
            _ => Err(Fault::NotCaptured),
        }
    }
}
