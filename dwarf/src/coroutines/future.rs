//! The layout of a future, which rustc describes as an enum with a variant for each state.

use gimli::constants as dw;

use crate::info::Die;
use crate::languages::parameters_of;
use crate::types::Member;

pub(super) const UNRESUMED: u8 = 0;
pub(super) const RETURNED: u8 = 1;
/// The states from this one on are each an `.await`.
pub(super) const FIRST_SUSPENDED: u8 = 3;

/// The variable that holds the future which is being awaited.
pub(super) const AWAITEE: &str = "__awaitee";

pub(super) const MAX_BLOCKS: usize = 10_000;

pub(super) struct Suspension {
    pub state: u8,
    pub line: u32,
    /// False if that is a line of some macro, in another file.
    pub is_placed: bool,
    /// The locals that are kept meanwhile.
    pub saved: Vec<Member>,
}

pub(super) struct Future {
    pub size: u64,
    pub state_offset: i64,
    /// The arguments, or what a block captures.
    pub captures: Vec<Member>,
    pub suspensions: Vec<Suspension>,
}

fn tagged(die: &Die, tag: gimli::DwTag) -> impl Iterator<Item = Die> + use<> {
    die.children().into_iter().filter(move |child| child.tag() == tag)
}

fn type_of(die: &Die) -> Option<Die> {
    die.entry_with(dw::DW_AT_type)?.own_reference(dw::DW_AT_type)
}

/// The body takes `Pin<&mut Future>`. If that parameter was dropped, the type is found beside it.
fn type_polled_by(body: &Die) -> Option<Die> {
    let pinned = || {
        let pin = type_of(parameters_of(body).first()?)?;
        type_of(&type_of(&tagged(&pin, dw::DW_TAG_member).next()?)?)
    };
    let beside = || {
        let name = body.name()?.replacen('#', "_env#", 1);
        tagged(&body.origin_chain().last()?.parent()?, dw::DW_TAG_structure_type)
            .find(|own| own.name().as_ref() == Some(&name))
    };
    pinned()
        .filter(|own| own.name().is_some_and(|name| name.starts_with("{async_")))
        .or_else(beside)
}

/// The line and type of each future that a body awaits.
fn awaitees(body: &Die) -> Vec<(u32, String)> {
    let (mut found, mut pending) = (Vec::new(), Vec::from_iter(body.origin_chain().last()));
    for _ in 0..MAX_BLOCKS {
        let Some(block) = pending.pop() else { break };
        pending.extend(tagged(&block, dw::DW_TAG_lexical_block));
        let own = tagged(&block, dw::DW_TAG_variable)
            .filter(|own| own.name().as_deref() == Some(AWAITEE));
        found.extend(own.filter_map(|own| Some((own.declared_at()?.line, own.ty().to_string()))));
    }
    found
}

/// An await in a macro such as `select!` is described at the macro's own line, but its variable at
/// the line that uses the macro. States are numbered in the order of the source.
fn place(suspensions: &mut [Suspension], mut awaitees: Vec<(u32, String)>) {
    awaitees.sort();
    for is_placed in [true, false] {
        for suspension in suspensions.iter_mut().filter(|own| own.is_placed == is_placed) {
            let awaited = suspension.saved.iter().find(|own| own.name.as_deref() == Some(AWAITEE));
            let is_its = |(line, ty): &(u32, String)| {
                (!is_placed || *line == suspension.line)
                    && awaited.is_none_or(|own| own.ty.to_string() == *ty)
            };
            if let Some(index) = awaitees.iter().position(is_its) {
                (suspension.line, suspension.is_placed) = (awaitees.remove(index).0, true);
            }
        }
    }
}

impl Future {
    /// Nothing if the debug information has no types, or the state is more than a byte.
    pub fn polled_by(body: &Die) -> Option<Future> {
        let die = type_polled_by(body)?;
        let ty = die.as_type();
        let variants = ty.composite()?.variants.as_ref()?;
        let state = variants.discriminant.as_ref().filter(|own| own.ty.size == Some(1))?;
        let members = |state: u64| {
            let (_, case) = variants.cases.iter().find(|(own, _)| *own == Some(state))?;
            Some(case.ty.composite()?.members.clone())
        };
        let captures = members(UNRESUMED.into())?;
        let file = body.declared_at()?.file;
        let suspension = |variant: Die| {
            let state = u8::try_from(variant.own_number(dw::DW_AT_discr_value)?).ok()?;
            let source = tagged(&variant, dw::DW_TAG_member).next()?.declared_at()?;
            // Every variant ends with the captures.
            let mut saved = members(state.into()).filter(|_| state >= FIRST_SUSPENDED)?;
            saved.truncate(saved.len().saturating_sub(captures.len()));
            Some(Suspension { state, line: source.line, is_placed: source.file == file, saved })
        };
        let part = tagged(&die, dw::DW_TAG_variant_part).next()?;
        let mut suspensions: Vec<_> =
            tagged(&part, dw::DW_TAG_variant).filter_map(suspension).collect();
        if suspensions.iter().any(|own| !own.is_placed) {
            place(&mut suspensions, awaitees(body));
        }
        Some(Future { size: ty.size?, state_offset: offset_of(state), captures, suspensions })
    }
}

pub(super) fn offset_of(member: &Member) -> i64 {
    (member.bit_offset / 8) as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awaits_in_macros_take_in_order_the_lines_that_no_other_has() {
        let at = |line, is_placed| Suspension { state: 3, line, is_placed, saved: Vec::new() };
        let mut all = [at(746, false), at(12, true), at(746, false), at(746, false)];
        place(&mut all, [20, 12, 10].map(|line| (line, String::new())).into());
        let placed = all.map(|own| own.is_placed.then_some(own.line));
        assert_eq!(placed, [Some(10), Some(12), Some(20), None]);
    }
}
