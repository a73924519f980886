//! Tracepoints.

use anyhow::{Result, bail};
use nsdb_commands::did_you_mean;
use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Builtin, Expr, Hook, Text};

use super::{KernelLocation, pattern_of, point, spelled_type, tracefs, word};
use crate::operand::Operand;
use crate::plan::name_matcher;
use crate::target::kernel;

pub(super) fn tracepoints(
    category: &str,
    typed: &str,
    mentions: &dyn Fn(&str) -> bool,
) -> Result<Vec<KernelLocation>> {
    let known: Vec<(String, String)> = match tracefs::read("available_events") {
        Some(events) => events
            .lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(own, name)| (own.into(), name.into()))
            .collect(),
        None => kernel::types()?
            .typedef_names()
            .filter_map(|name| Some((category.into(), name.strip_prefix("btf_trace_")?.into())))
            .collect(),
    };
    let (in_category, matches) =
        (name_matcher(&pattern_of(category))?, name_matcher(&pattern_of(typed))?);
    let locations: Vec<KernelLocation> = known
        .iter()
        .filter(|(own, name)| in_category(own) && matches(name))
        .filter_map(|(own, name)| tracepoint(own, name, mentions))
        .collect();
    if locations.is_empty() {
        let typed = format!("{category}:{typed}");
        bail!(
            "there is no tracepoint `{typed}`{}",
            did_you_mean(&typed, known.iter().map(|(own, name)| format!("{own}:{name}")))
        );
    }
    Ok(locations)
}

/// A tracepoint has typed arguments, and a record of fields made from them. A probe gets the one or
/// the other, by the names that its expressions use.
fn tracepoint(
    category: &str,
    name: &str,
    mentions: &dyn Fn(&str) -> bool,
) -> Option<KernelLocation> {
    let types = kernel::types().ok();
    let named = ["__probestub_", "__traceiter_", "__bpf_trace_"]
        .iter()
        .find_map(|prefix| types?.function(&format!("{prefix}{name}")));
    let raw = named.or_else(|| types?.callback(&format!("btf_trace_{name}")));
    let is_argument = |field: &str| {
        raw.iter().flat_map(|raw| &raw.parameters).any(|(own, _)| own == field) && !mentions("args")
    };
    let event = tracefs::event(category, name).filter(|event| {
        raw.is_none()
            || event.fields.iter().any(|field| mentions(&field.name) && !is_argument(&field.name))
    });
    let Some(event) = event else {
        let parameters: Vec<_> = raw?
            .parameters
            .into_iter()
            .skip(1)
            .enumerate()
            .map(|(index, (name, ty))| (name, Operand::value(ty, word(index))))
            .collect();
        return Some(KernelLocation::new(
            name,
            point(
                Hook::RawTracepoint { name: name.to_string(), words: parameters.len() as u8 },
                None,
                0.into(),
            ),
            parameters,
        ));
    };
    let field = |field: tracefs::Field| {
        let address = Expr::from(Builtin::Context).plus(field.offset);
        let size = field.size / field.length.unwrap_or(1).max(1);
        let element = spelled_type(&field.type_name).filter(|ty| {
            ty.size <= Some(size) && (ty.size == Some(size) || category == "syscalls")
        });
        let element = element.unwrap_or_else(|| Type::integer(size.clamp(1, 8), field.signed));
        let operand = match field.length {
            // The field holds where in the record the string is.
            _ if field.type_name.starts_with("__data_loc char") => {
                Operand::text(Text::Terminated {
                    address: Expr::from(Builtin::Context).plus(address.load(2)),
                    capacity: None,
                })
            }
            Some(length) => Operand::in_memory(element.array_of(Some(length)), address),
            None => Operand::in_memory(element, address),
        };
        (field.name, operand)
    };
    Some(KernelLocation::new(
        name,
        point(Hook::Tracepoint { id: event.id }, None, 0.into()),
        event.fields.into_iter().map(field).collect(),
    ))
}
