//! Whether a local that has a slot for all of its scope has been given a value yet.

use std::collections::BTreeSet;

use crate::arch::{Code, Register};
use crate::info::Die;
use crate::types::Language;
use crate::{Location, LocationExpr, Moment, Operator, Position, Storage};

/// How many lines a declaration is taken to span at most.
const LONGEST_DECLARATION: u32 = 12;

/// The expression as a register and a distance from it.
fn based(expr: &LocationExpr, cfa: Option<&LocationExpr>) -> Option<(Register, i64)> {
    match expr {
        LocationExpr::Register(register) => Some((*register, 0)),
        LocationExpr::Cfa => based(cfa?, None),
        LocationExpr::Binary(Operator::Add, base, added) => {
            let (LocationExpr::Const(added), (base, offset)) = (&**added, based(base, cfa)?) else {
                return None;
            };
            Some((base, offset.wrapping_add(*added as i64)))
        }
        _ => None,
    }
}

impl Position {
    /// Whether the declaration of `local` has yet to finish, so that its slot holds leftovers.
    pub(crate) fn precedes(&self, local: &Die, location: &Location) -> bool {
        let Some((here, declared)) = self.source.as_ref().zip(local.declared_at()) else {
            return false;
        };
        // Rust opens a block for each `let`, so what is in scope has been set.
        if self.language() == Language::Rust || here.file != declared.file {
            return false;
        }
        match (here.line.checked_sub(declared.line), self.moment) {
            (None, _) | (Some(0), Moment::LineStart) => true,
            (Some(0), Moment::Within) => self.may_be_unwritten(local, location),
            (Some(..LONGEST_DECLARATION), Moment::Within) => self.is_unwritten(local, location),
            _ => false,
        }
    }

    fn uses_of(&self, code: &Code, local: &Die, location: &Location) -> Option<BTreeSet<u64>> {
        let Location::Whole(Storage::Memory(slot)) = location else { return None };
        let (base, start) = based(slot, self.binary.cfa_at(self.address).as_ref())?;
        let end = start.checked_add_unsigned(local.ty().size?)?;
        // A callee may fill a scalar in, but an object that it is making is not one yet.
        let pending_call = if local.ty().composite().is_some() { self.address.0 } else { 0 };
        Some(code.uses_of_slot(base, start..end, pending_call))
    }

    /// Whether some way here passes no use of the slot, as the way to an initializer's call does.
    fn may_be_unwritten(&self, local: &Die, location: &Location) -> bool {
        let Ok(code) = self.binary.code_at(self.address) else { return false };
        self.uses_of(&code, local, location).is_some_and(|uses| {
            code.reaches(code.entry, code.instruction_start(self.address.0), &|at| {
                uses.contains(&at)
            })
        })
    }

    /// Whether no way here passes a use of the slot, since its block began.
    fn is_unwritten(&self, local: &Die, location: &Location) -> bool {
        let is_unoptimized = |function| self.binary.is_unoptimized(function);
        let code = self.binary.code_at(self.address).ok();
        let Some(code) = code.filter(|_| self.function.as_ref().is_some_and(is_unoptimized)) else {
            return false;
        };
        let here = code.instruction_start(self.address.0);
        let Some(uses) = self.uses_of(&code, local, location) else { return false };
        // Unoptimized code is in the order of its source.
        if uses.first().is_none_or(|first| *first < here) {
            return false;
        }
        let owns = |block: &Die| block.children().iter().any(|own| own.key() == local.key());
        let blocks = self.function.iter().flat_map(|own| &own.die).flat_map(|die| self.blocks(die));
        let start = blocks.filter(owns).find_map(|block| Some(block.ranges().first()?.start));
        uses.iter().all(|at| !code.reaches(*at, here, &|passed| Some(passed) == start))
    }
}
