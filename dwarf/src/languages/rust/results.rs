//! The registers of a small result, for the shapes that leave no doubt.
//!
//! rustc returns a pair of scalars in a register each, and anything else as its image in memory, in
//! registers or through a pointer. An `extern "C"` function, which the debug information does not
//! tell apart, returns that image too, except that a word of floats goes in a vector register.

use crate::arch::Register;
use crate::types::{Keyword, Kind, Type};
use crate::{Location, LocationExpr, Piece, Storage};

const WORD: u64 = 8;
const MAX_PARTS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Scalar {
    offset: u64,
    size: u64,
    is_float: bool,
    /// It can only be 0 or 1, so a register of its own defines only its lowest bit.
    is_bit: bool,
}

#[derive(Default)]
struct Shape {
    scalars: Vec<Scalar>,
    /// An array keeps its owner from being a pair.
    has_array: bool,
    /// A union may too, as may variants that have a float and an integer in one place.
    is_mixed: bool,
    parts: usize,
}

impl Shape {
    fn add(&mut self, ty: &Type, offset: u64) -> Option<()> {
        self.parts += 1;
        let size = ty.size.filter(|_| self.parts < MAX_PARTS)?;
        match &ty.resolved().kind {
            _ if size == 0 => {}
            Kind::Array { element, length } => {
                self.has_array = true;
                let step = element.size?.min(2 * WORD);
                (0..(*length)?).try_for_each(|index| self.add(element, offset + index * step))?;
            }
            Kind::Composite(composite) => {
                self.is_mixed |= composite.keyword == Keyword::Union;
                let cases = composite.variants.iter().flat_map(|own| &own.cases);
                if let Some(tag) =
                    composite.variants.as_ref().and_then(|own| own.discriminant.as_ref())
                {
                    self.add(&tag.ty, offset + tag.bit_offset / 8)?;
                    let is_bit = cases.clone().all(|(value, _)| matches!(value, Some(0 | 1)));
                    self.scalars.last_mut()?.is_bit = is_bit && tag.ty.size == Some(1);
                }
                for member in composite.members.iter().chain(cases.map(|(_, case)| case)) {
                    self.add(&member.ty, offset + member.bit_offset / 8)?;
                }
            }
            _ if !super::is_plain_scalar(ty) || !offset.is_multiple_of(size) => return None,
            kind => {
                let is_bit = match kind {
                    Kind::Enum(own) => size == 1 && own.members.iter().all(|(_, value)| *value < 2),
                    kind => matches!(kind, Kind::Bool),
                };
                self.scalars.push(Scalar { offset, size, is_float: ty.is_float(), is_bit });
            }
        }
        Some(())
    }

    /// Variants overlap: a place holds a bit, or a float, only if it does so in each.
    fn merged(mut self) -> Shape {
        self.scalars.sort_unstable();
        self.scalars.dedup_by(|next, kept| {
            let is_same = (next.offset, next.size) == (kept.offset, kept.size);
            kept.is_bit &= next.is_bit || !is_same;
            self.is_mixed |= is_same && kept.is_float != next.is_float;
            is_same
        });
        self
    }
}

fn piece(index: usize, bytes: u64, is_bit: bool) -> Piece {
    let register = LocationExpr::Register(Register::RESULTS[index]);
    let value = if is_bit { register.extend(1, false) } else { register };
    Piece { storage: Storage::Value(value), bit_offset: 0, bits: bytes * 8 }
}

/// `uses_second` tells whether the code shows that the second result register is in use. Without
/// that, a pair is believed only of a function that cannot be `extern "win64"`.
pub(crate) fn result_registers(
    ty: &Type,
    may_be_win64: bool,
    uses_second: &dyn Fn() -> bool,
) -> Option<Location> {
    let size = ty.size.filter(|size| *size <= 2 * WORD)?;
    if ty.signedness().is_some() {
        let halves = || Location::Pieces(vec![piece(0, WORD, false), piece(1, WORD, false)]);
        return uses_second().then(halves);
    }
    let mut shape = Shape::default();
    shape.add(ty, 0)?;
    let Shape { scalars, has_array, is_mixed, .. } = shape.merged();
    let has_integer = |word| scalars.iter().any(|own| own.offset / WORD == word && !own.is_float);
    if !(0..size.div_ceil(WORD)).all(has_integer) {
        return None;
    }
    let image = || match size {
        ..=WORD => (size.is_power_of_two() || !may_be_win64).then(|| vec![piece(0, size, false)]),
        _ => uses_second().then(|| vec![piece(0, WORD, false), piece(1, size - WORD, false)]),
    };
    let pieces = match scalars[..] {
        _ if has_array => image()?,
        [only] if size <= WORD => vec![piece(0, size, only.is_bit && size == 1)],
        [first, second] if first.offset != second.offset => {
            let is_plain = first.offset == 0 && !first.is_float && !second.is_float;
            // A pair that fits one register travels in one from an `extern "C"` function. With
            // another alignment it is no pair at all.
            let is_certain =
                size == 2 * WORD && ty.alignment() == WORD && !is_mixed && !may_be_win64;
            if !is_plain || (size > WORD && second.offset != WORD) || !(is_certain || uses_second())
            {
                return None;
            }
            vec![
                piece(0, second.offset, first.is_bit),
                piece(1, size.checked_sub(second.offset)?, second.is_bit),
            ]
        }
        _ => image()?,
    };
    Some(Location::Pieces(pieces))
}
