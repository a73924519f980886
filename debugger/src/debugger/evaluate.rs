//! Expressions: their values and their types.

use std::rc::Rc;

use nsdb_commands::{Diagnostic, ExprKind, Phrase, TypeOrExpr};
use nsdb_dwarf::types::Kind;
use nsdb_ebpf::{Fault, Interpreter, Machine, Outcome};

use super::Debugger;
use crate::engine::{Frame, LiveMachine};
use crate::model::{Error, Evaluation, Pointee, Result, Source, TypeInfo, Value};
use crate::operand::Operand;
use crate::plan::{Lowerer, ProgramGlobals, Scope};
use crate::target::Space;
use crate::value::{Decoder, Limits};

/// How many more reads a value gets when it is asked for than when every hit captures it.
const READS_WHEN_ASKED: usize = 10;
/// How many sites are tried for a name that no frame knows yet.
const SITES_TRIED: usize = 64;

/// Stands in for a process that does not exist, so that constant expressions still work.
struct NoProcess;

impl Machine for NoProcess {
    fn read_some(&self, _: u64, _: &mut [u8]) -> Outcome<usize> {
        Err(Fault::NotCaptured)
    }
}

/// What an expression is evaluated against.
pub(super) enum Reader<'a> {
    Hit(Frame<'a>),
    Live(LiveMachine),
    Nothing,
}

impl Reader<'_> {
    pub fn symbol_name(&self, address: u64) -> Option<String> {
        match self {
            Reader::Hit(frame) => frame.inspection().space()?.symbol_name(address),
            Reader::Live(live) => live.space.symbol_name(address),
            Reader::Nothing => None,
        }
    }
}

/// The value that the hit itself reported under this very text, which a recording still has.
fn reported(frame: Option<Frame>, phrase: &Phrase) -> Option<Value> {
    let values = &frame.filter(|frame| frame.number() == 0)?.inspection().report().values;
    Some(values.iter().find(|named| *named.name == phrase.text)?.value.clone())
}

impl Debugger {
    /// The value of an expression. One that needs no frame is read from the live process, and any
    /// other from what the frame's hit captured; see [`Value::lacks_capture`].
    pub fn evaluate(&self, phrase: &Phrase, frame: Option<Frame>) -> Result<Evaluation> {
        self.evaluate_as(phrase, frame, false)
    }

    /// As [`Debugger::evaluate`], but a number becomes a pointer, with the symbol that it is in.
    pub fn evaluate_as_pointer(&self, phrase: &Phrase, frame: Option<Frame>) -> Result<Evaluation> {
        self.evaluate_as(phrase, frame, true)
    }

    fn evaluate_as(
        &self,
        phrase: &Phrase,
        frame: Option<Frame>,
        as_pointer: bool,
    ) -> Result<Evaluation> {
        let limits = Limits::of(&self.settings);
        let limits = Limits { reads: READS_WHEN_ASKED * limits.reads, ..limits };
        let evaluated = self.with_operand(phrase, frame, |lowerer, operand, machine, reader| {
            let symbols = |address| reader.symbol_name(address);
            let read_plan = lowerer.read_plan(&operand, limits);
            let mut value = Decoder::new(machine, &symbols).decode(&read_plan);
            let is_constant = !lowerer.needs_frame
                && !value.lacks_capture()
                && Decoder::new(&NoProcess, &symbols).decode(&read_plan) == value;
            if let Some(address) = value.integer().filter(|_| as_pointer).map(|own| own.bits as u64)
            {
                let target = symbols(address).map_or(Pointee::NotFollowed, Pointee::Symbol);
                value = Value::Pointer { address, target };
            }
            Ok((value, is_constant))
        });
        let (value, source) = match evaluated {
            Err(fault) => (reported(frame, phrase).ok_or(fault)?, Source::Hit),
            Ok(((value, true), _)) => (value, Source::Constant),
            Ok(((value, _), Reader::Live(_))) if value.lacks_capture() => {
                return Err(Error::NeedsHit);
            }
            Ok(((value, _), Reader::Live(_))) => (value, Source::Live),
            Ok((_, Reader::Nothing)) => return Err(Error::NeedsProcess),
            Ok(((value, _), Reader::Hit(_))) => (
                reported(frame, phrase).filter(|_| value.lacks_capture()).unwrap_or(value),
                Source::Hit,
            ),
        };
        Ok(Evaluation { value, source })
    }

    /// The value of an expression that stands for an address.
    pub fn evaluate_address(&self, phrase: &Phrase, frame: Option<Frame>) -> Result<u64> {
        let span = phrase.expr.span;
        let (address, _) = self.with_operand(phrase, frame, |lowerer, operand, machine, _| {
            Interpreter::new(machine)
                .evaluate(&lowerer.scalar_of(operand, span)?.word())
                .map_err(|fault| Diagnostic::new(span, format!("this is unavailable: {fault}")))
        })?;
        Ok(address)
    }

