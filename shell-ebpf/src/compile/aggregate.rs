//! Building an aggregate's key, and adding the hit to its row.

use super::emitter::Emitter;
use crate::aggregate::part_size;
use crate::asm::*;
use crate::ir::{
    AggregateLayout, Buckets, Expr, Handler, Key, KeyKind, Measure, Op, Sink, Text, Vars,
};
use crate::layout::{key, row, scratch};
use crate::{Counter, Result};

/// Rounds of compare-and-swap; one is lost only to a thread that set a new extreme meanwhile.
const EXTREME_ATTEMPTS: usize = 8;

/// The bucket's number. Negative values get negative numbers.
fn bucket(value: Expr, signed: bool, buckets: Buckets, vars: &mut Vars) -> Expr {
    let is_negative = if signed { value.clone().is_negative() } else { Expr::Const(0) };
    match buckets {
        Buckets::PowersOfTwo => {
            let length =
                is_negative.clone().select(value.clone().negated(), value).bit_length(vars);
            length.shared(vars, |length, _| is_negative.select(length.clone().negated(), length))
        }
        // Complementing makes the division round down for negative values too.
        Buckets::Linear { step } => {
            let (divide, complement) =
                (Op::Divide { signed: false }, |e: Expr| e.binary(Op::Xor, u64::MAX));
            is_negative.select(
                complement(complement(value.clone()).binary(divide, step)),
                value.binary(divide, step),
            )
        }
    }
}

impl Emitter<'_> {
    pub fn build_key(&mut self, handler: &Handler) -> Result<()> {
        let Sink::Aggregate(layout) = &self.plan.sink else { return Ok(()) };
        let base = self.sizes.key_offset;
        self.clear(base, self.sizes.key as i16);
        self.get(4, R0, scratch::LABEL);
        self.put(4, base + key::LABEL, R0);
        let mut offset = key::PARTS;
        for (part, kind) in handler.keys.iter().zip(&layout.keys) {
            match (part, kind) {
                (Key::Text(text), KeyKind::Text { limit }) => {
                    self.text_key(text, *limit, base + offset)?
                }
                (Key::SavedText(place), KeyKind::Text { limit }) => {
                    self.copy_text_key(place, *limit, base + offset)?
                }
                (Key::UserStack { instruction, stack, frame }, _) => {
                    self.user_stack_key([instruction, stack, frame], offset as u32)?
                }
                (Key::KernelStack, _) => {
                    self.address(R2, RECORD, base + offset);
                    self.kernel_stack();
                }
                (Key::Integer(value), _) => {
                    self.expr(value)?;
                    self.put(8, base + offset, R0);
                }
                (Key::Text(_) | Key::SavedText(_), _) => self.jump(self.on_failure),
            }
            offset += part_size(*kind) as i16;
        }
        if let (Some(Measure { value, signed }), Some(buckets)) = (&handler.measure, layout.buckets)
        {
            let mut vars = self.internal_variables();
            let measured = vars.fresh();
            self.expr(value)?;
            self.put(8, scratch::MEASURE, R0);
            self.put(8, self.variable(measured), R0);
            self.expr(&bucket(measured.get(), *signed, buckets, &mut vars))?;
            self.put(8, base + key::BUCKET, R0);
            self.put(4, base + key::SIGNED, i32::from(*signed));
        }
        Ok(())
    }

    /// A length, then the bytes. One byte more than the limit marks a text that goes on.
    fn text_key(&mut self, text: &Text, limit: u32, offset: i16) -> Result<()> {
        self.copy_text_key(
            &text.place_in_record(limit + 1, &mut self.internal_variables()),
            limit,
            offset,
        )
    }

    fn copy_text_key(&mut self, place: &Expr, limit: u32, offset: i16) -> Result<()> {
        self.expr(place)?;
        self.mov(R2, R0);
        self.alu(Alu::Rsh, R0, 32);
        self.index(RECORD, self.sizes.record);
        self.mov(R3, R1);
        self.alu(Alu::Lsh, R2, 32);
        self.alu(Alu::Rsh, R2, 32);
        self.put(8, offset, R2);
        self.clamp(R2, limit);
        self.address(R1, RECORD, offset + 8);
        self.call(Helper::ProbeReadKernel);
        Ok(())
    }

    pub fn update_row(&mut self, layout: &AggregateLayout) {
        let base = self.sizes.key_offset;
        self.map_call(Helper::MapLookupElem, MapRole::Rows, base);
        self.unless(Test::Ne, R0, 0, |e| {
            e.clear(scratch::BLANK_ROW, row::SIZE);
            e.map_update(MapRole::Rows, base, scratch::BLANK_ROW, true);
            e.map_call(Helper::MapLookupElem, MapRole::Rows, base);
            e.unless(Test::Ne, R0, 0, |e| e.count_and_leave(Counter::LostRows));
        });
        self.mov(HELD, R0);
        if layout.buckets.is_some() {
            self.add_measure();
        }
        // Last, so that a row with a count always has its extremes.
        self.mov(R1, 1);
        self.atomic(Atomic::Add, HELD, row::COUNT, R1);
    }

    /// Flipping the sign bit lets signed values be compared as unsigned ones.
    fn add_measure(&mut self) {
        self.get(8, R3, scratch::MEASURE);
        self.get(4, R1, self.sizes.key_offset + key::SIGNED);
        self.alu(Alu::Lsh, R1, 63);
        self.alu(Alu::Xor, R3, R1);
        self.raise(row::MAX);
        self.alu(Alu::Xor, R3, -1);
        self.raise(row::INVERTED_MIN);

        self.get(8, R1, scratch::MEASURE);
        self.mov(R2, R1);
        self.alu(Alu::Lsh, R1, 32);
        self.alu(Alu::Rsh, R1, 32);
        self.atomic(Atomic::Add, HELD, row::SUM_LOW, R1);
        self.alu(Alu::Rsh, R2, 32);
        self.unless(Test::Eq, R2, 0, |e| e.atomic(Atomic::Add, HELD, row::SUM_HIGH, R2));
    }

    /// Raises a field of the held row to `r3`.
    fn raise(&mut self, field: i16) {
        let end = self.label();
        self.load(8, R0, HELD, field);
        for _ in 0..EXTREME_ATTEMPTS {
            self.branch(Test::Ge, R0, R3, end);
            self.mov(R2, R0);
            self.atomic(Atomic::CompareExchange, HELD, field, R3);
            self.branch(Test::Eq, R0, R2, end);
        }
        self.place(end);
    }
}
