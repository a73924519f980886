//! Whether a slot of the frame still holds the variable that Go says it does.
//!
//! Go's location lists follow what is written to registers, but not to the frame. They go on naming
//! a slot after another value has taken it over, and name a parameter's slot that was never filled.
//! So a slot is believed only if the last store to it, on every way here, was of the variable.

use std::cell::OnceCell;
use std::ops::Range;

use crate::arch::{self, Code, Predecessors, Register, StackStore};
use crate::info::{Die, Evaluator};
use crate::languages::go::{corrected, is_result, is_scalar};
use crate::languages::parameters_of;
use crate::types::Type;
use crate::{
    FileAddress, Function, Location, LocationExpr, Operator, Piece, Position, Storage, Unavailable,
};

const REUSED: Unavailable = Unavailable::OptimizedOut;
/// The runtime's functions that never return, by how their names start.
const FATAL: [&str; 5] =
    ["runtime.panic", "runtime.goPanic", "runtime.gopanic", "runtime.throw", "runtime.morestack"];

/// The distance of an address from `base`.
fn offset_from(address: &LocationExpr, base: &LocationExpr) -> Option<i64> {
    match address {
        LocationExpr::Binary(Operator::Add, left, right) if **left == *base => match **right {
            LocationExpr::Const(offset) => Some(offset as i64),
            _ => None,
        },
        _ => (address == base).then_some(0),
    }
}

fn slot_of(storage: &Storage) -> Option<i64> {
    let Storage::Memory(address) = storage else { return None };
    offset_from(address, &LocationExpr::Cfa)
}

fn register_of(storage: &Storage) -> Option<Register> {
    match storage {
        Storage::Value(
            LocationExpr::Register(register)
            | LocationExpr::Unavailable(Unavailable::InRegister(register)),
        ) => Some(*register),
        _ => None,
    }
}

/// The storage of the part of a variable that begins `offset` bytes in.
fn storage_at(location: Location, offset: u64) -> Option<Storage> {
    match location {
        Location::Whole(Storage::Memory(address)) => {
            let start = offset_from(&address, &LocationExpr::Cfa)?;
            Some(Storage::Memory(LocationExpr::Cfa.offset(start.wrapping_add(offset as i64))))
        }
        Location::Whole(storage) => Some(storage),
        Location::Pieces(pieces) => {
            let mut start = 0u64;
            let is_it = |piece: &Piece| {
                let next = start.saturating_add(piece.bits / 8);
                std::mem::replace(&mut start, next) == offset
            };
            pieces.into_iter().find(is_it).map(|piece| piece.storage)
        }
    }
}

/// What the code of the function around a position does to its frame.
struct Stores {
    /// With their offsets from the CFA.
    all: Vec<StackStore>,
    predecessors: Predecessors,
    /// The instruction that is about to run or, in a caller, the call.
    here: u64,
    /// In a caller, where the call returns to.
    return_address: Option<u64>,
    /// How much of the caller's frame holds arguments from the start.
    passed_bytes: i64,
}

impl Stores {
    fn of(position: &Position, code: &Code) -> Option<Stores> {
        let binary = position.binary;
        let from_cfa = |store: StackStore| {
            let cfa = binary.cfa_at(FileAddress(store.address))?;
            let depth = offset_from(&cfa, &LocationExpr::Register(Register::STACK_POINTER))?;
            let Range { start, end } = store.offsets;
            let offsets = start.checked_sub(depth)?..end.checked_sub(depth)?;
            Some(StackStore { offsets, ..store })
        };
        let never_returns = |target| {
            let symbol = binary.symbol_at(FileAddress(target));
            symbol.is_some_and(|own| FATAL.iter().any(|start| own.name.starts_with(start)))
        };
        let outer = binary.subprogram_at(position.address)?;
        let parameters = parameters_of(&outer).into_iter().filter(|own| !is_result(own));
        let types: Vec<Type> = parameters.map(|own| own.ty()).collect();
        let end = |(place, ty): (&Location, &Type)| match place {
            Location::Whole(storage) => slot_of(storage)?.checked_add_unsigned(ty.size?),
            Location::Pieces(_) => None,
        };
        let passed =
            arch::go_layout(&types, &[]).parameters.iter().zip(&types).filter_map(end).max();
        let here = code.instruction_start(position.address.0);
        Some(Stores {
            all: code.stack_stores().into_iter().map(from_cfa).collect::<Option<_>>()?,
            predecessors: code.predecessors(&never_returns),
            here,
            return_address: (here != position.address.0).then_some(position.address.0 + 1),
            passed_bytes: if binary.is_go_without_registers() {
                i64::MAX
            } else {
                passed.unwrap_or(0)
            },
        })
    }

