//! Where a function's parameters are at its entry.
//!
//! There are three witnesses. The debug information is often silent there, or describes a slot that
//! has yet to be filled. The calling convention holds only if the compiler kept to it and described
//! every parameter. The first instructions show where they take each parameter from.

use std::collections::HashMap;

use gimli::constants as dw;

use crate::arch::{self, Base, Byte, Provenance, Register};
use crate::info::{Die, Evaluator, Producer};
use crate::stack_arguments::Held;
use crate::types::Language;
use crate::{FileAddress, Function, Location, LocationExpr, Position, Storage, Unavailable};

pub(crate) const IN_PROLOGUE: Unavailable = Unavailable::Other("the frame is not set up here");
/// A larger parameter is not traced.
const MAX_SIZE: u64 = 4096;

/// Whether the location is found through a register that holds the caller's value until the
/// prologue has run.
pub(crate) fn is_in_frame(location: &Location) -> bool {
    let is_frame = |expr: &LocationExpr| {
        matches!(
            expr,
            LocationExpr::Cfa
                | LocationExpr::Register(Register::STACK_POINTER | Register::FRAME_POINTER)
        )
    };
    let is_base =
        |expr: &LocationExpr| matches!(expr, LocationExpr::Register(own) if own.is_callee_saved());
    location.unavailable_reason() == Some(IN_PROLOGUE)
        || location.mentions(&mut |expr| is_frame(expr))
        || matches!(location, Location::Whole(Storage::Memory(address)) if address.any(&mut |expr| is_base(expr)))
}

fn size_of(parameter: &Die) -> usize {
    parameter.ty().size.filter(|size| *size <= MAX_SIZE).unwrap_or(0) as usize
}

/// Whether some part is missing that is not merely in a vector register.
fn has_gap(location: &Location, size: usize) -> bool {
    let is_missing = |storage: &&Storage| matches!(storage, Storage::Unavailable(why) if !matches!(why, Unavailable::InRegister(_)));
    let is_short = matches!(location, Location::Pieces(pieces)
        if pieces.iter().fold(0u64, |all, own| all.saturating_add(own.bits)) < size as u64 * 8);
    is_short || location.storages().iter().any(is_missing)
}

/// Takes from `found` the bytes that `known` lacks.
fn fill(known: &mut [Byte], found: &[Byte]) {
    for (byte, found) in known.iter_mut().zip(found) {
        if *byte == Byte::Unknown && found.is_passed() {
            *byte = *found;
        }
    }
}

fn disagree(a: &[Byte], b: &[Byte]) -> bool {
    a.iter().zip(b).any(|(a, b)| a.is_passed() && b.is_passed() && a != b)
}

/// A parameter, with what the debug information says of it at the entry.
struct Stated<'a> {
    die: &'a Die,
    size: usize,
    location: Location,
    held: Held,
    /// Whether that is a slot, which is right only once the prologue has filled it.
    is_slot: bool,
}

impl Stated<'_> {
    /// Whether `place` has what the stated location lacks. A caller that sees the function need not
    /// set a register that it ignores, so each must be stated or be read.
    fn is_completed_by(&self, place: &Location, is_read: &dyn Fn(Register) -> bool) -> bool {
        let has = |location: &Location, own| {
            location.mentions(&mut |expr| *expr == LocationExpr::Register(own))
        };
        let agrees = |own| match (has(&self.location, own), has(place, own)) {
            (false, true) => is_read(own),
            (is_stated, is_placed) => is_stated == is_placed,
        };
        has_gap(&self.location, self.size)
            && !has_gap(place, self.size)
            && !place.mentions(&mut |expr| *expr == LocationExpr::Cfa)
            && Register::general().all(agrees)
    }

    fn chosen(
        &self,
        by_convention: Option<Location>,
        is_read: &dyn Fn(Register) -> bool,
    ) -> Location {
        let is_described = self.die.own(dw::DW_AT_location).is_some();
        match by_convention {
            _ if self.held == Held::MaybeNothing => self.location.clone(),
            _ if self.is_slot => by_convention.unwrap_or(Location::unavailable(IN_PROLOGUE)),
            Some(place) if self.die.unit.language == Language::Go => place,
            // An argument with no location at all is unused, and callers need not pass it.
            Some(place) if is_described => {
                // GCC describes an `__int128` by registers that it has yet to be moved to.
                let is_int128 = self.size == 16
                    && self.die.ty().signedness().is_some()
                    && place.unavailable_reason().is_none();
                let is_lacking = has_gap(&self.location, self.size) && !has_gap(&place, self.size);
                // LLVM does not pass one that is assigned to before it is used, either.
                let is_passed = matches!(self.die.unit.producer, Producer::Gcc { .. })
                    || (matches!(place, Location::Whole(Storage::Memory(_)))
                        && self.die.ty().composite().is_some());
                if (is_lacking && is_passed) || is_int128 || self.is_completed_by(&place, is_read) {
                    place
                } else {
                    self.location.clone()
                }
            }
            _ => self.location.clone(),
        }
    }
}

