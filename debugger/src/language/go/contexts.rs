//! A `context.Context` as the list of its layers, from the newest to the root.

use nsdb_dwarf::types::{Language, Type};
use nsdb_ebpf::plan::{Expr, Stmt, Vars};

use super::interfaces;
use crate::language::dynamic::{Candidate, Subtypes};
use crate::language::view::{Payload, View, Walk, alias, break_if, made_up, pair_of_words};
use crate::operand::Operand;

pub(super) const CONTEXT: &str = "context.Context";
/// These name no real type: they are the whole chain, and one context without its parents.
pub(super) const CHAIN: &str = "context chain";
pub(super) const LAYER: &str = "context layer";
const MAX_LAYERS: u32 = 64;

/// Each of the package's types, the function that makes it, and the members worth showing.
const LAYERS: [(&str, &str, &[&str]); 9] = [
    ("*context.valueCtx", "WithValue", &["key", "val"]),
    ("*context.cancelCtx", "WithCancel", &["err"]),
    ("*context.timerCtx", "WithDeadline", &["deadline", "err"]),
    ("*context.afterFuncCtx", "AfterFunc", &["err"]),
    ("context.stopCtx", "AfterFunc", &[]),
    ("context.withoutCancelCtx", "WithoutCancel", &[]),
    ("context.backgroundCtx", "Background", &[]),
    ("context.todoCtx", "TODO", &[]),
    // Up to Go 1.20, both of the above.
    ("*context.emptyCtx", "Root", &[]),
];

/// The layers that this program has, each with its struct as `context` would hold it.
fn known(
    context: &Operand,
    types: Subtypes,
) -> Vec<(Expr, Operand, &'static str, &'static [&'static str])> {
    let Some(held) = interfaces::interface(context) else { return Vec::new() };
    let describe = |candidate: Candidate| {
        let (_, maker, shown) =
            LAYERS.iter().find(|own| candidate.ty.name.as_deref() == Some(own.0))?;
        let value = held.holding(&candidate);
        let is_it = held.table.clone().equals(candidate.table);
        Some((is_it, value.target().unwrap_or(value), *maker, *shown))
    };
    let found = types.with_tables(&|name| LAYERS.iter().any(|own| own.0 == name));
    found.into_iter().filter_map(describe).collect()
}

pub(super) fn context(operand: &Operand, types: Subtypes) -> Option<View> {
    known(operand, types).first()?;
    let chain = Payload::Plain(operand.retyped(alias(CHAIN, &operand.ty)));
    let is_nil = operand.place.bits(0, 64).equals(0);
    Some(View::Choice(vec![(is_nil, Payload::Nothing("nil")), (1.into(), chain)]))
}

/// A context of the program's own ends the chain, since its parent could be any of its members.
pub(super) fn chain(operand: &Operand, types: Subtypes, vars: &mut Vars) -> Option<View> {
    let [table, data, next, count, index] = std::array::from_fn(|_| vars.fresh());
    let layer = Operand::new(alias(LAYER, &operand.ty), pair_of_words([table.get(), data.get()]));
    let parent = |(is_it, object, ..): (Expr, Operand, _, _)| {
        let is_context = |own: &nsdb_dwarf::types::Member| own.ty.name.as_deref() == Some(CONTEXT);
        Some((is_it, object.search(&|_| true, &is_context)?.address()?))
    };
    let parents = known(&layer, types).into_iter().filter_map(parent);
    let address = parents.fold(Expr::Const(0), |rest, (is_it, at)| is_it.select(at, rest));
    let start = vec![table.set(operand.place.bits(0, 64)), data.set(operand.place.bits(64, 64))];
    let advance = vec![
        next.set(address),
        break_if(next.get().equals(0)),
        table.set(next.get().load(8)),
        data.set(next.get().plus(8).load(8)),
    ];
    let counting = [advance.clone(), vec![count.set(count.get().plus(1))]].concat();
    let measure = Stmt::Loop {
        times: u64::from(MAX_LAYERS).into(),
        limit: MAX_LAYERS,
        index,
        body: counting,
    };
    let is_started = index;
    let setup =
        [start.clone(), vec![count.set(1), measure], start, vec![is_started.set(0)]].concat();
    let step = vec![Stmt::when(is_started.get(), advance), is_started.set(1)];
    Some(View::Walk(Walk { count: count.get(), setup, step, key: None, item: layer }))
}

pub(super) fn layer(operand: &Operand, types: Subtypes) -> Option<View> {
    let case = |(is_it, object, maker, shown): (Expr, Operand, &str, &[&'static str])| {
        let at_zero = Operand::in_memory(object.ty.clone(), 0.into());
        let member = |name: &&'static str| {
            let own = at_zero.member(name)?;
            // From Go 1.25 on, the error is in an `atomic.Value`.
            let ty: Type =
                own.member("v").filter(|_| *name == "err").map_or(own.ty.clone(), |v| v.ty);
            Some((*name, own.address()?.constant()?, ty))
        };
        let fields = made_up(Language::Go, maker, shown.iter().filter_map(member).collect());
        (is_it, Payload::Variant(maker.into(), object.retyped(fields)))
    };
    let mut cases: Vec<_> = known(operand, types).into_iter().map(case).collect();
    let View::Choice(mut general) = interfaces::view(operand, types)? else { return None };
    cases.extend(general.pop());
    Some(View::Choice(cases))
}
