//! The places on the stack that LLVM gives for arguments, which do not always hold them.
//!
//! It describes the word that holds an argument's address as if it were the argument. It also
//! describes the place of an argument that the function ignores, and so that callers leave unset.

use std::ops::Range;

use crate::arch::{self, Register};
use crate::info::{Die, Evaluator, Producer};
use crate::languages::rust;
use crate::types::{Copying, Kind, Language, Type};
use crate::{
    Binary, FileAddress, Function, Location, LocationExpr, Operator, Storage, Unavailable,
};

/// What the place that the debug information states for a parameter holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Held {
    Object,
    Address,
    Either,
    MaybeNothing,
}

impl Held {
    /// Where the object is.
    pub fn object_at(self, stated: Location) -> Location {
        match (self, stated) {
            (Held::Address, Location::Whole(Storage::Memory(word))) => {
                Location::Whole(Storage::Memory(word.load(8)))
            }
            (Held::Either, _) => Location::unavailable(Unavailable::Other(
                "the debug information may describe its address instead",
            )),
            (Held::MaybeNothing, _) => Location::unavailable(Unavailable::OptimizedOut),
            (_, stated) => stated,
        }
    }
}

fn base_and_offset(address: &LocationExpr) -> (&LocationExpr, i64) {
    match address {
        LocationExpr::Binary(Operator::Add, base, added)
            if let LocationExpr::Const(added) = **added =>
        {
            (base, added as i64)
        }
        base => (base, 0),
    }
}

/// Whether some convention other than System V's would pass it by address.
fn is_bulky(ty: &Type) -> bool {
    !matches!(ty.size, None | Some(0 | 1 | 2 | 4 | 8))
}

fn is_aggregate(ty: &Type) -> bool {
    matches!(ty.resolved().kind, Kind::Composite(_) | Kind::Array { .. } | Kind::Complex)
}

fn is_non_trivial(ty: &Type) -> bool {
    ty.composite().is_some_and(|class| class.copying == Copying::NonTrivial)
}

impl Binary {
    /// For each parameter whose one place is in the caller's frame, its offset from the canonical
    /// frame address.
    fn argument_slots(&'static self, die: &Die, parameters: &[Die]) -> Option<Vec<Option<i64>>> {
        // No row lies inside a prologue, so the first with a frame has all of it.
        let rows = die.unit.lines().rows_in(die.ranges().first()?.clone());
        let mut addresses = rows.iter().map(|row| FileAddress(row.address));
        let first = addresses.clone().next()?;
        let at = addresses.find(|at| self.holds_frame_at(*at)).unwrap_or(first);
        let cfa = self.cfa_at(at)?;
        let base = Evaluator::new(die.unit, at.0, Ok(LocationExpr::Cfa)).frame_base_of(die);
        let evaluator = Evaluator::new(die.unit, at.0, base);
        let slot = |parameter: &Die| {
            let Location::Whole(Storage::Memory(address)) = evaluator.variable(parameter) else {
                return None;
            };
            let ((own, offset), (base, top)) = (base_and_offset(&address), base_and_offset(&cfa));
            offset
                .checked_sub(top)
                .filter(|above| *above >= 0 && own == base && parameter.has_fixed_location())
        };
        Some(parameters.iter().map(slot).collect())
    }

    /// The parts of the stack that the function addresses, from the canonical frame address.
    fn used_arguments(&'static self, function: &Function) -> Option<Vec<Range<i64>>> {
        let code = self.code_at(function.entry).ok()?;
        let mut used = Vec::new();
        for (at, register, bytes) in code.stack_operands() {
            let cfa = self.cfa_at(FileAddress(at))?;
            let (base, top) = base_and_offset(&cfa);
            if *base == LocationExpr::Register(register) {
                used.push(bytes.start.wrapping_sub(top)..bytes.end.wrapping_sub(top));
            }
        }
        Some(used)
    }

