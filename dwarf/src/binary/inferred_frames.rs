//! Unwinding rules for the functions that the call frame information leaves out.

use std::collections::BTreeMap;
use std::ops::Range;

use rayon::prelude::*;

use super::Binary;
use crate::arch::{CallersFrame, FrameState, RETURN_ADDRESS_OFFSET, Register, frame_states};
use crate::{CompactRow, CompactRule, FileAddress, LocationExpr, Symbol, SymbolKind, UnwindRow};

fn rule_of(state: FrameState) -> CompactRule {
    let saved_frame_pointer = match state.callers_frame {
        CallersFrame::InRegister => None,
        CallersFrame::Saved(depth) if let Ok(offset) = i16::try_from(-depth) => Some(offset),
        _ => return CompactRule::Unsupported,
    };
    match state.above_frame.or(state.above_stack) {
        Some(offset) => CompactRule::Frame {
            from_frame_pointer: state.above_frame.is_some(),
            offset,
            saved_frame_pointer,
        },
        None => CompactRule::Unsupported,
    }
}

/// Nothing tells where the other registers that the caller relies on were saved.
fn row_of(rule: CompactRule) -> Option<UnwindRow> {
    let CompactRule::Frame { from_frame_pointer, offset, saved_frame_pointer } = rule else {
        return None;
    };
    let base = if from_frame_pointer { Register::FRAME_POINTER } else { Register::STACK_POINTER };
    let saved = |offset| LocationExpr::Cfa.offset(offset).load(8);
    let unchanged = LocationExpr::Register(Register::FRAME_POINTER);
    Some(UnwindRow {
        cfa: LocationExpr::Register(base).offset(offset.into()),
        registers: vec![
            (Register::INSTRUCTION_POINTER, saved(RETURN_ADDRESS_OFFSET)),
            (Register::FRAME_POINTER, saved_frame_pointer.map_or(unchanged, |at| saved(at.into()))),
            (Register::STACK_POINTER, LocationExpr::Cfa),
        ],
        is_signal_frame: false,
    })
}

impl Binary {
    fn inferred_rules(&self, symbol: &Symbol) -> Vec<(Range<u64>, CompactRule)> {
        // A cold part begins with its function's frame on the stack.
        if symbol.kind != SymbolKind::Function || symbol.name.contains(".cold") {
            return Vec::new();
        }
        let extent = symbol.address.0..symbol.address.0.saturating_add(symbol.size);
        let states = frame_states(self.elf, extent).into_iter();
        let rules = states.map(|(addresses, state)| (addresses, rule_of(state)));
        rules.filter(|(_, rule)| *rule != CompactRule::Unsupported).collect()
    }

    /// As [`Binary::unwind_row`] or, where there is none, as the function's instructions imply.
    pub fn unwind_row_or_inferred(&'static self, address: FileAddress) -> Option<UnwindRow> {
        self.unwind_row(address).or_else(|| {
            let mut rules = self.inferred_rules(self.symbol_at(address)?).into_iter();
            row_of(rules.find(|(addresses, _)| addresses.contains(&address.0))?.1)
        })
    }

    /// As [`Binary::compact_unwind_rows`], with inferred rows for the functions that have none.
    pub fn compact_unwind_rows_or_inferred(&'static self) -> Vec<CompactRow> {
        let described = self.compact_unwind_rows();
        let is_left_out = |symbol: &&Symbol| {
            let next = described.partition_point(|row| row.start <= symbol.address);
            let end = symbol.address.0.saturating_add(symbol.size);
            symbol.is_code()
                && described[..next].last().is_none_or(|row| row.rule == CompactRule::Missing)
                && described.get(next).is_none_or(|row| row.start.0 >= end)
        };
        let left_out = self.own_symbols().par_iter().filter(is_left_out);
        let inferred: Vec<_> = left_out.flat_map_iter(|own| self.inferred_rules(own)).collect();
        if inferred.is_empty() {
            return described;
        }
        let mut rules: BTreeMap<u64, CompactRule> =
            described.iter().map(|row| (row.start.0, row.rule)).collect();
        for (addresses, rule) in inferred {
            rules.insert(addresses.start, rule);
            rules.entry(addresses.end).or_insert(CompactRule::Missing);
        }
        let row = |(start, rule)| CompactRow { start: FileAddress(start), rule };
        let mut rows: Vec<CompactRow> = rules.into_iter().map(row).collect();
        rows.dedup_by_key(|row| row.rule);
        rows
    }
}
