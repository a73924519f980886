//! Opening a recording.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use nsdb_dwarf::Role;
use nsdb_dwarf::arch::Register;
use nsdb_dwarf::types::TypeSource;
use nsdb_ebpf::plan::{Builtin, Expr};
use nsdb_ebpf::{Fault, Machine, Outcome};

use super::format::*;
use super::stored_reports::StoredApproximation;
use super::stored_values::NOT_INITIALIZED;
use super::types::RecordedTypes;
use crate::engine::{Inspection, StackFrame};
use crate::model::{AggregateReport, Approximation, HitReport, RecordedProbe, RecordingInfo};
use crate::operand::Operand;
use crate::plan::{Globals, Local, Registers, Scope};

const HEADER_SIZE: usize = MAGIC.len() + 4;
const MAX_RECORD: u32 = 256 << 20;
/// Enough for a value that follows pointers to the greatest depth that can be set.
const MAX_CBOR_DEPTH: usize = 1024;

pub struct Recording {
    /// Each probe's command, and how many of its hits there are.
    pub probes: BTreeMap<u64, (String, u64)>,
    pub aggregates: BTreeMap<u64, AggregateReport>,
    pub losses: BTreeMap<(u64, String), u64>,
    pub is_cut_short: bool,
    /// What each probe knew of its own inexactness.
    pub(super) approximations: BTreeMap<u64, Vec<Approximation>>,
    file: File,
    /// Where each hit's record is, so that hits need not stay in memory.
    hits: BTreeMap<u64, (u64, u32)>,
    types: &'static RecordedTypes,
}

fn parse(payload: &[u8]) -> Option<Entry> {
    ciborium::de::from_reader_with_recursion_limit(payload, MAX_CBOR_DEPTH).ok()
}

/// The next record's payload, if it is whole.
fn read_record(reader: &mut impl Read) -> Option<Vec<u8>> {
    let mut word = || {
        Some([0; 4]).and_then(|mut bytes| {
            reader.read_exact(&mut bytes).ok().map(|()| u32::from_le_bytes(bytes))
        })
    };
    let (length, checksum) = (word().filter(|length| (1..=MAX_RECORD).contains(length))?, word()?);
    let mut payload = Vec::new();
    reader.take(length.into()).read_to_end(&mut payload).ok()?;
    (payload.len() == length as usize && crc32fast::hash(&payload) == checksum).then_some(payload)
}

struct RecordedMachine {
    memory: Vec<StoredRange>,
    builtins: Vec<(String, u64)>,
    thread_name: Vec<u8>,
    entry: Option<Box<RecordedMachine>>,
}

impl Machine for RecordedMachine {
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        let ranges = self.memory.iter().map(|range| {
            (range.address, range.length, range.bytes.as_ref().map(|bytes| &bytes[..]))
        });
        nsdb_ebpf::read_from_ranges(ranges, address, buffer)
    }

    fn builtin(&self, builtin: Builtin) -> Outcome<u64> {
        let is_meant = |name: &String| BUILTINS.contains(&(name.as_str(), builtin));
        self.builtins
            .iter()
            .find(|(name, _)| is_meant(name))
            .map(|(_, value)| *value)
            .ok_or(Fault::NotCaptured)
    }

    fn thread_name(&self) -> Outcome<&[u8]> {
        Ok(&self.thread_name)
    }

    fn at_entry(&self) -> Option<&dyn Machine> {
        self.entry.as_deref().map(|entry| entry as &dyn Machine)
    }
}

