//! Whether a C++ class is copied bit by bit. Clang says; for GCC, the C++ ABI's rule is applied.

use gimli::{AttributeValue, constants as dw};

use super::Die;
use crate::names;
use crate::types::{Copying, Kind, Member, MemberRole};

pub(super) fn of_class(class: &Die, children: &[Die], members: &[Member]) -> Copying {
    match class.own(dw::DW_AT_calling_convention) {
        Some(AttributeValue::CallingConvention(dw::DW_CC_pass_by_reference)) => Copying::NonTrivial,
        Some(_) => Copying::Trivial,
        None => members.iter().map(of_member).fold(of_methods(class, children), Ord::max),
    }
}

fn of_member(member: &Member) -> Copying {
    let mut ty = member.ty.resolved();
    while let Kind::Array { element, .. } = &ty.kind {
        ty = element.resolved();
    }
    match (member.role, ty.composite()) {
        (MemberRole::VirtualBase(_) | MemberRole::VtablePointer, _) => Copying::NonTrivial,
        (_, Some(_)) if ty.size.is_none() => Copying::Unknown,
        (_, composite) => composite.map_or(Copying::Trivial, |composite| composite.copying),
    }
}

fn of_methods(class: &Die, children: &[Die]) -> Copying {
    let (qualified, class) = (class.qualified_name(), class.name().unwrap_or_default());
    let layers = |parameter: &Die| {
        let types = std::iter::successors(parameter.own_reference(dw::DW_AT_type), |die| {
            die.own_reference(dw::DW_AT_type)
        });
        types.take(8).take_while(|die| die.tag() != dw::DW_TAG_pointer_type)
    };
    let is_own_class = |parameter: &Die| {
        let named = layers(parameter)
            .last()
            .map(|die| die.own_reference(dw::DW_AT_signature).unwrap_or(die));
        named.is_some_and(|die| die.qualified_name() == qualified)
    };
    let is_moved = |parameter: &Die| {
        is_own_class(parameter)
            && layers(parameter).any(|die| die.tag() == dw::DW_TAG_rvalue_reference_type)
    };
    let is_provided = |method: &Die| {
        !method.own_flag(dw::DW_AT_artificial) && method.own_number(dw::DW_AT_defaulted) != Some(1)
    };
    let (mut copiers, mut has_longer_copier, mut has_move_assignment) = (Vec::new(), false, false);
    for method in children.iter().filter(|child| child.tag() == dw::DW_TAG_subprogram) {
        let name = method.name().unwrap_or_default();
        if name.starts_with('~') && is_provided(method) {
            return Copying::NonTrivial;
        } else if name == "operator=" && !method.own_flag(dw::DW_AT_artificial) {
            has_move_assignment |= method.parameters().get(1).is_some_and(is_moved);
        } else if name == names::without_arguments(&class) {
            match &method.parameters()[..] {
                [_this, other] if is_own_class(other) => copiers.push(method),
                [_this, other, ..] => has_longer_copier |= is_own_class(other),
                _ => {}
            }
        }
    }
    let is_deleted = |method: &&Die| method.own_flag(dw::DW_AT_deleted);
    match &copiers[..] {
        // That is a copy constructor if its other parameters have defaults, which is not recorded.
        [] if has_longer_copier => Copying::Unknown,
        // Declaring it deletes the implicit copy constructor, and there is no implicit move.
        [] if has_move_assignment => Copying::NonTrivial,
        [] => Copying::Trivial,
        all if all.iter().all(is_deleted) => Copying::NonTrivial,
        all if all.iter().any(|own| is_provided(own) && !is_deleted(own)) => Copying::NonTrivial,
        _ => Copying::Trivial,
    }
}
