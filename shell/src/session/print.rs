//! `print`, `ptype` and `whatis`.

use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_commands::{Action, Diagnostic, ExprKind, Phrase, Radix, TypeOrExpr};
use nsdb_dwarf::types::Kind;
use nsdb_ebpf::{Fault, Machine, Outcome};

use super::Session;
use crate::engine::{Inspection, LiveMachine};
use crate::output::{Report, printable};
use crate::plan::{Lowerer, Options, Scope};
use crate::value::{Decoder, Limits, Operand, Target, Value};

/// Stands in for a process that does not exist, so that constant expressions still work.
struct NoProcess;

impl Machine for NoProcess {
    fn read_some(&self, _: u64, _: &mut [u8]) -> Outcome<usize> {
        Err(Fault::NotCaptured)
    }
}

/// What an expression is evaluated against.
pub(super) enum Source {
    Hit(Rc<Inspection>),
    Live(LiveMachine),
    Nothing,
}

impl Source {
    pub fn symbol_name(&self, address: u64) -> Option<String> {
        match self {
            Source::Hit(hit) => hit.space()?.symbol_name(address),
            Source::Live(live) => live.space.symbol_name(address),
            Source::Nothing => None,
        }
    }
}

impl Session {
    pub(super) fn live(&self) -> Option<LiveMachine> {
        LiveMachine::new(&self.target, self.target.process()?)
    }

    /// Whether some probe's hits would know the names in `phrase`.
    fn is_for_a_coming_hit(&self, phrase: &Phrase) -> bool {
        let sites = self
            .engine
            .probes
            .values()
            .flat_map(|probe| probe.blueprints())
            .flat_map(|blueprint| &blueprint.sites);
        let mut reports = sites.filter_map(|site| site.report.as_ref()).take(64);
        self.can_expect_hit()
            && reports.any(|report| {
                let mut lowerer = Lowerer::at_return(
                    &report.scope,
                    Lowerer::new(report.entry_scope.as_ref().unwrap_or(&report.scope)),
                );
                lowerer.lower(&phrase.expr).is_ok()
                    && (lowerer.needs_frame
                        || lowerer.into_entry().is_some_and(|entry| entry.needs_frame))
            })
    }

    /// Lowers `phrase` in the selected frame, and gives `work` the operand and where to read it:
    /// the live process if it needs no frame, and otherwise the hit.
    pub(super) fn evaluate<T>(
        &mut self,
        phrase: &Phrase,
        work: impl FnOnce(&mut Lowerer, Operand, &dyn Machine, &Source) -> Result<T, Diagnostic>,
    ) -> Result<(T, Source)> {
        let hit = match self.selected() {
            None if self.is_for_a_coming_hit(phrase) => Some(self.require_hit()?),
            selected => selected,
        };
        let mut live = self.live();
        if let Some(live) = &mut live {
            live.home = hit
                .as_ref()
                .and_then(|hit| Some(hit.hit.as_ref()?.site()?.0.module.as_ref()?.number));
        }
        let run = |lowerer: &mut Lowerer, in_hit: Option<&dyn Machine>| {
            let operand = lowerer.lower(&phrase.expr)?;
            let needs_frame =
                lowerer.needs_frame || lowerer.entry().is_some_and(|entry| entry.needs_frame);
            let source = match (live, &hit) {
                (Some(live), _) if !needs_frame || hit.is_none() => Source::Live(live),
                (_, Some(hit)) => Source::Hit(hit.clone()),
                _ => Source::Nothing,
            };
            let machine: &dyn Machine =
                if let Source::Live(live) = &source { live } else { in_hit.unwrap_or(&NoProcess) };
            Ok((work(lowerer, operand, machine, &source)?, source))
        };
        Ok(match &hit {
            Some(hit) => {
                hit.lowering(&hit.frames[self.history.frame], &phrase.expr, |lowerer, machine| {
                    run(lowerer, Some(machine))
                })?
            }
            None => run(&mut Lowerer::new(&self.global_scope()), None)?,
        })
    }

