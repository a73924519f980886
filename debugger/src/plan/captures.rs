//! Lowering a command's expressions at a layout's capture sites.

use nsdb_commands::{
    self as syntax, Action, BinaryOp, Diagnostic, Dialect, ExprKind, FormatPart, Phrase,
};
use nsdb_dwarf::Role as Kept;
use nsdb_ebpf::plan::{Expr, Key, Measure, Stmt, Text};

use super::keys::for_kernel;
use super::lower::refuse_function;
use super::{Item, KeyStyle, Local, Lowerer, Phase, Scope, key_of, measure_of};
use crate::operand::Operand;
use crate::value::{Fitted, Limits, ReadPlan};

type Lowered<T> = Result<T, Diagnostic>;

/// A value that gets fewer reads than this is hardly worth showing.
const LEAST_READS: usize = 3;

/// What one capture site evaluates.
#[derive(Clone, Default)]
pub(super) struct Captures {
    pub condition: Option<Expr>,
    pub items: Vec<Item>,
    pub result: Option<ReadPlan>,
    pub goroutine: Option<ReadPlan>,
    pub keys: Vec<(Key, KeyStyle)>,
    pub measure: Option<Measure>,
}

impl Captures {
    pub fn read_plans(&self, phase: Phase) -> impl Iterator<Item = &ReadPlan> {
        let extras =
            self.result.iter().chain(&self.goroutine).filter(move |_| phase == Phase::Report);
        self.items
            .iter()
            .filter(move |item| item.phase == phase)
            .map(|item| &item.read_plan)
            .chain(extras)
    }

    pub fn statements(&self, phase: Phase) -> Vec<Stmt> {
        self.read_plans(phase).flat_map(ReadPlan::capture).collect()
    }
}

pub(super) struct ProbeRequest<'a> {
    pub action: &'a Action,
    pub condition: Option<&'a Phrase>,
    /// `reads` is for all of a capture site's values together.
    pub limits: Limits,
    /// Whether a report without expressions shows the locals too, or only the arguments.
    pub shows_locals: bool,
    pub shows_numbered_arguments: bool,
    /// The language that the user has chosen for expressions.
    pub dialect: Option<Dialect>,
}

fn conjuncts(expr: &syntax::Expr) -> Vec<&syntax::Expr> {
    match &expr.kind {
        ExprKind::Binary(BinaryOp::And, left, right) => {
            [conjuncts(left), conjuncts(right)].concat()
        }
        _ => vec![expr],
    }
}

