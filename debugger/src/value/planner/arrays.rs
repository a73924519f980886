//! The read plans of arrays, and of other elements that are found by their position.

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Stmt, Text};

use super::{Context, MAX_CONTAINER_NESTING, ReadPlanner, omitted};
use crate::language::{WideText, is_wide_character};
use crate::model::{Extent, ListKind, Value};
use crate::operand::{Operand, Place};
use crate::value::ReadPlan;

const MAX_BLOCK: u64 = 16 << 10;
/// Containers inside containers show fewer elements, or one hit could not hold them.
const INNER_ELEMENTS: u32 = 32;

impl ReadPlanner<'_> {
    pub(super) fn array(&mut self, operand: &Operand, mut context: Context) -> ReadPlan {
        let Some((element, length)) = operand.array() else { return omitted() };
        let is_text = element.is_character();
        // `unsigned char` holds binary data as often as text, so it does not end at a zero.
        let is_binary = element.signedness() == Some(false);
        match (&operand.place, length.filter(|length| *length != Expr::Const(0) || !is_text)) {
            (Place::Memory(address), Some(length)) if is_text && is_binary => {
                self.text(Text::Counted { address: address.clone(), length }, true, &mut context)
            }
            (Place::Memory(address), capacity) if is_text => self.text(
                Text::Terminated { address: address.clone(), capacity },
                false,
                &mut context,
            ),
            (Place::Memory(address), length) if is_wide_character(&element) => {
                let capacity = length.filter(|length| *length != Expr::Const(0));
                self.wide_text(
                    WideText::terminated(element, address.clone(), capacity),
                    &mut context,
                )
            }
            (Place::Memory(address), Some(count)) if element.size.is_none() => {
                self.rows(operand, element, address.clone(), count, context)
            }
            (Place::Memory(address), Some(count)) => {
                self.slice(&element, address.clone(), count, context)
            }
            (Place::Memory(address), None) => self.pointer(
                &Operand::value(element.pointer_to(), address.clone()),
                Context { depth: 0, ..context },
            ),
            (Place::Bytes(bytes), _) if is_text => {
                let bytes = bytes.split(|byte| *byte == 0).next().unwrap_or_default().to_vec();
                ReadPlan::Constant(Value::Text { bytes, extent: Extent::Whole, address: None })
            }
            (place, Some(Expr::Const(count @ ..=4096))) => {
                let item = |index| {
                    Operand::new(
                        element.clone(),
                        place.at(index * element.size.unwrap_or(0).min(1 << 32)),
                    )
                };
                let items =
                    (0..count).map(|at| self.read_plan(&item(at), context.clone())).collect();
                match is_text {
                    true => ReadPlan::Characters { items, trims_zeros: is_binary },
                    false => ReadPlan::Items(ListKind::Array, items),
                }
            }
            _ => ReadPlan::Constant(Value::unavailable("optimized out")),
        }
    }

    pub(super) fn item_limit(&self, context: &Context) -> u32 {
        if context.loops == 0 {
            self.limits.elements
        } else {
            self.limits.elements.min(INNER_ELEMENTS)
        }
    }

    /// Elements that follow one another are captured in one read.
    pub(super) fn slice(
        &mut self,
        element: &Type,
        address: Expr,
        count: Expr,
        mut context: Context,
    ) -> ReadPlan {
        let Some(size) = element.size.filter(|size| *size < 1 << 32) else {
            return ReadPlan::Constant(Value::unavailable("the size of its elements is unknown"));
        };
        let (start, total, index) =
            (context.vars.fresh(), context.vars.fresh(), context.vars.fresh());
        let most =
            if context.is_covered { self.limits.elements } else { self.item_limit(&context) };
        let limit = count.constant().unwrap_or(u64::MAX).min(most.into());
        let mut setup = vec![start.set(address), total.set(count)];
        if !context.is_covered && size * limit <= MAX_BLOCK.max(8 * limit) {
            self.reads += 1;
            context.is_covered = true;
            let length = total.get().at_most(limit).times(size);
            setup.push(Stmt::Try(vec![Stmt::Capture {
                address: start.get(),
                length,
                limit: (size * limit) as u32,
            }]));
        }
        context.loops += 1;
        let item = self.read_plan(
            &Operand::in_memory(element.clone(), start.get().plus(index.get().times(size))),
            context.clone(),
        );
        if context.loops > MAX_CONTAINER_NESTING + 2 && !item.capture().is_empty() {
            return omitted();
        }
        ReadPlan::Sequence {
            kind: ListKind::Array,
            count: total.get(),
            limit: limit as u32,
            index,
            step: Vec::new(),
            item: item.into(),
        }
        .after(setup)
    }

    /// The elements of an array, which are arrays of variable length.
    fn rows(
        &mut self,
        array: &Operand,
        row: Type,
        address: Expr,
        count: Expr,
        context: Context,
    ) -> ReadPlan {
        let at = |address| array.inner(row.clone(), Place::Memory(address));
        match at(address.clone()).size() {
            Some(size) => {
                let item = |index: Expr| at(address.clone().plus(index.times(size.clone())));
                self.indexed(count, &item, context.elsewhere())
            }
            None => ReadPlan::Constant(Value::unavailable("the size of its elements is unknown")),
        }
    }

    pub(super) fn indexed(
        &mut self,
        count: Expr,
        item: &dyn Fn(Expr) -> Operand,
        mut context: Context,
    ) -> ReadPlan {
        if context.loops > MAX_CONTAINER_NESTING {
            return omitted();
        }
        let (index, limit) = (context.vars.fresh(), self.item_limit(&context));
        context.loops += 1;
        self.reads += 4;
        let item = self.read_plan(&item(index.get()), context).into();
        ReadPlan::Sequence { kind: ListKind::Array, count, limit, index, step: Vec::new(), item }
    }
}