    /// Whether `slot` has the part of a variable that is in `stated(address)` at each address.
    fn hold(&self, slot: Range<i64>, stated: &dyn Fn(u64) -> Option<Storage>) -> bool {
        let store_at = |address| {
            let store =
                &self.all[self.all.binary_search_by_key(&address, |own| own.address).ok()?];
            (store.offsets.start < slot.end && slot.start < store.offsets.end).then_some(store)
        };
        let is_own = |store: &StackStore| {
            let is_in_slot = |storage: &Storage| slot_of(storage) == Some(slot.start);
            let is_whole = store.offsets.start <= slot.start && slot.end <= store.offsets.end;
            is_whole
                && match stated(store.address) {
                    // A slot in the caller's frame is for one parameter alone.
                    _ if slot.start >= 0 => true,
                    Some(before) if is_in_slot(&before) => false,
                    Some(before)
                        if register_of(&before).is_some_and(|own| Some(own) == store.source) =>
                    {
                        true
                    }
                    // The list had no slot to keep, so it took this one up afterwards.
                    Some(Storage::Unavailable(Unavailable::OptimizedOut)) => true,
                    _ => stated(store.next).is_some_and(|after| is_in_slot(&after)),
                }
        };
        let (last, is_open) =
            self.predecessors.last_before(self.here, &|at| store_at(at).is_some());
        let was_passed = || slot.start >= 0 && slot.end <= self.passed_bytes;
        (!is_open || was_passed()) && last.into_iter().filter_map(store_at).all(is_own)
    }
}

/// Checks the locations of the Go variables at one position.
pub(crate) struct SlotCheck<'a> {
    position: &'a Position,
    stores: OnceCell<Option<Stores>>,
    neighbours: OnceCell<Vec<(Die, Location)>>,
}

impl<'a> SlotCheck<'a> {
    pub fn new(position: &'a Position) -> SlotCheck<'a> {
        SlotCheck { position, stores: OnceCell::new(), neighbours: OnceCell::new() }
    }

    fn stores(&self) -> Option<&Stores> {
        let position = self.position;
        let read = || Stores::of(position, &*position.binary.code_at(position.address).ok()?);
        self.stores.get_or_init(read).as_ref()
    }

    /// What is left of `location`, which is what the variable's list says here.
    pub fn checked(&self, location: Location, variable: &Die, function: &Function) -> Location {
        let stated = |address: u64| {
            let evaluator = Evaluator::new(variable.unit, address, Ok(LocationExpr::Cfa));
            corrected(evaluator.variable(variable), variable, function)
        };
        let check = |storage: Storage, offset: u64, size: u64| {
            let part = |address| storage_at(stated(address), offset);
            // A call has taken the register, and the list names the slot only once it has returned.
            let spilled = register_of(&storage).and_then(|_| part(self.stores()?.return_address?));
            let storage = spilled.filter(|own| slot_of(own).is_some()).unwrap_or(storage);
            let Some(start) = slot_of(&storage).filter(|_| size > 0) else { return storage };
            let slot = start..start.saturating_add_unsigned(size);
            match self.stores().is_some_and(|stores| stores.hold(slot, &part)) {
                true => storage,
                false => Storage::Unavailable(REUSED),
            }
        };
        let (ty, position) = (variable.ty(), self.position);
        let neighbours = self.neighbours.get_or_init(|| position.go_neighbours(function));
        let location = position.without_aliases(location, variable, function, neighbours);
        match location {
            // An object that is kept whole in memory is written in place.
            Location::Whole(_) if !is_scalar(&ty) => location,
            Location::Whole(storage) => Location::Whole(check(storage, 0, ty.size.unwrap_or(0))),
            Location::Pieces(pieces) => {
                let mut end = 0u64;
                let checked = |piece: Piece| {
                    let (offset, size) = (end, piece.bits / 8);
                    end = end.saturating_add(size);
                    Piece { storage: check(piece.storage, offset, size), ..piece }
                };
                Location::Pieces(pieces.into_iter().map(checked).collect())
            }
        }
    }
}