impl ProbeRequest<'_> {
    pub fn shows_variables(&self) -> bool {
        matches!(self.action, Action::Break { print, .. } | Action::Trace { print } if print.is_empty())
    }

    fn share(&self, values: usize) -> Limits {
        Limits { reads: (self.limits.reads / values.max(1)).max(LEAST_READS), ..self.limits }
    }

    fn conjunction(&self, lowerer: &mut Lowerer, parts: &[&syntax::Expr]) -> Lowered<Option<Expr>> {
        let lowered =
            parts.iter().map(|part| lowerer.condition(part)).collect::<Lowered<Vec<Expr>>>()?;
        let all = lowered.into_iter().rev().reduce(|rest, first| first.and(rest));
        all.zip(self.condition).map(|(all, phrase)| for_kernel(all, phrase)).transpose()
    }

    fn variables(&self, lowerer: &Lowerer, scope: &Scope, phase: Phase) -> Vec<Item> {
        let numbered = scope
            .specials
            .iter()
            .filter(|(name, _)| self.shows_numbered_arguments && name.starts_with("arg"));
        let mut shown: Vec<(Local, bool)> = numbered
            .map(|(name, operand)| (Local::parameter(&format!("${name}"), operand.clone()), true))
            .collect();
        for local in &scope.locals {
            let is_argument = local.role == Kept::Parameter && !self.shows_numbered_arguments;
            if is_argument || (self.shows_locals && phase == Phase::Report) {
                // Of two variables with one name, the label stays with the one that the name means.
                let is_meant =
                    scope.meaning(&local.name).is_some_and(|meant| std::ptr::eq(meant, local));
                let name = if is_meant {
                    local.name.clone()
                } else {
                    format!("{}@outer", local.name).into()
                };
                shown.push((Local { name, ..local.clone() }, is_argument));
            }
        }
        let needs_reads = |operand: &Operand| {
            operand.ty.signedness().is_none() && operand.place.failure().is_none()
        };
        let limits =
            self.share(shown.iter().filter(|(local, _)| needs_reads(&local.operand)).count());
        let mut fitted: Vec<Fitted> =
            shown.iter().map(|(local, _)| lowerer.fit_variable(local, limits)).collect();
        // What the small values leave goes to those that had to give something up, in order.
        let mut spare = self.limits.reads.saturating_sub(fitted.iter().map(|own| own.reads).sum());
        let mut wanting = fitted.iter().filter(|own| !own.is_whole).count();
        for (own, (local, _)) in fitted.iter_mut().zip(&shown).filter(|(own, _)| !own.is_whole) {
            let (before, reads) = (own.reads, own.reads + spare / wanting);
            if reads > limits.reads {
                *own = lowerer.fit_variable(local, Limits { reads, ..limits });
            }
            (spare, wanting) = ((spare + before).saturating_sub(own.reads), wanting - 1);
        }
        let item = |((local, is_argument), own): ((Local, bool), Fitted)| Item {
            read_plan: own.read_plan,
            label: local.name,
            phase,
            is_argument,
        };
        shown.into_iter().zip(fitted).map(item).collect()
    }

    /// The item for the expression at `index` among those that are printed.
    fn printed(
        &self,
        lowerer: &mut Lowerer,
        phrase: &Phrase,
        index: usize,
        phase: Phase,
    ) -> Lowered<Item> {
        let mut limits = self.share(self.action.phrases().len());
        let mut operand = lowerer.lower(&phrase.expr)?;
        if let Action::Dprintf { format, .. } = self.action {
            let mut letters = format.iter().filter_map(|part| {
                if let FormatPart::Conversion(own) = part { Some(own.letter) } else { None }
            });
            let letter = letters.nth(index);
            if letter != Some('p') {
                refuse_function(&operand, phrase.expr.span)?;
            }
            let is_text = letter == Some('s');
            operand = match lowerer.string_of(&operand, is_text) {
                None if is_text && lowerer.wide_string_of(&operand).is_some() => operand,
                Some(super::StringSource::Read(text)) if is_text && !operand.ty.is_pointer() => {
                    Operand::text(text)
                }
                Some(_) if is_text && !operand.ty.is_pointer() => operand,
                None if is_text && operand.ty.size != Some(8) => operand,
                _ => {
                    let scalar = lowerer.scalar_of(operand, phrase.expr.span)?;
                    let pointer =
                        |target: nsdb_dwarf::types::Type| scalar.retyped(target.pointer_to());
                    match (is_text, scalar.ty.is_pointer()) {
                        (true, _) => pointer(nsdb_dwarf::types::Type::char()),
                        (false, true) => pointer(nsdb_dwarf::types::Type::void()),
                        (false, false) => scalar,
                    }
                }
            };
            limits.depth = limits.depth.min(1);
        }
        Ok(Item {
            label: phrase.text.as_str().into(),
            read_plan: lowerer.read_plan(&operand, limits),
            phase,
            is_argument: false,
        })
    }

    fn key_phrases(&self) -> &[Phrase] {
        match self.action {
            Action::Hist { keys, .. } | Action::Count { keys } => keys,
            _ => &[],
        }
    }

    fn printed_phrases(&self) -> Vec<&Phrase> {
        if self.action.is_aggregate() { Vec::new() } else { self.action.phrases() }
    }

    fn finish(&self, captures: &mut Captures, lowerer: &mut Lowerer, scope: &Scope) -> Lowered<()> {
        if let Action::Hist { value, .. } = self.action {
            captures.measure = Some(measure_of(lowerer, value)?);
        } else if !self.action.is_aggregate() {
            captures.goroutine =
                scope.special("goroutine").map(|id| lowerer.read_plan(&id, self.limits));
        }
        Ok(())
    }

    /// For a probe that reports where it is hit.
    pub fn at_hit(&self, scope: &Scope) -> Lowered<(Captures, nsdb_ebpf::plan::Vars)> {
        let mut lowerer = Lowerer::new(scope);
        lowerer.speak(self.dialect);
        let condition = self.conjunction(
            &mut lowerer,
            &self.condition.map(|phrase| conjuncts(&phrase.expr)).unwrap_or_default(),
        )?;
        let mut captures = Captures { condition, ..Captures::default() };
        if self.shows_variables() {
            captures.items = self.variables(&lowerer, scope, Phase::Report);
        } else if let Action::Watch = self.action {
            let item = |name: &str| {
                Some(Item {
                    label: name.into(),
                    read_plan: lowerer
                        .read_plan(&scope.special(name)?, Limits { depth: 0, ..self.limits }),
                    phase: Phase::Report,
                    is_argument: false,
                })
            };
            captures.items = ["old", "new"].into_iter().filter_map(item).collect();
        }
        for (index, phrase) in self.printed_phrases().into_iter().enumerate() {
            captures.items.push(self.printed(&mut lowerer, phrase, index, Phase::Report)?);
        }
        captures.keys = self
            .key_phrases()
            .iter()
            .map(|phrase| key_of(&mut lowerer, phrase))
            .collect::<Lowered<_>>()?;
        self.finish(&mut captures, &mut lowerer, scope)?;
        Ok((captures, lowerer.vars))
    }

    /// The parts of the condition that are decided at a call's entry, and those left for its
    /// return. Only leading parts move, so that `&&` still guards what follows it.
    fn split_condition(&self, entry: &Scope) -> (Vec<&syntax::Expr>, Vec<&syntax::Expr>) {
        let mut early = self.condition.map(|phrase| conjuncts(&phrase.expr)).unwrap_or_default();
        let waits = early.iter().any(|part| Lowerer::needs_return(part));
        let late = early.split_off(
            early
                .iter()
                .position(|part| waits && !Lowerer::belongs_to_entry(part, entry))
                .unwrap_or(early.len()),
        );
        (early, late)
    }

    /// What a call's entry decides and captures. Each of its returns then starts from this.
    pub fn at_entry(&self, lowerer: &mut Lowerer, scope: &Scope) -> Lowered<Captures> {
        lowerer.speak(self.dialect);
        let mut captures = Captures {
            condition: self.conjunction(lowerer, &self.split_condition(scope).0)?,
            ..Captures::default()
        };
        if self.shows_variables() {
            captures.items = self.variables(lowerer, scope, Phase::Entry);
        }
        for (index, phrase) in self
            .printed_phrases()
            .into_iter()
            .enumerate()
            .filter(|(_, phrase)| Lowerer::belongs_to_entry(&phrase.expr, scope))
        {
            captures.items.push(self.printed(lowerer, phrase, index, Phase::Entry)?);
        }
        Ok(captures)
    }

    pub fn at_return(
        &self,
        lowerer: &mut Lowerer,
        scope: &Scope,
        entry_scope: &Scope,
        entry: &Captures,
    ) -> Lowered<Captures> {
        lowerer.speak(self.dialect);
        let mut captures = Captures {
            condition: self.conjunction(lowerer, &self.split_condition(entry_scope).1)?,
            items: entry.items.clone(),
            ..Captures::default()
        };
        for (index, phrase) in self
            .printed_phrases()
            .into_iter()
            .enumerate()
            .filter(|(_, phrase)| !Lowerer::belongs_to_entry(&phrase.expr, entry_scope))
        {
            captures.items.insert(index, self.printed(lowerer, phrase, index, Phase::Report)?);
        }
        for phrase in self.key_phrases() {
            // A string may be gone by the return, so the entry reads it.
            let early =
                lowerer.entry().filter(|_| Lowerer::belongs_to_entry(&phrase.expr, entry_scope));
            let saved = match early.map(|entry| Ok((key_of(entry, phrase)?, entry))).transpose()? {
                Some(((Key::Text(text), style), entry)) if text != Text::ThreadName => {
                    let place = text.place_in_record(self.limits.string_size + 1, &mut entry.vars);
                    Some((Key::SavedText(entry.keep(place)), style))
                }
                _ => None,
            };
            captures.keys.push(saved.map_or_else(|| key_of(lowerer, phrase), Ok)?);
        }
        if !self.action.is_aggregate() {
            captures.result =
                scope.special("retval").map(|result| lowerer.read_plan(&result, self.share(2)));
        }
        self.finish(&mut captures, lowerer, scope)?;
        Ok(captures)
    }
}
