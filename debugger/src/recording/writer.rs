//! Appending to a recording.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nsdb_dwarf::Role;
use nsdb_ebpf::plan::Expr;
use nsdb_ebpf::{Captured, Interpreter, Machine};

use super::format::*;
use super::stored_reports::{StoredAggregate, StoredApproximation, StoredLabel, StoredReport};
use super::types::TypeNumbers;
use crate::engine::{Inspection, Probe, StackFrame};
use crate::model::{AggregateReport, Approximation, LossReason};
use crate::plan::Scope;

use crate::operand::Operand;

const FLUSH_AT: usize = 64 << 10;
const AGGREGATE_PERIOD: Duration = Duration::from_secs(2);
const CONSTANT_TEXT: usize = 256;

pub struct Recorder {
    pub path: PathBuf,
    pub hits: u64,
    /// How many hits each aggregate had when it was last written.
    pub aggregated: HashMap<u64, u64>,
    described: HashMap<u64, Vec<Approximation>>,
    file: File,
    buffer: Vec<u8>,
    failure: Option<std::io::Error>,
    types: TypeNumbers,
    last_aggregates: Instant,
}

fn ranges(captured: Captured) -> Vec<StoredRange> {
    captured
        .ranges()
        .map(|(address, length, bytes)| StoredRange {
            address,
            length,
            bytes: bytes.map(|bytes| bytes.to_vec().into()),
        })
        .collect()
}

impl Recorder {
    pub fn new(file: File, path: &Path) -> Recorder {
        Recorder {
            path: path.into(),
            hits: 0,
            aggregated: HashMap::new(),
            described: HashMap::new(),
            file,
            buffer: [&MAGIC[..], &VERSION.to_le_bytes()].concat(),
            failure: None,
            types: TypeNumbers::default(),
            last_aggregates: Instant::now(),
        }
    }

    /// Writes nothing if the probe is as it was last described.
    pub fn write_probe(&mut self, probe: &Probe) {
        let (id, planned) = (probe.id, probe.planned_approximations());
        match self.described.insert(id, planned.clone()) {
            Some(known) if known == planned => return,
            Some(_) => {}
            // A gap is announced only once, which may have been before the recording began.
            None => probe.gaps().for_each(|gap| {
                self.write(&Entry::Lost { probe: id, count: 0, reason: gap.to_string() })
            }),
        }
        let approximations = planned.iter().map(StoredApproximation::of).collect();
        self.write(&Entry::Probe { id, command: probe.spec.to_string(), approximations });
    }

    pub fn write_loss(&mut self, probe: u64, count: u64, reason: &LossReason) {
        self.write(&Entry::Lost { probe, count, reason: reason.to_string() });
    }

    pub fn write_aggregate(&mut self, report: &AggregateReport) {
        self.write(&Entry::Aggregate(StoredAggregate::of(report)));
    }

    /// A failure is kept for `flush` to report.
    fn write(&mut self, entry: &Entry) {
        let mut payload = Vec::new();
        if ciborium::into_writer(entry, &mut payload).is_ok() {
            self.buffer.extend(
                [payload.len() as u32, crc32fast::hash(&payload)]
                    .into_iter()
                    .flat_map(u32::to_le_bytes)
                    .chain(payload),
            );
        }
        if self.buffer.len() >= FLUSH_AT {
            self.write_buffer();
        }
    }

    fn write_buffer(&mut self) {
        if self.failure.is_none() {
            self.failure = self.file.write_all(&self.buffer).err();
        }
        self.buffer.clear();
    }

    pub fn flush(&mut self) -> Result<()> {
        self.write_buffer();
        self.failure
            .take()
            .map_or(Ok(()), Err)
            .with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn is_aggregate_due(&mut self) -> bool {
        let is_due = self.last_aggregates.elapsed() >= AGGREGATE_PERIOD;
        self.last_aggregates = if is_due { Instant::now() } else { self.last_aggregates };
        is_due
    }

    fn scope(&mut self, scope: &Scope, machine: &dyn Machine) -> StoredScope {
        let mut interpreter = Interpreter::new(machine);
        let registers = scope
            .registers
            .0
            .iter()
            .filter_map(|(register, value)| Some((register.0, interpreter.evaluate(value).ok()?)))
            .collect();
        let mut variable = |name, operand: &Operand, is_argument| {
            let mut fixed = |expr: Expr| {
                interpreter
                    .evaluate(&expr)
                    .map_or_else(|fault| Expr::fail(fault.to_string()), Expr::Const)
            };
            let (place, length) = (
                operand.place.mapped(&mut fixed),
                operand.length.clone().and_then(|length| fixed(length).constant()),
            );
            StoredVariable {
                name,
                is_argument,
                ty: self.types.number(&operand.ty),
                place: StoredPlace::of(&place),
                length,
            }
        };
        let mut variables: Vec<_> = scope
            .locals
            .iter()
            .map(|local| {
                variable(local.name.clone(), &local.operand, local.role == Role::Parameter)
            })
            .collect();
        variables.extend(
            scope
                .specials
                .iter()
                .filter(|(name, _)| name != "func")
                .map(|(name, operand)| variable(format!("${name}").into(), operand, false)),
        );
        variables.retain(|own| {
            !(own.name.starts_with("$arg") && matches!(own.place, StoredPlace::Unavailable(_)))
        });
        StoredScope { variables, registers }
    }

    pub fn write_hit(&mut self, inspection: &Inspection) {
        let Some(hit) = &inspection.hit else { return };
        let (record, machine) = (hit.record(), &*inspection.machine);
        let mut memory = ranges(record.captured());
        // A caller's string is often a literal, which the binary has but the recording would not.
        for operand in inspection
            .frames
            .iter()
            .skip(1)
            .flat_map(|frame| &frame.scope.locals)
            .map(|local| &local.operand)
        {
            let address = operand
                .ty
                .pointee()
                .filter(|target| target.is_character())
                .and_then(|_| Interpreter::new(machine).evaluate(&operand.word()).ok());
            let mut bytes = vec![0; CONSTANT_TEXT];
            if let Some((address, count)) = address
                .and_then(|address| Some((address, hit.space.read_constant(address, &mut bytes)?)))
            {
                bytes.truncate(
                    bytes[..count].iter().position(|byte| *byte == 0).map_or(count, |end| end + 1),
                );
                memory.push(StoredRange {
                    address,
                    length: bytes.len() as u64,
                    bytes: Some(bytes.into()),
                });
            }
        }
        let mut frame = |frame: &StackFrame| StoredFrame {
            label: StoredLabel::of(&frame.label),
            scope: self.scope(&frame.scope, machine),
            entry_scope: frame
                .entry_scope
                .as_ref()
                .zip(machine.at_entry())
                .map(|(scope, machine)| self.scope(scope, machine)),
        };
        let stored = StoredHit {
            report: StoredReport::of(&inspection.report),
            frames: inspection.frames.iter().map(&mut frame).collect(),
            cut: inspection.cut.clone(),
            has_stack: inspection.has_stack,
            builtins: BUILTINS
                .iter()
                .filter_map(|(name, builtin)| Some((name.to_string(), record.builtin(*builtin)?)))
                .collect(),
            memory,
            entry_memory: record
                .captured_at_entry()
                .filter(|_| inspection.report.call.is_some())
                .map(ranges),
        };
        while let Some((id, ty)) = self.types.next_unwritten() {
            self.write(&Entry::Type { id, ty });
        }
        self.write(&Entry::Hit(stored.into()));
        self.hits += 1;
    }
}
