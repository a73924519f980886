//! Making sense of the pieces by which Go describes an optimized variable.
//!
//! Go lists a variable's scalars in order, but it may repeat one, leaves out those that the
//! function never uses, and mostly leaves out padding. Read as DWARF says, they give wrong values.

use crate::types::{Kind, Type};
use crate::{Location, Piece, Storage, Unavailable};

const INCOMPLETE: Unavailable = Unavailable::Other("partly optimized out");
/// Go splits no value that is larger.
const LARGEST_SPLIT: u64 = 32;

struct Scalar {
    offset: u64,
    size: u64,
    is_pointer: bool,
}

fn add_scalars(ty: &Type, offset: u64, depth: u32, found: &mut Vec<Scalar>) -> Option<()> {
    let size = ty.size.filter(|_| depth < 16 && found.len() < 64)?;
    match &ty.resolved().kind {
        _ if size == 0 => {}
        Kind::Array { element, length: Some(1) } => add_scalars(element, offset, depth + 1, found)?,
        Kind::Array { .. } => return None,
        Kind::Composite(composite) => {
            for member in composite.members.iter().take(64) {
                add_scalars(
                    &member.ty,
                    offset.checked_add(member.bit_offset / 8)?,
                    depth + 1,
                    found,
                )?;
            }
        }
        Kind::Complex => found.extend([0, size / 2].map(|part| Scalar {
            offset: offset.saturating_add(part),
            size: size / 2,
            is_pointer: false,
        })),
        _ => found.push(Scalar { offset, size, is_pointer: ty.is_pointer() }),
    }
    Some(())
}

pub(crate) fn is_scalar(ty: &Type) -> bool {
    let mut scalars = Vec::new();
    add_scalars(ty, 0, 0, &mut scalars).is_some() && scalars.len() == 1
}

/// One piece for each scalar, with the padding put back.
fn laid_out(pieces: &[Piece], scalars: &[Scalar]) -> Option<Location> {
    let (mut all, mut end) = (Vec::new(), 0);
    for (piece, scalar) in pieces.iter().zip(scalars) {
        let padding = scalar.offset.checked_sub(end).filter(|bytes| *bytes < 8)?;
        let storage = Storage::Bytes(vec![0; 8]);
        all.extend((padding > 0).then_some(Piece { storage, bit_offset: 0, bits: padding * 8 }));
        all.push(Some(piece.clone()).filter(|piece| piece.bits / 8 == scalar.size)?);
        end = scalar.offset.checked_add(scalar.size)?;
    }
    (pieces.len() == scalars.len()).then_some(Location::Pieces(all))
}

/// The location that an entry of a Go variable's location list means. `is_ever_split` says whether
/// the list starts with pieces, as it does for an argument that is later stored whole.
pub(super) fn corrected(location: Location, ty: &Type, is_ever_split: bool) -> Location {
    let mut scalars = Vec::new();
    if add_scalars(ty, 0, 0, &mut scalars).is_none() || scalars.is_empty() {
        return location;
    }
    let mut pieces = match location {
        Location::Pieces(pieces) => pieces,
        Location::Whole(Storage::Unavailable(Unavailable::OptimizedOut)) => return location,
        Location::Whole(Storage::Memory(_)) if is_ever_split || ty.size > Some(LARGEST_SPLIT) => {
            return location;
        }
        Location::Whole(_) if scalars.len() == 1 => return location,
        Location::Whole(_) => return Location::unavailable(INCOMPLETE),
    };
    // Two integers may share a place, as a length and a capacity do; a pointer and what follows it do not.
    let repeats_pointer = pieces.windows(2).zip(&scalars).any(|(pair, scalar)| {
        scalar.is_pointer
            && pair[0] == pair[1]
            && !matches!(pair[0].storage, Storage::Unavailable(_))
    });
    let bytes = pieces.iter().fold(0u64, |sum, piece| sum.saturating_add(piece.bits / 8));
    if Some(bytes) == ty.size && !repeats_pointer {
        return Location::Pieces(pieces);
    } else if repeats_pointer || pieces.len() > scalars.len() {
        pieces.dedup();
    }
    laid_out(&pieces, &scalars).unwrap_or(Location::unavailable(INCOMPLETE))
}
