//! A function's results, of which Go allows several.

use crate::types::{Composite, Kind, Language, Member, MemberRole, Type, TypeInfo};
use crate::{Location, Piece, Storage};

/// Several results as one value.
pub(crate) fn tuple(mut results: Vec<(Type, Location)>) -> Option<(Type, Location)> {
    if results.len() <= 1 {
        return results.pop();
    }
    let (mut members, mut pieces, mut bits) = (Vec::new(), Vec::new(), 0u64);
    for (index, (ty, location)) in results.iter().enumerate() {
        let size = ty.size.unwrap_or(0).min(1 << 32) * 8;
        members.push(Member {
            name: Some(format!("__{index}")),
            ty: ty.clone(),
            bit_offset: bits,
            bit_size: None,
            role: MemberRole::Field,
        });
        match location {
            Location::Whole(storage) => {
                pieces.push(Piece { storage: storage.clone(), bit_offset: 0, bits: size })
            }
            Location::Pieces(own) => {
                let padding = size.saturating_sub(own.iter().map(|piece| piece.bits).sum());
                pieces.extend(own.iter().cloned());
                pieces.extend((padding > 0).then(|| Piece {
                    storage: Storage::Bytes(vec![0; 8]),
                    bit_offset: 0,
                    bits: padding,
                }));
            }
        }
        bits += size;
    }
    let spelled: Vec<String> = results.iter().map(|(ty, _)| ty.to_string()).collect();
    let kind = Kind::Composite(Composite { members, ..Composite::default() });
    let name = Some(format!("({})", spelled.join(", ")));
    Some((
        Type::new(TypeInfo { name, size: Some(bits / 8), language: Language::Go, kind }),
        Location::Pieces(pieces),
    ))
}
