//! `hist`, `count` and `stack` over the hits of a recording.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use nsdb_commands::{Action, Diagnostic, LocationKind, NamePattern, Phrase, ProbeSpec, Subject};
use nsdb_dwarf::names;
use nsdb_ebpf::plan::Buckets;
use nsdb_ebpf::{Interpreter, bucket_bounds};

use super::Recording;
use crate::engine::{Inspection, Sample, summarize};
use crate::model::{Aggregate, AggregateReport, Approximation, HitReport, StackRow, Value};
use crate::plan::name_matcher;
use crate::value::Limits;

type HitTest<'a> = Box<dyn Fn(&HitReport) -> bool + 'a>;

fn location_test(spec: &ProbeSpec) -> Result<HitTest<'_>> {
    let Subject::Code(location) = &spec.subject else { bail!("a recording cannot be watched") };
    Ok(match &location.kind {
        LocationKind::Function { name: NamePattern::Exact(name), .. }
        | LocationKind::Syscall(name)
        | LocationKind::Kernel(name)
        | LocationKind::Tracepoint { name, .. } => {
            Box::new(move |hit| names::is_suffix(name, &hit.function))
        }
        LocationKind::Function { name, .. } => {
            let matches = name_matcher(name)?;
            Box::new(move |hit| matches(&hit.function))
        }
        LocationKind::Usdt { name, .. } => {
            Box::new(move |hit| hit.function.split_once(':').is_some_and(|(_, own)| own == name))
        }
        LocationKind::Line { file, line, .. } => Box::new(move |hit| {
            hit.source.as_ref().is_some_and(|own| {
                own.number == *line && file.as_ref().is_none_or(|file| own.path.ends_with(file))
            })
        }),
        LocationKind::Address(_) => {
            bail!("a recording's hits are found by function or line, not by address")
        }
    })
}

/// `None` if the hit did not capture it.
fn value_in(
    hit: &Inspection,
    phrase: &Phrase,
    limits: Limits,
) -> Result<Option<Value>, Diagnostic> {
    let printed =
        hit.report.values.iter().find(|named| {
            *named.name == phrase.text && !matches!(named.value, Value::Pointer { .. })
        });
    let value = match printed {
        Some(named) => named.value.clone(),
        None => hit.frame(0).lowering(&phrase.expr, |lowerer, machine| {
            let operand = lowerer.lower(&phrase.expr)?;
            Ok(hit
                .frame(0)
                .decode(machine, &lowerer.read_plan(&operand, Limits { depth: 0, ..limits })))
        })?,
    };
    Ok(Some(value)
        .filter(|value| !matches!(value, Value::Unavailable(_)) && !value.lacks_capture()))
}

/// `None` if something that it needs is missing, and an inner `None` if the condition is false.
fn sample(
    hit: &Inspection,
    spec: &ProbeSpec,
    limits: Limits,
) -> Result<Option<Option<Sample>>, Diagnostic> {
    if let Some(condition) = &spec.condition {
        let holds = hit.frame(0).lowering(&condition.expr, |lowerer, machine| {
            Ok(Interpreter::new(machine).evaluate(&lowerer.condition(&condition.expr)?))
        })?;
        match holds {
            Ok(0) => return Ok(Some(None)),
            Ok(_) => {}
            Err(_) => return Ok(None),
        }
    }
    let values = spec
        .action
        .phrases()
        .into_iter()
        .map(|phrase| value_in(hit, phrase, limits))
        .collect::<Result<Option<Vec<Value>>, _>>()?;
    let Some(mut keys) = values else { return Ok(None) };
    let Action::Hist { value, step, .. } = &spec.action else {
        return Ok(Some(Some(Sample { keys, count: 1, bucket: (0, 0), sum: 0, min: 0, max: 0 })));
    };
    let measure = match keys.remove(0) {
        Value::Float { value, .. } => value as i64 as i128,
        other => {
            other
                .integer()
                .filter(|number| number.size <= 8)
                .ok_or(Diagnostic::new(value.expr.span, "this is no number"))?
                .bits as i128
        }
    };
    let bucket =
        bucket_bounds(measure, step.map_or(Buckets::PowersOfTwo, |step| Buckets::Linear { step }));
    Ok(Some(Some(Sample { keys, count: 1, bucket, sum: measure, min: measure, max: measure })))
}

impl Recording {
    /// The aggregate, which is kept under a new number, and how many hits lacked what it needs.
    pub fn aggregate(
        &mut self,
        spec: &ProbeSpec,
        limits: Limits,
    ) -> Result<(AggregateReport, u64)> {
        let (is_there, id) = (
            location_test(spec)?,
            self.probes.keys().last().map_or(1, |last| last.saturating_add(1)),
        );
        let (mut samples, mut stacks, mut skipped, mut failure) =
            (Vec::new(), BTreeMap::new(), 0, None);
        let (mut probes, mut functions) = (BTreeSet::new(), BTreeSet::new());
        for hit in
            self.seqs().filter_map(|seq| self.inspect(seq)).filter(|hit| is_there(&hit.report))
        {
            probes.insert(hit.report.probe);
            functions.insert(hit.report.function.clone());
            match sample(&hit, spec, limits).inspect_err(|error| failure = Some(error.clone())) {
                Ok(Some(None)) => {}
                Ok(Some(Some(_))) if spec.action == Action::Stack && hit.has_stack => {
                    *stacks
                        .entry((
                            hit.frames.into_iter().map(|frame| frame.label).collect::<Vec<_>>(),
                            hit.cut,
                        ))
                        .or_default() += 1;
                }
                Ok(Some(Some(sample))) if spec.action != Action::Stack => {
                    samples.push((Value::text(&hit.report.function), sample))
                }
                _ => skipped += 1,
            }
        }
        match failure {
            Some(failure) if samples.is_empty() && stacks.is_empty() => return Err(failure.into()),
            _ if skipped == 0
                && !self.seqs().filter_map(|seq| self.report(seq)).any(|hit| is_there(&hit)) =>
            {
                bail!("the recording has no hits at {}", spec.subject.text())
            }
            _ => {}
        }
        let mut report = summarize(id, spec, samples);
        if spec.action == Action::Stack {
            let mut rows: Vec<StackRow> = stacks
                .into_iter()
                .map(|((frames, cut), count)| StackRow {
                    frames,
                    count,
                    cut,
                    pid: 0,
                    thread_name: Vec::new(),
                })
                .collect();
            rows.sort_by_key(|row| std::cmp::Reverse(row.count));
            report.aggregate = Aggregate::Stacks(rows);
        }
        report.approximations = self.doubts(&probes, &functions);
        report.approximations.extend((skipped > 0).then(|| {
            Approximation::of_all(format!(
                "a value that this needs is missing from {skipped} of the hits"
            ))
        }));
        drop(is_there);
        self.probes.insert(id, (spec.to_string(), 0));
        self.aggregates.insert(id, report.clone());
        Ok((report, skipped))
    }
}
