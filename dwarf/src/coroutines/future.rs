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

pub(super) struct Suspension {
    pub state: u8,
    pub line: u32,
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
        let suspension = |variant: Die| {
            let state = u8::try_from(variant.own_number(dw::DW_AT_discr_value)?).ok()?;
            let line = tagged(&variant, dw::DW_TAG_member).next()?.number(dw::DW_AT_decl_line)?;
            // Every variant ends with the captures.
            let mut saved = members(state.into()).filter(|_| state >= FIRST_SUSPENDED)?;
            saved.truncate(saved.len().saturating_sub(captures.len()));
            Some(Suspension { state, line: line as u32, saved })
        };
        let part = tagged(&die, dw::DW_TAG_variant_part).next()?;
        let suspensions = tagged(&part, dw::DW_TAG_variant).filter_map(suspension).collect();
        Some(Future { size: ty.size?, state_offset: offset_of(state), captures, suspensions })
    }
}

pub(super) fn offset_of(member: &Member) -> i64 {
    (member.bit_offset / 8) as i64
}
