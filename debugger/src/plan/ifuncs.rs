//! Finding the code that the calls of an IFUNC run.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::rc::Rc;

use nsdb_dwarf::{FileAddress, Function, SymbolKind, names};

use crate::target::{Module, Process, Target};

const IN_VDSO: &str =
    "it resolves into the vDSO, which cannot be probed, so those calls are not seen";
const UNKNOWN_CHOICE: &str =
    "it is an IFUNC whose resolver may choose code that is not probed, so calls may not be seen";
const SHARED: &str =
    "it is an IFUNC that runs the same code as another function, whose calls are seen as its own";

/// What the dynamic linker has chosen in the target's process, if it has come to that.
fn chosen(
    target: &Target,
    module: &Rc<Module>,
    resolver: FileAddress,
    name: &str,
) -> Option<(Rc<Module>, FileAddress)> {
    let process = target.process()?;
    let (space, thread) = (target.space(process.pid), process.live_thread()?);
    let (bias, choices) = (space.bias(module.number)?, module.binary().choices(resolver));
    let own = module.binary().resolver_slots(resolver).map(|slot| slot.0.wrapping_add(bias));
    let bound = space.modules().into_iter().flat_map(|(other, bias)| {
        other.binary().binding_slots(name).map(move |slot| slot.0.wrapping_add(bias))
    });
    own.chain(bound).find_map(|slot| {
        let mut word = [0; 8];
        Process::read_memory(thread, slot, &mut word)?;
        let (owner, entry) = space.locate(u64::from_le_bytes(word))?;
        // Until its first use, a slot leads back into the PLT.
        let is_function =
            || owner.binary().function_at(entry).is_some_and(|own| own.entry == entry);
        let is_choice = (owner.number == module.number && choices.entries.contains(&entry))
            || (!choices.is_complete && owner.file.is_some() && is_function());
        is_choice.then_some((owner, entry))
    })
}

/// What the dynamic linker chose in this process, or else all that it is known to choose from. If
/// nothing is known, the resolver itself stands for them, and is refused when it is planned.
pub(super) fn implementations(
    target: &Target,
    module: Rc<Module>,
    resolver: Function,
) -> Vec<(Rc<Module>, Function)> {
    let candidates = || {
        module.binary().implementations(&resolver).into_iter().map(|entry| (module.clone(), entry))
    };
    let found: Vec<_> = match chosen(target, &module, resolver.entry, &resolver.name) {
        Some(chosen) => vec![chosen],
        None => candidates().collect(),
    };
    let named = |(owner, entry): (Rc<Module>, _)| {
        let function = owner.binary().implementation(&resolver, entry);
        (owner, function)
    };
    if found.is_empty() { vec![(module, resolver)] } else { found.into_iter().map(named).collect() }
}

/// The functions that are reached through an IFUNC and are miscounted for it, each with the reason.
pub(super) fn miscounts<'f>(
    target: &Target,
    functions: &[(&Rc<Module>, &'f Function)],
) -> Vec<(&'f Function, &'static str)> {
    let mut found = Vec::new();
    for module in target.modules() {
        let binary = module.binary();
        let resolvers = binary.own_symbols().iter().filter(|own| own.kind == SymbolKind::Resolver);
        let mut by_name: HashMap<_, Vec<FileAddress>> = HashMap::new();
        for resolver in resolvers.clone() {
            by_name.entry(names::demangle(resolver.name)).or_default().push(resolver.address);
        }
        let all = LazyCell::new(|| {
            resolvers
                .map(|own| (own.address, binary.choices(own.address)))
                .collect::<HashMap<_, _>>()
        });
        for (owner, function) in functions.iter().filter(|(_, own)| !own.is_inlined) {
            let Some(own) = by_name.get(&*function.name) else { continue };
            let chosen = || own.iter().find_map(|at| chosen(target, &module, *at, &function.name));
            let choices = || own.iter().filter_map(|at| all.get(at));
            let is_shared = || {
                let mut others = all.iter().filter(|(resolver, _)| !own.contains(resolver));
                others.any(|(_, other)| other.entries.contains(&function.entry))
            };
            let why = if owner.number != module.number {
                let is_this = |(home, entry): (Rc<Module>, _)| {
                    home.number == owner.number && entry == function.entry
                };
                chosen().is_some_and(is_this).then_some(SHARED)
            } else if choices().any(|own| !own.is_complete) && chosen().is_none() {
                Some(if choices().any(|own| own.prefers_vdso) { IN_VDSO } else { UNKNOWN_CHOICE })
            } else {
                is_shared().then_some(SHARED)
            };
            found.extend(why.map(|why| (*function, why)));
        }
    }
    found
}