impl Position {
    /// The places of the parameters at the function's entry, given those that DWARF states there.
    pub(crate) fn parameters_at_entry(
        &self,
        function: &Function,
        parameters: &[Die],
        held: &[Held],
        stated: Vec<Location>,
    ) -> Vec<Location> {
        let stated: Vec<Stated> = (parameters.iter().zip(held).zip(stated))
            .map(|((die, &held), location)| {
                // GCC also gives a whole function a register that is loaded only on the way.
                let is_unloaded = die.unit.language != Language::Go
                    && location.mentions(
                        &mut |expr| matches!(expr, LocationExpr::Register(own) if own.is_scratch()),
                    );
                let is_slot = die.has_fixed_location() && (is_in_frame(&location) || is_unloaded);
                Stated { die, size: size_of(die), location, held, is_slot }
            })
            .collect();
        let is_read = |own| arch::is_read_first(self.binary.elf(), function.entry.0, own);
        let choose = |passed: Option<&[Location]>| -> Vec<Location> {
            let place = |index: usize| passed.and_then(|places| places.get(index)).cloned();
            stated
                .iter()
                .enumerate()
                .map(|(index, own)| own.chosen(place(index), &is_read))
                .collect()
        };
        let passed = self.binary.passed_parameters(function);
        let chosen = choose(passed.as_deref());
        let is_settled = |own: &Stated| !own.is_slot && !has_gap(&own.location, own.size);
        let is_traced = self.language() != Language::Go && !stated.iter().all(is_settled);
        let Some(code) = is_traced.then(|| self.binary.code_at(function.entry).ok()).flatten()
        else {
            return chosen;
        };
        let at_entry = Provenance::new(&code);
        let bytes_of = |places: &[Location]| -> Vec<Option<Vec<Byte>>> {
            places.iter().zip(&stated).map(|(at, own)| at_entry.bytes_now(at, own.size)).collect()
        };
        let traced = self.traced(function, &stated, Provenance::new(&code));
        // Clang can leave a parameter out of the debug information, which shifts those after it.
        let is_refuted =
            (bytes_of(&chosen).iter().zip(&traced).zip(&stated)).any(|((at, traced), own)| {
                (own.is_slot
                    || matches!(own.die.unit.producer, Producer::Clang { .. })
                        && has_gap(&own.location, own.size))
                    && at.as_ref().is_some_and(|expected| disagree(expected, traced))
            });
        let mut places = if is_refuted { choose(None) } else { chosen };
        let known = bytes_of(&places);
        // A byte that two parameters claim was assigned from one to the other.
        let mut owners: HashMap<Byte, Vec<usize>> = HashMap::new();
        for (index, (known, traced)) in known.iter().zip(&traced).enumerate() {
            let claimed = known.iter().flatten().chain(traced).filter(|byte| byte.is_passed());
            for byte in claimed.flat_map(|byte| [*byte].into_iter().chain(byte.pointer())) {
                owners.entry(byte).or_default().push(index);
            }
        }
        for (index, (known, traced)) in known.into_iter().zip(&traced).enumerate() {
            let is_own = |byte: Byte| {
                owners.get(&byte).is_none_or(|all| all.iter().all(|own| *own == index))
            };
            let is_sole =
                traced.iter().all(|byte| is_own(*byte) && byte.pointer().is_none_or(is_own));
            let Some(known) = known.filter(|known| is_sole && !disagree(known, traced)) else {
                continue;
            };
            let mut filled = known.clone();
            fill(&mut filled, traced);
            if filled != known && has_gap(&places[index], stated[index].size) {
                places[index] = arch::location_of(&filled);
            }
        }
        places
    }

    /// Where each byte of each parameter came from, as far as the first instructions show.
    fn traced(
        &self,
        function: &Function,
        stated: &[Stated],
        mut run: Provenance,
    ) -> Vec<Vec<Byte>> {
        let mut traced: Vec<_> = stated.iter().map(|own| vec![Byte::Unknown; own.size]).collect();
        let Some(die) = &function.die else { return traced };
        let evaluator_at = |address: u64| {
            let base = Evaluator::new(die.unit, address, Err(IN_PROLOGUE));
            Evaluator::new(die.unit, address, base.frame_base_of(die))
        };
        let starts: Vec<Vec<u64>> = stated.iter().map(|own| own.die.location_starts()).collect();
        let prologue_end = self.binary.marked_prologue_end(function);
        while run.step() {
            if prologue_end == Some(FileAddress(run.address)) {
                run.settle();
            }
            for ((own, starts), bytes) in stated.iter().zip(&starts).zip(&mut traced) {
                if starts.contains(&run.address) {
                    let location = evaluator_at(run.address).variable(own.die);
                    fill(bytes, &run.bytes_now(&location, own.size).unwrap_or_default());
                }
            }
        }
        run.settle();
        let has_homes = self.binary.is_win64(function);
        let is_home =
            |byte: &Byte| matches!(byte, Byte::Memory((Base::Cfa, at)) if *at < arch::WIN64_HOMES);
        for (own, bytes) in stated.iter().zip(&mut traced).filter(|(own, _)| own.is_slot) {
            let slot = own.held.object_at(evaluator_at(run.address).variable(own.die));
            let found = run.first_bytes(&slot, own.size).unwrap_or_default();
            if !(has_homes && found.iter().any(is_home)) {
                fill(bytes, &found);
            }
        }
        traced
    }
}
