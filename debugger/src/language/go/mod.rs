//! Go: strings, slices, interfaces, maps and the tuple of a function's results.

pub mod runtime;

use nsdb_dwarf::types::{Kind, Type};
use nsdb_ebpf::plan::{Expr, Stmt, Text, Vars};

use super::view::{Payload, Subtypes, View, Walk, break_if, repeat};

use crate::operand::Operand;

/// Slots that are passed over to reach a map's next entry.
const MAX_EMPTY_SLOTS: u32 = 1024;

pub(super) fn view(operand: &Operand, subtypes: Subtypes, vars: &mut Vars) -> Option<View> {
    let ty = operand.ty.resolved();
    if operand.ty.pointee().is_some_and(|target| runtime::is_map_header(&target)) {
        return map(operand, vars);
    }
    let names: Vec<&str> =
        operand.members().iter().filter_map(|member| member.name.as_deref()).collect();
    match (ty.name.as_deref()?, &names[..]) {
        (_, ["str", "len"]) => Some(View::Text(Text::Counted {
            address: operand.member("str")?.word(),
            length: operand.member("len")?.word(),
        })),
        (_, ["array", "len", "cap"]) => {
            let array = operand.member("array")?;
            Some(View::Slice {
                element: array.ty.pointee()?,
                address: array.word(),
                count: operand.member("len")?.word(),
            })
        }
        ("runtime.iface" | "runtime.eface", _) => interface(operand, subtypes),
        (_, ["__0", ..]) => {
            Some(View::Tuple(operand.members().iter().map(|member| operand.part(member)).collect()))
        }
        _ => None,
    }
}

/// Whether an interface holds the value itself rather than a pointer to it.
fn is_pointer_shaped(ty: &Type) -> bool {
    match &ty.resolved().kind {
        Kind::Composite(composite) => {
            matches!(&composite.members[..], [only] if is_pointer_shaped(&only.ty))
        }
        Kind::Array { element, length: Some(1) } => is_pointer_shaped(element),
        _ => ty.is_pointer(),
    }
}

fn interface(operand: &Operand, subtypes: Subtypes) -> Option<View> {
    let (head, data) = (operand.part(operand.members().first()?), operand.member("data")?);
    let held_type = runtime::type_in_table(&head).unwrap_or_else(|| head.word());
    let mut cases = vec![(head.word().equals(0), Payload::Nothing("nil"))];
    for candidate in subtypes(&operand.ty) {
        let value = if is_pointer_shaped(&candidate.ty) {
            data.retyped(candidate.ty)
        } else {
            Operand::in_memory(candidate.ty, data.word())
        };
        cases.push((held_type.clone().equals(candidate.table), Payload::Dynamic(value)));
    }
    cases.push((1.into(), Payload::Raw(operand.clone())));
    Some(View::Choice(cases))
}

/// While a map grows, its entries are in the old buckets until they are moved, so both are walked.
fn map(operand: &Operand, vars: &mut Vars) -> Option<View> {
    let table = runtime::BucketTable::of(&operand.target()?)?;
    let [bucket, next, end, slot, is_old, is_found] = std::array::from_fn(|_| vars.fresh());
    let current = Operand::in_memory(table.bucket.clone(), bucket.get());
    let element = |name| {
        let (ty, _) = current.member(name)?.array()?;
        Some(Operand::in_memory(
            ty.clone(),
            current.member(name)?.address()?.plus(slot.get().times(ty.size?)),
        ))
    };
    let size = table.bucket.size?;
    let begin = |(start, count): (Expr, Expr)| {
        vec![next.set(start), end.set(next.get().select(next.get().plus(count.times(size)), 0))]
    };
    let mut next_table = vec![break_if(is_old.get()), is_old.set(1)];
    next_table.extend(begin(table.old));
    let next_bucket = vec![
        Stmt::when(next.get().equals(end), next_table),
        break_if(next.get().equals(end)),
        bucket.set(next),
        next.set(next.get().plus(size)),
    ];
    let seek = vec![
        slot.set(slot.get().plus(1).mask(runtime::BUCKET_SLOTS - 1)),
        Stmt::when(
            slot.get().equals(0),
            vec![bucket.set(bucket.get().and(current.member("overflow")?.word()))],
        ),
        Stmt::when(bucket.get().equals(0), next_bucket),
        is_found.set(runtime::is_slot_full(element("tophash")?.word())),
        break_if(is_found.get()),
    ];
    let step = vec![
        is_found.set(0),
        repeat(MAX_EMPTY_SLOTS, vars, seek),
        break_if(is_found.get().equals(0)),
    ];
    let start = [
        begin(table.current),
        vec![bucket.set(0), slot.set(runtime::BUCKET_SLOTS - 1), is_old.set(0)],
    ]
    .concat();
    let setup = vec![Stmt::when(operand.word(), start)];
    Some(View::Walk(Walk {
        count: operand.word().and(table.count),
        setup,
        step,
        key: Some(element("keys")?),
        item: element("values")?,
    }))
}
