//! The classification of a type, as in section 3.2.3 of the System V ABI.

use crate::types::{Copying, Kind, Representation, Type};

/// The class of one eightbyte.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// The ABI's NO_CLASS.
    Padding,
    Integer,
    Sse,
    SseUp,
    X87,
    X87Up,
    Memory,
}

pub(super) enum Passing {
    Eightbytes(Vec<Class>),
    Memory,
    HiddenPointer,
    /// In one vector register or in memory, according to the compiler's flags.
    WideVector,
    Unknown,
}

impl Class {
    fn merge(self, other: Class) -> Class {
        use Class::*;
        match (self, other) {
            _ if self == other => self,
            (Padding, only) | (only, Padding) => only,
            (Memory, _) | (_, Memory) => Memory,
            (Integer, _) | (_, Integer) => Integer,
            (X87 | X87Up, _) | (_, X87 | X87Up) => Memory,
            _ => Sse,
        }
    }
}

fn is_x87(ty: &Type) -> bool {
    ty.name.as_deref().is_some_and(|name| ["long double", "_Float64x", "__float80"].contains(&name))
}

/// Merges the classes of `ty` into the eightbytes that it covers; `None` if they cannot be told.
fn mark(ty: &Type, offset: u64, classes: &mut [Class], budget: &mut usize) -> Option<()> {
    *budget = budget.checked_sub(1)?;
    let ty = ty.in_native_order().unwrap_or(ty).resolved();
    let size = ty.size.unwrap_or(0).min(16);
    let (first, rest) = match &ty.kind {
        Kind::Array { element, .. } if !ty.is_vector() => {
            let step = element.size.unwrap_or(1).clamp(1, 16) as usize;
            return (0..size)
                .step_by(step)
                .try_for_each(|at| mark(element, offset + at, classes, budget));
        }
        Kind::Composite(composite) => {
            for member in &composite.members {
                let start = offset + member.bit_offset / 8;
                match member.bit_size {
                    Some(0) => {}
                    Some(bits) => {
                        let bytes = (member.bit_offset % 8 + bits.min(128)).div_ceil(8);
                        cover(classes, start, bytes, Class::Integer, Class::Integer);
                    }
                    None => mark(&member.ty, start, classes, budget)?,
                }
            }
            return Some(());
        }
        _ if !offset.is_multiple_of(ty.alignment().min(8)) => (Class::Memory, Class::Memory),
        // Compilers disagree about these.
        Kind::Array { length, .. } if size < 8 || *length == Some(1) => return None,
        Kind::Float if is_x87(ty) => (Class::X87, Class::X87Up),
        Kind::Complex => (Class::Sse, Class::Sse),
        Kind::Float | Kind::Array { .. } => (Class::Sse, Class::SseUp),
        _ if matches!(ty.representation(), Representation::OpaqueFloat) => {
            (Class::Sse, Class::SseUp)
        }
        _ => (Class::Integer, Class::Integer),
    };
    cover(classes, offset, size, first, rest);
    Some(())
}

fn cover(classes: &mut [Class], offset: u64, size: u64, first: Class, rest: Class) {
    let covered =
        classes.iter_mut().take((offset + size).div_ceil(8) as usize).skip(offset as usize / 8);
    for (index, class) in covered.enumerate() {
        *class = class.merge(if index == 0 { first } else { rest });
    }
}

/// Whether the type is one vector, perhaps wrapped in structs.
fn is_one_vector(ty: &Type) -> bool {
    let fills = |inner: &Type| inner.size == ty.size && is_one_vector(inner);
    match &ty.resolved().kind {
        _ if ty.is_vector() => true,
        Kind::Array { element, .. } => fills(element),
        Kind::Composite(composite) => composite
            .members
            .iter()
            .find(|member| member.ty.size == ty.size)
            .is_some_and(|member| fills(&member.ty)),
        _ => false,
    }
}

pub(super) fn passing(ty: &Type) -> Passing {
    let size =
        match (ty.composite().map_or(Copying::Trivial, |composite| composite.copying), ty.size) {
            (Copying::NonTrivial, _) => return Passing::HiddenPointer,
            (Copying::Unknown, _) | (_, None) => return Passing::Unknown,
            (_, Some(32 | 64)) if is_one_vector(ty) => return Passing::WideVector,
            (_, Some(17..)) => return Passing::Memory,
            (_, Some(size)) => size,
        };
    let mut classes = vec![Class::Padding; size.div_ceil(8) as usize];
    if mark(ty, 0, &mut classes, &mut 1000).is_none() {
        return Passing::Unknown;
    }
    match classes[..] {
        _ if classes.contains(&Class::Memory) => Passing::Memory,
        [first, Class::X87Up] if first != Class::X87 => Passing::Memory,
        [first, Class::SseUp] if first != Class::Sse => {
            Passing::Eightbytes(vec![first, Class::Sse])
        }
        _ => Passing::Eightbytes(classes),
    }
}
