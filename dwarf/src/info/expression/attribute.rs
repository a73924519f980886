//! From an entry's attributes, which may be location lists, to the expression that applies.

use gimli::{AttributeValue, DwAt, constants as dw};

use super::{Evaluator, MALFORMED};
use crate::info::{Die, Unit};
use crate::{Location, LocationExpr, Reader, Storage, Unavailable};

impl Evaluator {
    /// Where a variable is: by its location, or else its constant value.
    pub fn variable(&self, die: &Die) -> Location {
        let holder =
            die.entry_with(dw::DW_AT_location).or_else(|| die.entry_with(dw::DW_AT_const_value));
        let Some(holder) = holder else { return Location::unavailable(Unavailable::OptimizedOut) };
        let value = |bits| Storage::Value(LocationExpr::Const(bits));
        Location::Whole(match holder.own(dw::DW_AT_const_value) {
            None => return self.attribute(&holder, dw::DW_AT_location),
            Some(AttributeValue::Block(bytes)) => Storage::Bytes(bytes.slice().to_vec()),
            Some(AttributeValue::Data16(bits)) => Storage::Bytes(bits.to_le_bytes().to_vec()),
            Some(AttributeValue::Sdata(number)) => {
                Storage::Bytes(i128::from(number).to_le_bytes().to_vec())
            }
            Some(other) => match (other.udata_value(), holder.string(dw::DW_AT_const_value)) {
                (Some(bits), _) => value(bits),
                (_, Some(text)) => Storage::Bytes((text + "\0").into_bytes()),
                _ => Storage::Unavailable(MALFORMED),
            },
        })
    }

    /// Evaluates one of the entry's own attributes: an expression, or a list of them by address.
    pub fn attribute(&self, die: &Die, name: DwAt) -> Location {
        let expression = match die.own(name) {
            Some(AttributeValue::Exprloc(expression)) => Some(expression),
            Some(value) => self.entry_of_list(die.unit, value),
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

    /// Where a parameter is as its function begins, if it lasts for no instruction after that.
    /// GCC says so with an empty range, which the plain reading of a list skips.
    pub fn empty_range_at_entry(&self, parameter: &Die) -> Option<Location> {
        use gimli::RawLocListEntry as Raw;
        let (unit, list) = (parameter.unit, parameter.own(dw::DW_AT_location)?);
        let mut entries = unit.dwarf.attr_locations(&unit.entries, list).ok()??;
        while let Some(mut raw) = entries.next_raw().ok()? {
            match &mut raw {
                Raw::AddressOrOffsetPair { end, .. }
                | Raw::OffsetPair { end, .. }
                | Raw::StartEnd { end, .. }
                | Raw::StartLength { length: end, .. }
                | Raw::StartxLength { length: end, .. } => *end = end.saturating_add(1),
                _ => {}
            }
            if let Some(entry) =
                entries.convert_raw(raw).ok()?.filter(|entry| entry.range.begin == self.address)
            {
                return self.run(entry.data.0, 0, Vec::new(), &mut 0).ok();
            }
        }
        None
    }
}
