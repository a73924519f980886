//! From an entry's attributes, which may be location lists, to the expression that applies.

use gimli::{AttributeValue, DwAt, LocationListEntry, Reader as _, SectionId, constants as dw};

use super::{Evaluator, FrameBase, MALFORMED};
use crate::arch::Register;
use crate::info::{Die, Producer, Unit};
use crate::{Location, LocationExpr, Piece, Reader, Storage, Unavailable};

impl Evaluator {
    /// Where a variable is: by its location, or else its constant value.
    pub fn variable(&self, die: &Die) -> Location {
        let holder =
            die.entry_with(dw::DW_AT_location).or_else(|| die.entry_with(dw::DW_AT_const_value));
        let Some(holder) = holder else { return Location::unavailable(Unavailable::OptimizedOut) };
        let value = |bits| Storage::Value(LocationExpr::Const(bits));
        Location::Whole(match holder.own(dw::DW_AT_const_value) {
            None => return self.believed(self.attribute(&holder, dw::DW_AT_location), die),
            Some(AttributeValue::Block(bytes)) => Storage::Bytes(bytes.slice().to_vec()),
            Some(AttributeValue::Data16(bits)) => Storage::Bytes(bits.to_le_bytes().to_vec()),
            Some(AttributeValue::Sdata(number)) => {
                Storage::Bytes(i128::from(number).to_le_bytes().to_vec())
            }
            Some(other) => match (other.udata_value(), holder.string(dw::DW_AT_const_value)) {
                (Some(bits), _) if die.ty().size == Some(16) => {
                    Storage::Bytes(u128::from(bits).to_le_bytes().to_vec())
                }
                (Some(bits), _) => value(bits),
                (_, Some(text)) => Storage::Bytes((text + "\0").into_bytes()),
                _ => Storage::Unavailable(MALFORMED),
            },
        })
    }

    /// LLVM can forget to load an operand that it has spilled, and so compute an integer from the
    /// address of its slot.
    fn believed(&self, mut location: Location, variable: &Die) -> Location {
        let Ok(base) = &self.frame_base else { return location };
        if matches!(variable.unit.producer, Producer::Gcc { .. }) {
            return location;
        }
        let check = |storage: &mut Storage, may_be_pointer: &dyn Fn() -> bool| {
            let Storage::Value(value) = storage else { return };
            let is_narrowed = || value.any(&mut |part| matches!(part, LocationExpr::Extend { .. }));
            let stack = LocationExpr::Register(Register::STACK_POINTER);
            if (is_made_of(value, base) || is_made_of(value, &stack))
                && (is_narrowed() || !may_be_pointer())
            {
                *storage = Storage::Unavailable(Unavailable::Other(
                    "described by the address of its slot",
                ));
            }
        };
        match &mut location {
            Location::Whole(storage) => check(storage, &|| variable.ty().signedness().is_none()),
            Location::Pieces(pieces) => {
                for Piece { storage, bits, .. } in pieces {
                    check(storage, &|| *bits == 64);
                }
            }
        }
        location
    }

    /// Evaluates one of the entry's own attributes: an expression, or a list of them by address.
    pub fn attribute(&self, die: &Die, name: DwAt) -> Location {
        let expression = match die.own(name) {
            Some(AttributeValue::Exprloc(expression)) => Some(expression),
            Some(list) => match self.view.filter(|_| name == dw::DW_AT_location).zip(views_of(die))
            {
                Some((view, views)) => self.entry_in_view(die.unit, list, view, views),
                None => self.entry_of_list(die.unit, list),
            },
            None => None,
        };
        let Some(expression) = expression else {
            return Location::unavailable(Unavailable::OptimizedOut);
        };
        let evaluator = Evaluator {
            unit: Some(die.unit),
            encoding: die.unit.entries.encoding(),
            ..self.clone()
        };
        evaluator.run(expression.0, 0, Vec::new(), &mut 0).unwrap_or_else(Location::unavailable)
    }

    /// What the function's variables are addressed from, once its frame is set up.
    pub fn frame_base_of(&self, function: &Die) -> FrameBase {
        match self.attribute(function, dw::DW_AT_frame_base) {
            Location::Whole(Storage::Memory(expr) | Storage::Value(expr)) => Ok(expr),
            other => Err(other.unavailable_reason().unwrap_or(Unavailable::OptimizedOut)),
        }
    }

