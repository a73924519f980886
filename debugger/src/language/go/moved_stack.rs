//! Following a pointer from a call's entry to its return, when the runtime may have moved the
//! goroutine's stack in between.

use nsdb_dwarf::types::{Kind, Type};
use nsdb_ebpf::plan::Expr;

use super::runtime::{stack_bottom, stack_top};
use crate::operand::{Piece, Place};

/// A goroutine's stack at a call's entry and at its return, as the return sees them.
pub struct MovedStack {
    bottom_before: Expr,
    top_before: Expr,
    top_now: Expr,
}

fn has_pointer_at(ty: &Type, bit_offset: u64) -> bool {
    match &ty.resolved().kind {
        Kind::Composite(composite) => {
            let mut members = composite.members.iter().filter(|own| own.ty.size != Some(0));
            let member = members.rfind(|own| own.bit_offset <= bit_offset);
            member.is_some_and(|own| has_pointer_at(&own.ty, bit_offset - own.bit_offset))
        }
        Kind::Array { element, .. } => has_pointer_at(element, bit_offset),
        _ => ty.is_pointer() && bit_offset == 0,
    }
}

impl MovedStack {
    /// `keep` has the entry compute a value for the return.
    pub fn new(goroutine: Expr, keep: &mut dyn FnMut(Expr) -> Expr) -> MovedStack {
        MovedStack {
            bottom_before: keep(stack_bottom(goroutine.clone())),
            top_before: keep(stack_top(goroutine.clone())),
            top_now: stack_top(goroutine),
        }
    }

    /// Whether an object has an address that could be into the stack. A register has no type, so
    /// it may be one if `is_untyped`.
    pub fn concerns(ty: &Type, place: &Place, is_untyped: bool) -> bool {
        let is_pointer = |word: u64| has_pointer_at(ty, word * 64);
        match place {
            _ if place.failure().is_some() => false,
            Place::Memory(_) => true,
            _ => {
                (is_untyped && ty.size == Some(8))
                    || (0..ty.size.unwrap_or(0).min(256) / 8).any(is_pointer)
            }
        }
    }

    /// The stack keeps its contents at the same distance from its top.
    fn address(&self, old: Expr) -> Expr {
        let size = self.top_before.clone().minus(self.bottom_before.clone());
        let is_inside = old.clone().minus(self.bottom_before.clone()).below(size);
        old.plus(is_inside.select(self.top_now.clone().minus(self.top_before.clone()), 0))
    }

    /// The place of an object that this `concerns`, as the runtime would have adjusted it.
    pub fn place(&self, ty: &Type, place: &Place) -> Place {
        let Place::Pieces(pieces) = place else {
            return place.mapped(&mut |old| self.address(old));
        };
        let mut end = 0u64;
        let adjusted = |piece: &Piece| {
            let start = end;
            end = end.saturating_add(piece.bits);
            let is_address = matches!(piece.place, Place::Memory(_))
                || has_pointer_at(ty, start)
                || (ty.signedness().is_some() && piece.bits == 64);
            let place = match is_address && piece.place.failure().is_none() {
                true => piece.place.mapped(&mut |old| self.address(old)),
                false => piece.place.clone(),
            };
            Piece { place, ..*piece }
        };
        Place::Pieces(pieces.iter().map(adjusted).collect())
    }
}
