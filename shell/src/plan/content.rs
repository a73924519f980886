//! Lowering a command's expressions at a course's stations.

use std::sync::Arc;

use nsdb_commands::{self as syntax, Action, BinaryOp, Diagnostic, ExprKind, FormatPart, Phrase};
use nsdb_dwarf::Role as Kept;
use nsdb_ebpf::plan::{Expr, Key, Measure, Stmt, Text};

use super::keys::for_kernel;
use super::{Item, KeyStyle, Lowerer, Phase, Scope, key_of, measure_of};
use crate::value::{Limits, Operand, Shape};

type Lowered<T> = Result<T, Diagnostic>;

/// A value that gets fewer reads than this is hardly worth showing.
const LEAST_READS: usize = 3;

/// What one station evaluates.
#[derive(Clone, Default)]
pub(super) struct Content {
    pub condition: Option<Expr>,
    pub items: Vec<Item>,
    pub result: Option<Shape>,
    pub goroutine: Option<Shape>,
    pub keys: Vec<(Key, KeyStyle)>,
    pub measure: Option<Measure>,
}

impl Content {
    pub fn shapes(&self, phase: Phase) -> impl Iterator<Item = &Shape> {
        let extras =
            self.result.iter().chain(&self.goroutine).filter(move |_| phase == Phase::Report);
        self.items
            .iter()
            .filter(move |item| item.phase == phase)
            .map(|item| &item.shape)
            .chain(extras)
    }

    pub fn captures(&self, phase: Phase) -> Vec<Stmt> {
        self.shapes(phase).flat_map(Shape::capture).collect()
    }
}

pub(super) struct Brief<'a> {
    pub action: &'a Action,
    pub condition: Option<&'a Phrase>,
    /// `reads` is for all of a station's values together.
    pub limits: Limits,
    /// Whether a report without expressions shows the locals too, or only the arguments.
    pub shows_locals: bool,
    pub shows_numbered_arguments: bool,
}

fn conjuncts(expr: &syntax::Expr) -> Vec<&syntax::Expr> {
    match &expr.kind {
        ExprKind::Binary(BinaryOp::And, left, right) => {
            [conjuncts(left), conjuncts(right)].concat()
        }
        _ => vec![expr],
    }
}

impl Brief<'_> {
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
        let mut shown: Vec<(Arc<str>, &Operand, bool)> = Vec::new();
        if self.shows_numbered_arguments {
            let numbered = scope.specials.iter().filter(|(name, _)| name.starts_with("arg"));
            shown
                .extend(numbered.map(|(name, operand)| (format!("${name}").into(), operand, true)));
        }
        for local in &scope.locals {
            let is_argument = local.role == Kept::Parameter && !self.shows_numbered_arguments;
            if is_argument || (self.shows_locals && phase == Phase::Report) {
                // Of two variables with one name, the label stays with the one that the name means.
                let is_meant =
                    scope.meaning(&local.name).is_some_and(|meant| std::ptr::eq(meant, local));
                shown.push((
                    if is_meant {
                        local.name.clone()
                    } else {
                        format!("{}@outer", local.name).into()
                    },
                    &local.operand,
                    is_argument,
                ));
            }
        }
        let limits = self.share(
            shown
                .iter()
                .filter(|(_, operand, _)| {
                    operand.ty.signedness().is_none() && operand.place.failure().is_none()
                })
                .count(),
        );
        let item = |(label, operand, is_argument)| Item {
            label,
            shape: lowerer.shape(operand, limits),
            phase,
            is_argument,
        };
        shown.into_iter().map(item).collect()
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
            let is_text = letters.nth(index) == Some('s');
            operand = match lowerer.string_of(&operand, is_text) {
                Some(super::Stringy::Read(text)) if is_text && !operand.ty.is_pointer() => {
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
            shape: lowerer.shape(&operand, limits),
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

    fn finish(&self, content: &mut Content, lowerer: &mut Lowerer, scope: &Scope) -> Lowered<()> {
        if let Action::Hist { value, .. } = self.action {
            content.measure = Some(measure_of(lowerer, value)?);
        } else if !self.action.is_aggregate() {
            content.goroutine =
                scope.special("goroutine").map(|id| lowerer.shape(&id, self.limits));
        }
        Ok(())
    }

    /// For a probe that reports where it is hit.
    pub fn at_hit(&self, scope: &Scope) -> Lowered<(Content, nsdb_ebpf::plan::Vars)> {
        let mut lowerer = Lowerer::new(scope);
        let condition = self.conjunction(
            &mut lowerer,
            &self.condition.map(|phrase| conjuncts(&phrase.expr)).unwrap_or_default(),
        )?;
        let mut content = Content { condition, ..Content::default() };
        if self.shows_variables() {
            content.items = self.variables(&lowerer, scope, Phase::Report);
        } else if let Action::Watch = self.action {
            let item = |name: &str| {
                Some(Item {
                    label: name.into(),
                    shape: lowerer.shape(&scope.special(name)?, Limits { depth: 0, ..self.limits }),
                    phase: Phase::Report,
                    is_argument: false,
                })
            };
            content.items = ["old", "new"].into_iter().filter_map(item).collect();
        }
        for (index, phrase) in self.printed_phrases().into_iter().enumerate() {
            content.items.push(self.printed(&mut lowerer, phrase, index, Phase::Report)?);
        }
        content.keys = self
            .key_phrases()
            .iter()
            .map(|phrase| key_of(&mut lowerer, phrase))
            .collect::<Lowered<_>>()?;
        self.finish(&mut content, &mut lowerer, scope)?;
        Ok((content, lowerer.vars))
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
    pub fn at_entry(&self, lowerer: &mut Lowerer, scope: &Scope) -> Lowered<Content> {
        let mut content = Content {
            condition: self.conjunction(lowerer, &self.split_condition(scope).0)?,
            ..Content::default()
        };
        if self.shows_variables() {
            content.items = self.variables(lowerer, scope, Phase::Entry);
        }
        for (index, phrase) in self
            .printed_phrases()
            .into_iter()
            .enumerate()
            .filter(|(_, phrase)| Lowerer::belongs_to_entry(&phrase.expr, scope))
        {
            content.items.push(self.printed(lowerer, phrase, index, Phase::Entry)?);
        }
        Ok(content)
    }

    pub fn at_return(
        &self,
        lowerer: &mut Lowerer,
        scope: &Scope,
        entry_scope: &Scope,
        entry: &Content,
    ) -> Lowered<Content> {
        let mut content = Content {
            condition: self.conjunction(lowerer, &self.split_condition(entry_scope).1)?,
            items: entry.items.clone(),
            ..Content::default()
        };
        for (index, phrase) in self
            .printed_phrases()
            .into_iter()
            .enumerate()
            .filter(|(_, phrase)| !Lowerer::belongs_to_entry(&phrase.expr, entry_scope))
        {
            content.items.insert(index, self.printed(lowerer, phrase, index, Phase::Report)?);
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
            content.keys.push(saved.map_or_else(|| key_of(lowerer, phrase), Ok)?);
        }
        if !self.action.is_aggregate() {
            content.result =
                scope.special("retval").map(|result| lowerer.shape(&result, self.share(2)));
        }
        self.finish(&mut content, lowerer, scope)?;
        Ok(content)
    }
}