    /// What each parameter's stated place holds.
    pub(crate) fn held_by(&'static self, function: &Function, parameters: &[Die]) -> Vec<Held> {
        let types: Vec<Type> = parameters.iter().map(Die::ty).collect();
        let die = function.die.as_ref().filter(|die| {
            !function.is_inlined
                && !matches!(die.unit.producer, Producer::Gcc { .. })
                && die.unit.language != Language::Go
                && parameters.iter().any(Die::has_fixed_location)
        });
        let Some((die, slots)) =
            die.and_then(|die| Some((die, self.argument_slots(die, parameters)?)))
        else {
            return vec![Held::Object; parameters.len()];
        };
        let held = |(index, (slot, ty)): (usize, (&Option<i64>, &Type))| match *slot {
            None => Held::Object,
            Some(_) if die.unit.language == Language::Rust => {
                self.held_in_rust(function, die, parameters, &slots, index)
            }
            Some(_) if is_non_trivial(ty) => Held::Address,
            Some(arch::WIN64_HOMES..) if is_bulky(ty) && self.is_win64(function) => Held::Address,
            Some(_) => Held::Object,
        };
        let may_skip = slots.iter().any(Option::is_some) && !self.is_unoptimized(function);
        let used = may_skip.then(|| self.used_arguments(function)).flatten();
        let checked = |own @ (_, (slot, ty)): (usize, (&Option<i64>, &Type))| {
            let held = held(own);
            let size = if held == Held::Address { 8 } else { ty.size.unwrap_or(0) };
            let is_ignored = slot.zip(used.as_ref()).is_some_and(|(start, used)| {
                let place = start..start.saturating_add_unsigned(size);
                // A scalar that is not passed has no place at all.
                is_aggregate(ty)
                    && size > 0
                    && !used.iter().any(|own| own.start < place.end && place.start < own.end)
            });
            if is_ignored { Held::MaybeNothing } else { held }
        };
        slots.iter().zip(&types).enumerate().map(checked).collect()
    }

    /// An `extern "C"` function has the object there, and any other its address. The debug
    /// information does not say which kind a function is.
    fn held_in_rust(
        &self,
        function: &Function,
        die: &Die,
        parameters: &[Die],
        slots: &[Option<i64>],
        index: usize,
    ) -> Held {
        let types: Vec<Type> = parameters.iter().map(Die::ty).collect();
        let (ty, slot) = (&types[index], slots[index].unwrap_or(0));

        let most_words = types[..index].iter().map(rust::most_words).sum::<usize>()
            + usize::from(is_bulky(&die.ty()));
        if !is_bulky(ty) || !arch::may_be_word_at(index, most_words, slot) {
            return Held::Object;
        } else if !is_aggregate(ty) {
            // Only Microsoft's convention passes a 128-bit integer by address.
            let is_in_doubt = arch::may_be_win64(self.elf(), function.entry.0);
            return if is_in_doubt { Held::Either } else { Held::Object };
        }
        let evaluator = Evaluator::new(die.unit, function.entry.0, Ok(LocationExpr::Cfa));
        let is_behind_register = |parameter: &Die| {
            matches!(evaluator.variable(parameter),
                Location::Whole(Storage::Memory(LocationExpr::Register(own)))
                    if !own.is_callee_saved() && own != Register::STACK_POINTER)
        };
        let overlaps = |(other, at): (usize, &Option<i64>)| {
            let size = types[other].size.unwrap_or(0);
            let end = |start: i64| start.saturating_add_unsigned(size);
            at.is_some_and(|at| slots.iter().flatten().any(|own| at < *own && *own < end(at)))
        };
        let as_c = Location::Whole(Storage::Memory(LocationExpr::Cfa.offset(slot)));
        let is_exported = || {
            let mut symbols = self.symbol_table().starting_at(function.entry);
            symbols.any(|symbol| die.name().as_deref() == Some(symbol.name))
        };
        if parameters.iter().any(is_behind_register) || slots.iter().enumerate().any(overlaps) {
            Held::Address
        } else if arch::system_v(&types, &die.ty()).parameters.get(index) == Some(&as_c)
            && is_exported()
        {
            Held::Object
        } else {
            Held::Either
        }
    }
}