    pub(super) fn print(&mut self, phrase: &Phrase, radix: Option<Radix>) -> Result<()> {
        let limits = self.settings.limits();
        let ((mut value, is_constant), source) = self
            .evaluate(phrase, |lowerer, operand, machine, source| {
                let symbols = |address| source.symbol_name(address);
                let shape = lowerer.shape(&operand, Limits { reads: 10 * limits.reads, ..limits });
                let value = Decoder::new(machine, &symbols).decode(&shape);
                let is_constant = !lowerer.needs_frame
                    && !value.lacks_capture()
                    && Decoder::new(&NoProcess, &symbols).decode(&shape) == value;
                Ok((
                    match (radix, value.integer()) {
                        (Some(Radix::Address), Some(number)) => Value::Pointer {
                            address: number.bits as u64,
                            target: symbols(number.bits as u64)
                                .map_or(Target::NotFollowed, Target::Symbol),
                        },
                        _ => value,
                    },
                    is_constant,
                ))
            })
            .or_else(|error| self.printed_in_hit(phrase).ok_or(error))?;

        let origin = match source {
            _ if is_constant => "constant".to_string(),
            Source::Live(_) if value.lacks_capture() => {
                bail!("this needs a hit, and there is none yet; `break` captures them")
            }
            Source::Live(_) => "live".to_string(),
            Source::Nothing => bail!("this needs a process, and none is running"),
            Source::Hit(hit) => {
                let frame = Some(self.history.frame)
                    .filter(|frame| *frame > 0)
                    .map(|frame| format!(", frame {frame}"))
                    .unwrap_or_default();
                let printed = self.printed_in_hit(phrase).filter(|_| value.lacks_capture());
                value = printed.map_or(value, |((printed, _), _)| printed);
                match hit
                    .hit
                    .as_ref()
                    .filter(|_| value.lacks_capture() && self.has_live_target())
                    .and_then(|own| self.fetch_value(&hit, own, phrase))
                {
                    Some(fetched) => {
                        value = fetched?;
                        format!(
                            "the next hit there{frame}, since hit #{} did not capture it",
                            hit.report.seq
                        )
                    }
                    None => format!("hit #{}{frame}", hit.report.seq),
                }
            }
        };
        self.values_printed += 1;
        self.output.emit(Report::Value {
            number: self.values_printed,
            expression: &phrase.text,
            value: &value,
            radix,
            origin: &origin,
        });
        Ok(())
    }

    /// The value that the hit itself printed under this very text, which a recording still has.
    fn printed_in_hit(&mut self, phrase: &Phrase) -> Option<((Value, bool), Source)> {
        let hit = self.selected().filter(|_| self.history.frame == 0)?;
        let value =
            hit.report.values.iter().find(|named| *named.name == phrase.text)?.value.clone();
        Some(((value, false), Source::Hit(hit)))
    }

    /// `None` if no later hit can reach the selected frame.
    fn fetch_value(
        &mut self,
        inspection: &Inspection,
        hit: &crate::engine::Hit,
        phrase: &Phrase,
    ) -> Option<Result<Value>> {
        let rescope = inspection.frames[self.history.frame].rescope.clone();
        if hit.spec.action == Action::Watch || (self.history.frame > 0 && rescope.is_none()) {
            return None;
        }
        // The hit that is being looked at stays selected while later ones go by.
        self.history.is_pinned = true;
        let fetched = self.fetch(
            hit,
            Action::Break { once: true, print: vec![phrase.clone()] },
            Options { rescope, ..Options::default() },
        );
        Some(fetched.map(|next| {
            next.report()
                .and_then(|report| report.values.into_iter().next())
                .map_or(Value::Unavailable(Fault::NotCaptured), |named| named.value)
        }))
    }

    /// The scopes in which a type question is tried: the selected frame, or else each probe's place.
    fn scopes_for_types(&mut self) -> Vec<Rc<Scope>> {
        let of_frame = self.selected().map(|hit| {
            let frame = &hit.frames[self.history.frame];
            frame.entry_scope.iter().chain([&frame.scope]).cloned().collect()
        });
        let sites =
            self.engine.probes.values().rev().flat_map(|probe| probe.blueprints()).filter_map(
                |blueprint| blueprint.sites.iter().find_map(|site| site.report.as_ref()),
            );
        let of_probes =
            sites.map(|report| report.entry_scope.clone().unwrap_or(report.scope.clone()));
        of_frame.unwrap_or_else(|| {
            [Rc::new(self.global_scope())].into_iter().chain(of_probes).collect()
        })
    }

    pub(super) fn show_type(&mut self, subject: &TypeOrExpr, expands: bool) -> Result<()> {
        let mut attempts = self
            .scopes_for_types()
            .into_iter()
            .map(|scope| Lowerer::new(&scope).type_of(subject))
            .collect::<Vec<_>>();
        let (ty, operand) =
            attempts.swap_remove(attempts.iter().position(Result::is_ok).unwrap_or(0))?;
        let is_named_type = operand.is_none()
            && matches!(subject, TypeOrExpr::Expr(expr) if matches!(expr.kind, ExprKind::Name(_)));
        let text = match &ty.kind {
            _ if expands => ty.definition(),
            // As in gdb, `whatis` of a typedef goes one step in.
            Kind::Typedef(inner) if is_named_type => inner.to_string(),
            _ => ty.to_string(),
        };
        self.output
            .text(format!("type = {}", text.lines().map(printable).collect::<Vec<_>>().join("\n")));
        Ok(())
    }
}
