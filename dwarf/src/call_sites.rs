//! What a caller's debug information says that it passed, which is how entry values are found.

use std::collections::HashSet;

use gimli::{AttributeValue, constants as dw};

use crate::arch::ExitKind;
use crate::info::{Die, Producer};
use crate::{Binary, FileAddress, Function, Location, LocationExpr, Position, Storage};

/// How many functions are searched for a chain of tail calls.
const MAX_TAIL_CALLEES: usize = 64;

fn call_sites(function: &Die) -> impl Iterator<Item = Die> + use<> {
    let mut seen = HashSet::new();
    let mut pending = function.children();
    std::iter::from_fn(move || {
        loop {
            let die = pending.pop()?;
            match die.tag() {
                dw::DW_TAG_call_site | dw::DW_TAG_GNU_call_site => return Some(die),
                dw::DW_TAG_lexical_block | dw::DW_TAG_inlined_subroutine
                    if seen.insert(die.key()) =>
                {
                    pending.extend(die.children())
                }
                _ => {}
            }
        }
    })
}

fn return_address_of(site: &Die) -> Option<FileAddress> {
    site.own_address(dw::DW_AT_call_return_pc)
        .or_else(|| site.own_address(dw::DW_AT_low_pc))
        .map(FileAddress)
}

fn lists_tail_call(function: &Die) -> bool {
    call_sites(function).any(|site| {
        site.own_flag(dw::DW_AT_call_tail_call) || site.own_flag(dw::DW_AT_GNU_tail_call)
    })
}

impl Position {
    /// What the call that returns to `return_address` passed for `wanted`, an entry register or a
    /// removed parameter, in terms of this position's frame. The call must be to `callee`: after a
    /// tail call, the arguments at hand are those of another function.
    pub fn call_site_value(
        &self,
        return_address: FileAddress,
        callee: &Function,
        wanted: &LocationExpr,
    ) -> Option<LocationExpr> {
        let outermost = self.with_outer_frames().pop()?.function?.die?;
        let site =
            call_sites(&outermost).find(|site| return_address_of(site) == Some(return_address))?;
        let origin = site
            .own_reference(dw::DW_AT_call_origin)
            .or_else(|| site.own_reference(dw::DW_AT_abstract_origin))?;
        if origin.name()? != callee.die.as_ref()?.name()?
            || !self.binary.is_entered_by(return_address, callee)
        {
            return None;
        }
        let evaluator = self.evaluator()?;
        let is_wanted = |parameter: &Die| match wanted {
            LocationExpr::EntryRegister(register) => {
                evaluator.attribute(parameter, dw::DW_AT_location)
                    == Location::Whole(Storage::Value(LocationExpr::Register(*register)))
            }
            LocationExpr::CallerParameter(key) => {
                [dw::DW_AT_call_parameter, dw::DW_AT_abstract_origin]
                    .iter()
                    .any(|name| parameter.own_reference_key(*name) == Some(*key))
            }
            _ => false,
        };
        let parameter = site.children().into_iter().find(is_wanted)?;
        match parameter.own(dw::DW_AT_call_value).or(parameter.own(dw::DW_AT_GNU_call_site_value))?
        {
            AttributeValue::Exprloc(expression) => Some(evaluator.value(expression.0, None)),
            _ => None,
        }
    }
}

impl Binary {
    /// Whether a frame of `callee` that returns to `return_address` was entered by that very call.
    fn is_entered_by(&'static self, return_address: FileAddress, callee: &Function) -> bool {
        let Some(die) = &callee.die else { return false };
        if !self.info().is_some_and(|info| std::ptr::eq(info, die.unit.lazy.info)) {
            return !lists_tail_call(die);
        }
        // An overload or a clone has the callee's name, and may have jumped to it.
        let caller = self.code_at(FileAddress(return_address.0.wrapping_sub(1))).ok();
        let called = caller.and_then(|code| code.callee_before(return_address.0)).map(FileAddress);
        let is_other = |at| at != callee.entry && self.subprogram_at(at).is_some();
        // GCC lists every tail call, which tells a jump to the entry from a loop.
        let makes_none = matches!(die.unit.producer, Producer::Gcc { .. }) && !lists_tail_call(die);
        !called.is_some_and(is_other) && (makes_none || !self.may_tail_call_itself(callee.entry))
    }

    fn may_tail_call_itself(&'static self, entry: FileAddress) -> bool {
        let mut reached = vec![entry.0];
        for next in 0..MAX_TAIL_CALLEES {
            let Some(function) = reached.get(next) else { return false };
            let Ok(code) = self.code_at(FileAddress(*function)) else { return true };
            for exit in code.exits() {
                match exit.kind {
                    ExitKind::Return => {}
                    _ if self.holds_frame_at(FileAddress(exit.address)) => {}
                    ExitKind::IndirectJump if code.is_relative_table_jump(exit.address) => {}
                    ExitKind::IndirectJump => return true,
                    ExitKind::Jump(target)
                        if target == entry.0 || self.is_plt(FileAddress(target)) =>
                    {
                        return true;
                    }
                    ExitKind::Jump(target) if reached.contains(&target) => {}
                    ExitKind::Jump(target) => reached.push(target),
                }
            }
        }
        true
    }
}