    /// Whether the expression needs a frame, and an enabled probe's hits would have it.
    pub fn is_for_a_coming_hit(&self, phrase: &Phrase) -> bool {
        let plans = self.engine.probes.values().flat_map(|probe| probe.plans());
        let sites = plans.flat_map(|planned| &planned.sites);
        self.expects_hit()
            && sites.filter_map(|site| site.report.as_ref()).take(SITES_TRIED).any(|report| {
                let entry = Lowerer::new(report.entry_scope.as_ref().unwrap_or(&report.scope));
                let mut lowerer = Lowerer::at_return(&report.scope, entry);
                lowerer.lower(&phrase.expr).is_ok()
                    && (lowerer.needs_frame
                        || lowerer.into_entry().is_some_and(|entry| entry.needs_frame))
            })
    }

    /// Lowers `phrase` in the frame, and gives `work` the operand and where to read it: the live
    /// process if it needs no frame, and otherwise the hit.
    pub(super) fn with_operand<'a, T>(
        &self,
        phrase: &Phrase,
        frame: Option<Frame<'a>>,
        work: impl FnOnce(&mut Lowerer, Operand, &dyn Machine, &Reader) -> Result<T, Diagnostic>,
    ) -> Result<(T, Reader<'a>), Diagnostic> {
        let hit = frame.and_then(|frame| frame.inspection().hit.as_ref());
        let home = hit.and_then(|hit| Some(hit.site()?.0.module.as_ref()?.number));
        let mut live = self.live();
        live.iter_mut().for_each(|live| live.home = home);
        let space = live.as_ref().map(|live| live.space.clone());
        let run = |lowerer: &mut Lowerer, in_hit: Option<&dyn Machine>| {
            lowerer.speak(self.settings.language);
            let operand = lowerer.lower(&phrase.expr)?;
            let needs_frame =
                lowerer.needs_frame || lowerer.entry().is_some_and(|entry| entry.needs_frame);
            let reader = match (live, frame) {
                (Some(live), _) if !needs_frame || frame.is_none() => Reader::Live(live),
                (_, Some(frame)) => Reader::Hit(frame),
                _ => Reader::Nothing,
            };
            let machine: &dyn Machine =
                if let Reader::Live(live) = &reader { live } else { in_hit.unwrap_or(&NoProcess) };
            Ok((work(lowerer, operand, machine, &reader)?, reader))
        };
        match frame {
            Some(frame) => {
                frame.lowering(&phrase.expr, |lowerer, machine| run(lowerer, Some(machine)))
            }
            None => run(&mut Lowerer::new(&self.live_scope(space.as_deref())), None),
        }
    }

    /// The globals, where a library that is loaded now hides one that was closed.
    fn live_scope(&self, space: Option<&Space>) -> Scope {
        let Some(space) = space.filter(|_| self.opened.is_none()) else {
            return self.global_scope();
        };
        let mut modules = self.target.modules();
        for (module, _) in space.modules() {
            let is_new = modules.iter().all(|known| known.number != module.number);
            modules.extend((is_new && module.file.is_some()).then_some(module));
        }
        modules.sort_by_key(|module| space.bias(module.number).is_none());
        Scope::of_globals(Rc::new(ProgramGlobals::new(modules)))
    }

    /// The scopes in which a type question is tried: the frame's, or else each probe's.
    fn scopes_for_types(&self, frame: Option<Frame>) -> Vec<Rc<Scope>> {
        if let Some(frame) = frame.map(Frame::inner) {
            return frame.entry_scope.iter().chain([&frame.scope]).cloned().collect();
        }
        let plans = self.engine.probes.values().rev().flat_map(|probe| probe.plans());
        let reports =
            plans.filter_map(|planned| planned.sites.iter().find_map(|site| site.report.as_ref()));
        let of_probes =
            reports.map(|report| report.entry_scope.clone().unwrap_or(report.scope.clone()));
        [Rc::new(self.global_scope())].into_iter().chain(of_probes).collect()
    }

    /// The type that is named, or an expression's. Without a frame, the probes' scopes are tried.
    pub fn type_of(&self, subject: &TypeOrExpr, frame: Option<Frame>) -> Result<TypeInfo> {
        let scopes = self.scopes_for_types(frame);
        let mut attempts: Vec<_> =
            scopes.iter().map(|scope| Lowerer::new(scope).type_of(subject)).collect();
        let (ty, operand) =
            attempts.swap_remove(attempts.iter().position(Result::is_ok).unwrap_or(0))?;
        let is_named_type = operand.is_none()
            && matches!(subject, TypeOrExpr::Expr(expr) if matches!(expr.kind, ExprKind::Name(_)));
        let name = match &ty.kind {
            // As in gdb, the name of a typedef goes one step in.
            Kind::Typedef(inner) if is_named_type => inner.to_string(),
            _ => ty.to_string(),
        };
        Ok(TypeInfo { name, definition: ty.definition() })
    }

    /// Whether a name is a type's, which the parser has to know to tell a cast from a subtraction.
    pub fn is_type(&self, name: &str) -> bool {
        self.global_scope().globals.type_named(None, name).is_some()
    }
}