impl Recording {
    pub fn open(path: &Path) -> Result<Recording> {
        let file = crate::target::FileSystem::open_on_host(path)
            .with_context(|| format!("cannot read {}", path.display()))?;
        let (mut reader, mut header) = (BufReader::new(&file), [0; HEADER_SIZE]);
        if reader.read_exact(&mut header).is_err() || !header.starts_with(MAGIC) {
            bail!(
                "{} is not an nsdb recording; `record FILE` makes one, and `nsdb replay` runs a transcript",
                path.display()
            );
        }
        match header.last_chunk().map(|version| u32::from_le_bytes(*version)) {
            Some(1..=VERSION) => {}
            other => bail!(
                "{} has format version {}, and this nsdb reads up to version {VERSION}; use a newer nsdb",
                path.display(),
                other.unwrap_or(0)
            ),
        }
        let (mut probes, mut aggregates, mut losses, mut hits, mut types) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new(), BTreeMap::new(), HashMap::new());
        let (mut end, mut approximations) = (HEADER_SIZE as u64, BTreeMap::new());
        while let Some(payload) = read_record(&mut reader) {
            end += 8 + payload.len() as u64;
            match parse(&payload) {
                Some(Entry::Probe { id, command, approximations: own }) => {
                    probes.entry(id).or_insert((String::new(), 0)).0 = command;
                    let known: &mut Vec<_> = approximations.entry(id).or_default();
                    known.extend(own.into_iter().map(StoredApproximation::restore));
                }
                Some(Entry::Type { id, ty }) => drop(types.insert(id, ty)),
                Some(Entry::Aggregate(report)) => {
                    let report = report.restore();
                    aggregates.insert(report.probe, report);
                }
                Some(Entry::Lost { probe, count, reason }) => drop(
                    losses
                        .entry((probe, reason))
                        .and_modify(|total: &mut u64| *total = total.saturating_add(count))
                        .or_insert(count),
                ),
                Some(Entry::Hit(hit)) => {
                    probes.entry(hit.report.probe).or_default().1 += 1;
                    hits.insert(hit.report.seq, (end - payload.len() as u64, payload.len() as u32));
                }
                None => bail!(
                    "{} holds a record that this nsdb cannot read, at byte {}",
                    path.display(),
                    end - payload.len() as u64
                ),
            }
        }
        let is_cut_short = end < file.metadata()?.len();
        let mut recording = Recording {
            probes,
            aggregates,
            losses,
            is_cut_short,
            approximations,
            file,
            hits,
            types: RecordedTypes::new(types),
        };
        recording.mark_aggregates();
        Ok(recording)
    }

    pub fn info(&self) -> RecordingInfo {
        let probe = |(id, (command, hits)): (&u64, &(String, u64))| {
            let aggregate = self.aggregates.get(id);
            let hits = aggregate.map_or(*hits, AggregateReport::hits);
            (
                *id,
                RecordedProbe {
                    command: command.clone(),
                    hits,
                    is_aggregate: aggregate.is_some(),
                    approximations: self.doubts_of(*id),
                },
            )
        };
        RecordingInfo {
            probes: self.probes.iter().map(probe).collect(),
            hits: self.hits.len(),
            is_cut_short: self.is_cut_short,
        }
    }

    pub fn globals(&self) -> Rc<dyn Globals> {
        Rc::new(self.types)
    }

    pub fn seqs(&self) -> impl DoubleEndedIterator<Item = u64> + ExactSizeIterator {
        self.hits.keys().copied()
    }

    fn stored(&self, seq: u64) -> Option<StoredHit> {
        let (offset, length) = self.hits.get(&seq)?;
        let mut payload = vec![0; *length as usize];
        self.file.read_exact_at(&mut payload, *offset).ok()?;
        if let Entry::Hit(hit) = parse(&payload)? { Some(*hit) } else { None }
    }

    pub fn report(&self, seq: u64) -> Option<HitReport> {
        self.stored(seq).map(|hit| hit.report.restore())
    }

    fn scope(&self, stored: &StoredScope, function: &str) -> Rc<Scope> {
        let registers = Registers(
            stored
                .registers
                .iter()
                .map(|(number, value)| (Register(*number), Expr::Const(*value)))
                .collect(),
        );
        let mut scope = Scope {
            registers,
            description: format!("in {function}"),
            ..Scope::of_globals(self.globals())
        };
        scope.set_special("func", Operand::literal(function.as_bytes()));
        for variable in &stored.variables {
            let operand = Operand {
                length: variable.length.map(Expr::Const),
                ..Operand::new(self.types.load(variable.ty), variable.place.restore())
            };
            match variable.name.strip_prefix('$') {
                Some(name) => scope.set_special(name, operand),
                None => scope.locals.push(Local {
                    name: variable.name.clone(),
                    operand,
                    role: if variable.is_argument { Role::Parameter } else { Role::Local },
is_initialized: !matches!(&variable.place, StoredPlace::Unavailable(why) if &**why == NOT_INITIALIZED),
                }),
            }
        }
        scope.into()
    }

    pub fn inspect(&self, seq: u64) -> Option<Inspection> {
        let StoredHit { report, frames, cut, has_stack, builtins, memory, entry_memory } =
            self.stored(seq).filter(|hit| !hit.frames.is_empty())?;
        let report = report.restore();
        let machine = |memory, entry| RecordedMachine {
            memory,
            builtins: builtins.clone(),
            thread_name: report.thread_name.clone(),
            entry,
        };
        let machine =
            Box::new(machine(memory, entry_memory.map(|memory| machine(memory, None).into())));
        let frame = |stored: StoredFrame| {
            let label = stored.label.restore();
            StackFrame {
                scope: self.scope(&stored.scope, &label.function),
                entry_scope: stored.entry_scope.map(|scope| self.scope(&scope, &label.function)),
                label,
                rescope: None,
            }
        };
        Some(Inspection {
            report,
            frames: frames.into_iter().map(frame).collect(),
            cut,
            has_stack,
            machine,
            hit: None,
            suspended_in: None,
        })
    }
}
