//! Variables that Go says are in one place.
//!
//! For `a = b`, Go gives the name `a` to the value of `b` from where that was computed, which may
//! be long before the assignment. Nothing marks the assignment itself, so while the two share a
//! place, `a` is not believed.

use crate::info::{Die, Evaluator};
use crate::languages::go::{is_result, stated_at_entry};
use crate::languages::parameters_of;
use crate::{FileAddress, Function, Location, LocationExpr, Position, Storage, Unavailable};

const EARLY: Unavailable = Unavailable::Other("described by another variable's place");

fn is_place(storage: &Storage) -> bool {
    matches!(storage, Storage::Memory(_) | Storage::Value(LocationExpr::Register(_)))
}

fn shared(a: &Location, b: &Location) -> Vec<Storage> {
    let (own, other) = (a.storages().into_iter(), b.storages());
    own.filter(|storage| is_place(storage) && other.contains(storage)).cloned().collect()
}

fn stated(variable: &Die, address: u64) -> Location {
    Evaluator::new(variable.unit, address, Ok(LocationExpr::Cfa)).variable(variable)
}

fn declared_line(variable: &Die) -> u64 {
    variable.number(gimli::DW_AT_decl_line).unwrap_or(0)
}

impl Position {
    /// Whether the value that the local starts with was computed above its declaration, so that it
    /// is declared as a copy.
    fn starts_as_copy(&self, local: &Die, function: &Function) -> bool {
        let is_above = || {
            let defined = local.location_starts().into_iter().min()?.checked_sub(1)?;
            let frames = self.binary.position_at(FileAddress(defined)).with_outer_frames();
            let is_own = |own: &Function| own.entry == function.entry && own.name == function.name;
            let frame =
                frames.into_iter().find(|frame| frame.function.as_ref().is_some_and(is_own))?;
            Some(u64::from(frame.source?.line) < declared_line(local))
        };
        is_above().unwrap_or(true)
    }

    /// Whether `own` may have been given the place of `other` ahead of an assignment.
    fn may_be_early(&self, own: &Die, other: &Die, function: &Function) -> bool {
        let is_parameter =
            |die: &Die| die.tag() == gimli::DW_TAG_formal_parameter && !is_result(die);
        let is_later =
            (declared_line(own), !is_parameter(own)) > (declared_line(other), !is_parameter(other));
        match (is_parameter(own) && is_parameter(other), is_later) {
            // An inlined call may be passed one value twice.
            (true, _) if function.is_inlined => false,
            (true, _) => {
                let passed = || {
                    let all = parameters_of(function.die.as_ref()?);
                    let index = all.iter().position(|parameter| parameter.key() == own.key())?;
                    self.binary.passed_parameters(function)?.into_iter().nth(index)
                };
                let both =
                    shared(&stated_at_entry(own, function), &stated_at_entry(other, function));
                let is_owner =
                    |passed: Location| both.iter().all(|at| passed.storages().contains(&at));
                both.is_empty() || !passed().is_some_and(is_owner)
            }
            (_, false) => !self.starts_as_copy(other, function),
            // What a variable starts with is its own, whoever else is given it.
            (_, true) => {
                let start = own.location_starts().into_iter().min().unwrap_or(0);
                shared(&stated(own, start), &stated(other, start)).is_empty()
            }
        }
    }

    /// `location`, without the places that one of `neighbours` may have a better right to.
    pub(super) fn without_aliases(
        &self,
        location: Location,
        variable: &Die,
        function: &Function,
        neighbours: &[(Die, Location)],
    ) -> Location {
        let mut doubted = Vec::new();
        for (other, place) in neighbours.iter().filter(|(other, _)| other.key() != variable.key()) {
            let both = shared(&location, place);
            if !both.is_empty() && self.may_be_early(variable, other, function) {
                doubted.extend(both);
            }
        }
        let believed =
            |own: Storage| if doubted.contains(&own) { Storage::Unavailable(EARLY) } else { own };
        match location {
            Location::Whole(storage) => Location::Whole(believed(storage)),
            Location::Pieces(mut pieces) => {
                pieces.iter_mut().for_each(|piece| piece.storage = believed(piece.storage.clone()));
                Location::Pieces(pieces)
            }
        }
    }

    /// The function's variables that have location lists, in whatever block, and where each is here.
    pub(super) fn go_neighbours(&self, function: &Function) -> Vec<(Die, Location)> {
        const MAX_ENTRIES: usize = 4096;
        let (mut pending, mut found) =
            (function.die.iter().flat_map(Die::children).collect::<Vec<_>>(), Vec::new());
        for _ in 0..MAX_ENTRIES {
            let Some(die) = pending.pop() else { break };
            if die.tag() == gimli::DW_TAG_lexical_block {
                pending.extend(die.children());
            } else if !die.has_fixed_location()
                && die.name().is_some_and(|name| !name.contains(['.', '~']))
            {
                found.push((die.clone(), stated(&die, self.address.0)));
            }
        }
        found
    }
}