    fn entry_of_list(
        &self,
        unit: &Unit,
        list: AttributeValue<Reader>,
    ) -> Option<gimli::Expression<Reader>> {
        let entries = unit.dwarf.attr_locations(&unit.entries, list).ok()??;
        let mut entries = entries.map_while(Result::ok);
        entries
            .find(|entry| (entry.range.begin..entry.range.end).contains(&self.address))
            .map(|e| e.data)
    }

    /// `views` holds the first and last view of each entry of the list.
    fn entry_in_view(
        &self,
        unit: &Unit,
        list: AttributeValue<Reader>,
        view: u32,
        mut views: Reader,
    ) -> Option<gimli::Expression<Reader>> {
        let here = (self.address, u64::from(view));
        for entry in all_entries(unit, list) {
            let (first, last) = (views.read_uleb128().ok()?, views.read_uleb128().ok()?);
            if let Some(entry) = entry
                && ((entry.range.begin, first)..(entry.range.end, last)).contains(&here)
            {
                return Some(entry.data);
            }
        }
        None
    }

    /// Where a parameter is as its function begins, if it lasts for no instruction after that.
    /// GCC says so with an empty range, which the plain reading of a list skips.
    pub fn empty_range_at_entry(&self, parameter: &Die) -> Option<Location> {
        let mut entries =
            all_entries(parameter.unit, parameter.own(dw::DW_AT_location)?).into_iter().flatten();
        let entry = entries.find(|entry| entry.range.begin == self.address)?;
        self.run(entry.data.0, 0, Vec::new(), &mut 0).ok()
    }
}

impl Die {
    /// The addresses at which the entries of its location list begin.
    pub fn location_starts(&self) -> Vec<u64> {
        let entries = self.own(dw::DW_AT_location).map(|list| all_entries(self.unit, list));
        entries.into_iter().flatten().flatten().map(|entry| entry.range.begin).collect()
    }
}

/// Whether `part` goes into the value itself, and not only into an address that it is loaded from.
fn is_made_of(value: &LocationExpr, part: &LocationExpr) -> bool {
    match value {
        LocationExpr::Binary(_, left, right) => is_made_of(left, part) || is_made_of(right, part),
        LocationExpr::Extend { value, .. } => is_made_of(value, part),
        _ => value == part,
    }
}

/// The entries of a list, even those with an empty range; `None` for one of discarded code.
fn all_entries(
    unit: &Unit,
    list: AttributeValue<Reader>,
) -> Vec<Option<LocationListEntry<Reader>>> {
    use gimli::RawLocListEntry as Raw;
    let mut all = Vec::new();
    let Ok(Some(mut entries)) = unit.dwarf.attr_locations(&unit.entries, list) else { return all };
    while let Ok(Some(mut raw)) = entries.next_raw() {
        let is_base = matches!(raw, Raw::BaseAddress { .. } | Raw::BaseAddressx { .. });
        // gimli drops an empty range, so each is lengthened while it is converted.
        let added = match &mut raw {
            Raw::AddressOrOffsetPair { end, .. }
            | Raw::OffsetPair { end, .. }
            | Raw::StartEnd { end, .. }
            | Raw::StartLength { length: end, .. }
            | Raw::StartxLength { length: end, .. } => {
                *end = end.saturating_add(1);
                1
            }
            _ => 0,
        };
        let mut entry = entries.convert_raw(raw).ok().flatten();
        entry.iter_mut().for_each(|entry| entry.range.end -= added);
        all.extend((!is_base).then_some(entry));
    }
    all
}

/// GCC's list of views for the entry's location list.
fn views_of(die: &Die) -> Option<Reader> {
    let AttributeValue::SecOffset(offset) = die.own(dw::DW_AT_GNU_locviews)? else { return None };
    let is_old = die.unit.entries.encoding().version < 5;
    let id = if is_old { SectionId::DebugLoc } else { SectionId::DebugLocLists };
    let section = die.unit.lazy.info.sections.get(&id).filter(|_| die.unit.skeleton.is_none())?;
    Some(Reader::new(section.get(offset..)?, gimli::LittleEndian))
}
