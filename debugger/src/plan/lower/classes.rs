//! A C++ class and its bases, which need not start where it does: conversions, and members.

use nsdb_commands::{Span, Word};
use nsdb_dwarf::names;
use nsdb_dwarf::types::{Kind, Language, MemberRole, Type};
use nsdb_ebpf::plan::Expr;

use super::{Lowered, Lowerer, error};
use crate::operand::Operand;

/// Only corrupt debug information gives a class more bases.
const MAX_BASES: usize = 1024;

/// One base within an object.
struct Subobject {
    operand: Operand,
    /// The last virtual base on the way to it, of which the object has only one.
    shared: Option<String>,
    /// From the start of that base, or else of the object.
    offset: u64,
}

fn is_same_class(a: &Type, b: &Type) -> bool {
    let (a, b) = (a.resolved(), b.resolved());
    a.identity() == b.identity() || (a.name.is_some() && a.name == b.name)
}

/// The one base of `object` that has the type `wanted`.
fn base_of(object: &Operand, wanted: &Type, span: Span) -> Lowered<Option<Subobject>> {
    let mut all = vec![Subobject { operand: object.clone(), shared: None, offset: 0 }];
    for next in 0..MAX_BASES {
        let Some(derived) = all.get(next) else { break };
        let bases = derived.operand.members().iter().filter_map(|member| {
            let (shared, offset) = match member.role {
                MemberRole::Base => {
                    (derived.shared.clone(), derived.offset + member.bit_offset / 8)
                }
                MemberRole::VirtualBase(_) => (Some(member.ty.resolved().to_string()), 0),
                _ => return None,
            };
            Some(Subobject { operand: derived.operand.part(member), shared, offset })
        });
        all.extend(bases.collect::<Vec<_>>());
    }
    let mut found = all.into_iter().skip(1).filter(|base| is_same_class(&base.operand.ty, wanted));
    let Some(first) = found.next() else { return Ok(None) };
    match found.all(|other| (&other.shared, other.offset) == (&first.shared, first.offset)) {
        true => Ok(Some(first)),
        false => error(
            span,
            format!("{} has more than one {wanted}; cast to a base between them first", object.ty),
        ),
    }
}

/// The object as the class `ty`, if one of the two is a base of the other.
pub(super) fn as_class(object: &Operand, ty: &Type, span: Span) -> Lowered<Option<Operand>> {
    if let Some(base) = base_of(object, ty, span)? {
        return Ok(Some(base.operand.retyped(ty.clone())));
    }
    match base_of(&Operand::in_memory(ty.clone(), 0.into()), &object.ty, span)? {
        Some(Subobject { shared: Some(shared), .. }) => error(
            span,
            format!(
                "{shared} is a virtual base, so its place in {ty} is not fixed; print the pointer to see the whole object"
            ),
        ),
        Some(Subobject { offset, .. }) => {
            let address = object.address().unwrap_or(Expr::fail("it is not in memory"));
            Ok(Some(Operand::in_memory(ty.clone(), address.offset(-(offset as i64)))))
        }
        None => Ok(None),
    }
}

/// The pointer as the pointer type `ty`, if they point to such classes. Null stays null.
pub(super) fn as_class_pointer(
    pointer: &Operand,
    ty: &Type,
    span: Span,
) -> Lowered<Option<Operand>> {
    let Some((from, to)) = pointer.ty.pointee().zip(ty.pointee()) else { return Ok(None) };
    let converted = as_class(&Operand::in_memory(from, pointer.word()), &to, span)?;
    let address = converted.and_then(|object| object.address());
    Ok(address.map(|address| Operand::value(ty.clone(), pointer.word().and(address))))
}

/// Two pointers as C++ compares them: one to a derived class becomes one to the other's base.
pub(super) fn to_common_base(left: Operand, right: Operand, span: Span) -> Lowered<[Operand; 2]> {
    let upcast = |pointer: &Operand, other: &Operand| match pointer.target().zip(other.ty.pointee())
    {
        Some((object, base)) if base_of(&object, &base, span)?.is_some() => {
            as_class_pointer(pointer, &other.ty, span)
        }
        _ => Ok(None),
    };
    let (first, second) = (upcast(&left, &right)?, upcast(&right, &left)?);
    Ok([first.unwrap_or(left), second.unwrap_or(right)])
}

impl Lowerer<'_> {
    /// The static member that `member` means in a C++ object, if it means no field. A name that
    /// two bases have is refused.
    pub(super) fn class_member(
        &mut self,
        object: &Operand,
        member: &Word,
    ) -> Lowered<Option<Operand>> {
        let mut classes = vec![Operand::in_memory(object.ty.clone(), 0.into())];
        for next in 0..MAX_BASES {
            let Some(class) = classes
                .get(next)
                .filter(|own| own.ty.resolved().language == Language::Cpp)
                .cloned()
            else {
                break;
            };
            if class.members().iter().any(|own| own.name.as_ref() == Some(&member.text)) {
                break;
            }
            if let Some(name) =
                class.ty.resolved().name.as_ref().filter(|name| {
                    !names::is_standard(name) || object.member(&member.text).is_none()
                })
                && let Some(shared) =
                    self.global(&format!("::{name}::{}", member.text), member.span)?
                && !matches!(shared.ty.resolved().kind, Kind::Function { .. } if object.member(&member.text).is_some())
            {
                return Ok(Some(shared));
            }
            let bases: Vec<Operand> = class
                .members()
                .iter()
                .filter(|own| own.name.is_none())
                .map(|own| class.part(own))
                .collect();
            // One that is reached through a virtual base has no constant offset, and may be shared.
            let has_it = |base: &&Operand| {
                base.member(&member.text).and_then(|own| own.address()?.constant()).is_some()
            };
            if let [first, second, ..] = bases.iter().filter(has_it).collect::<Vec<_>>()[..] {
                let message = format!(
                    "`{}` is in both {} and {}; cast to one of them first",
                    member.text, first.ty, second.ty
                );
                return error(member.span, message);
            }
            classes.extend(bases);
        }
        Ok(None)
    }
}
