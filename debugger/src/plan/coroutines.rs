//! Choosing the code that stands for an async function, and saying what coroutines leave in doubt.

use std::collections::HashSet;
use std::rc::Rc;

use nsdb_dwarf::Function;

use super::ResolvedLocation;
use crate::model::Approximation;
use crate::target::Module;

/// Drops each function that only builds the future of an async function whose body was found too.
pub(super) fn prefer_bodies(found: &mut Vec<(Rc<Module>, Function)>) {
    let bodies = found.iter().filter(|(_, function)| function.is_async());
    let names: HashSet<_> = bodies.map(|(module, own)| (module.number, own.name.clone())).collect();
    found.retain(|(module, own)| {
        own.is_async() || !names.contains(&(module.number, own.name.clone()))
    });
}

fn doubt(location: &ResolvedLocation) -> Option<&'static str> {
    match location {
        ResolvedLocation::Function(module, function) if function.is_async() => {
            let is_unknown = module.binary().async_call(function).is_none();
            is_unknown.then_some("its polls are not told apart, so each is taken for a call")
        }
        ResolvedLocation::Function(_, function) => function
            .builds_future()
            .then_some("its body was not found, so a hit only means that its future is made"),
        ResolvedLocation::Code(_, position) => position.coroutine_doubt(),
        _ => None,
    }
}

fn function_of(location: &ResolvedLocation) -> Option<(&Rc<Module>, &Function)> {
    match location {
        ResolvedLocation::Function(module, function) => Some((module, function)),
        ResolvedLocation::Code(module, position) => Some((module, position.function.as_ref()?)),
        _ => None,
    }
}

const CPP: &str = "it is a C++ coroutine, which is not followed across `co_await`: a hit or a \
    latency may be that of one part between suspensions, and a stack lacks the awaiting callers";

pub(super) fn approximations(locations: &[ResolvedLocation]) -> Vec<Approximation> {
    let of = |function: &Function, reason: &str| Approximation {
        reason: reason.into(),
        functions: vec![function.name.clone()],
    };
    let doubted = |location| Some(of(function_of(location)?.1, doubt(location)?));
    let mut found: Vec<Approximation> = locations.iter().filter_map(doubted).collect();
    let functions: Vec<_> = locations.iter().filter_map(function_of).collect();
    for same in functions.chunk_by(|a, b| a.0.number == b.0.number) {
        let own: Vec<&Function> = same.iter().map(|(_, function)| *function).collect();
        found.extend(same[0].0.binary().cpp_coroutines(&own).into_iter().map(|own| of(own, CPP)));
    }
    found
}

/// What a probe that follows calls to their ends will not see of these. With `is_counted` it is an
/// aggregate.
pub(super) fn limits_of_ends(locations: &[ResolvedLocation], is_counted: bool) -> Option<String> {
    let followed = locations.iter().find(|location| location.has_returns());
    let ResolvedLocation::Function(module, function) = followed? else { return None };
    let (binary, name) = (module.binary(), &function.name);
    if function.returns_future() {
        return Some(format!(
            "{name} only makes a future, so its latency and result are not those of awaiting it."
        ));
    }
    binary.async_call(function).filter(|call| call.may_suspend)?;
    let counted = "a cancelled call is counted as one that never returned";
    match is_counted {
        true => Some(format!("{name} is async: {counted}, and is in no row.")),
        false => binary.async_drops(function).is_empty().then(|| {
            format!("The optimizer left no code that drops a future of {name}, so {counted}.")
        }),
    }
}
