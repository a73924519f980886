//! Saying which functions may be hit more or less often than the source calls them.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use nsdb_commands::{LocationKind, NamePattern, Subject};
use nsdb_dwarf::{Function, Miscount, names};

use super::Planner;
use crate::model::Approximation;
use crate::plan::meanings::listed;
use crate::plan::resolve::module_and_file;
use crate::plan::{ResolvedLocation, coroutines, ifuncs, is_pattern, name_matcher};
use crate::target::Module;

fn reason(miscount: &Miscount) -> &'static str {
    match miscount {
        Miscount::Inlined => {
            "it is inlined, and the optimizer may have vectorized, hoisted, merged or removed its copies"
        }
        Miscount::Dissolved => "it is inlined in places where that left no code to probe",
        Miscount::Folded(_) => {
            "it was folded with an identical function, so their calls are not told apart"
        }
        Miscount::TailRecursion => "a call of itself seems to have become a loop, and is not seen",
        Miscount::MergedCalls => {
            "it has no side effects, and the optimizer seems to have merged, hoisted or dropped a call"
        }
        Miscount::Unrecorded => {
            "a call in the source is not in the code, and may have been inlined with no record"
        }
        _ => "the optimizer has changed how it is called",
    }
}

fn of_one(function: &Arc<str>, reason: &str) -> Approximation {
    Approximation { reason: reason.into(), functions: vec![function.clone()] }
}

pub(super) fn of_unprobed(location: &ResolvedLocation) -> Approximation {
    const REASON: &str = "some places could not be probed, and their hits are not counted";
    match location {
        ResolvedLocation::Function(_, function) => of_one(&function.name, REASON),
        _ => Approximation::of_all(REASON),
    }
}

impl Planner<'_> {
    /// The functions of a module that the pattern means, but that have no copy to probe.
    fn dissolved(&self, module: &Module, probed: &HashSet<&str>) -> Option<Vec<Arc<str>>> {
        let Subject::Code(location) = &self.spec.subject else { return None };
        let LocationKind::Function { scopes, name, .. } = &location.kind else { return None };
        let (NamePattern::Glob(text) | NamePattern::Regex(text)) = name else { return None };
        let (_, file) = module_and_file(scopes);
        let mut inlined =
            module.binary().inlined_matching(&*name_matcher(name).ok()?, text.contains("::"));
        inlined.retain(|(name, source)| {
            !probed.contains(&**name)
                && file.is_none_or(|file| source.as_ref().is_some_and(|own| own.is_in(file)))
        });
        Some(inlined.into_iter().map(|(name, _)| name).collect())
    }

    pub(super) fn miscounts(&self, locations: &[ResolvedLocation]) -> Vec<Approximation> {
        let functions: Vec<(&Rc<Module>, &Function)> = locations
            .iter()
            .filter_map(|location| match location {
                ResolvedLocation::Function(module, function) => Some((module, function)),
                _ => None,
            })
            .collect();
        let mut found: Vec<Approximation> = ifuncs::miscounts(self.target, &functions)
            .into_iter()
            .map(|(function, why)| of_one(&function.name, why))
            .collect();
        let modules: BTreeMap<u32, &Rc<Module>> =
            functions.iter().map(|(module, _)| (module.number, *module)).collect();
        for module in modules.into_values() {
            let mut by_name: BTreeMap<&str, Vec<&Function>> = BTreeMap::new();
            for (_, function) in functions.iter().filter(|(own, _)| own.number == module.number) {
                by_name.entry(&function.name).or_default().push(function);
            }
            let dissolved = self.dissolved(module, &by_name.keys().copied().collect());
            let all: Vec<Vec<&Function>> = by_name.into_values().collect();
            let evidence = all.iter().zip(self.audits.of(module).miscounts(&all));
            for (copies, miscount) in
                evidence.flat_map(|(copies, own)| own.into_iter().map(move |each| (copies, each)))
            {
                let mut own = of_one(&copies[0].name, reason(&miscount));
                // A pattern gives one row to all the functions that share an entry.
                match miscount {
                    Miscount::Folded(names) if is_pattern(self.spec) => own.functions.extend(names),
                    Miscount::Folded(mut names) => {
                        names.retain(|name| !names::is_suffix(name, &copies[0].name));
                        if !names.is_empty() {
                            let twins = listed(names.iter());
                            own.reason = format!(
                                "it was folded with {twins}, so their calls are not told apart"
                            );
                        }
                    }
                    _ => {}
                }
                found.push(own);
            }
            found.extend(
                dissolved.iter().flatten().map(|name| of_one(name, reason(&Miscount::Dissolved))),
            );
        }
        let is_line = matches!(&self.spec.subject, Subject::Code(own) if matches!(own.kind, LocationKind::Line { .. }));
        let is_unrolled = |location: &ResolvedLocation| matches!(location, ResolvedLocation::Code(_, line) if line.may_be_unrolled());
        if is_line && locations.iter().any(is_unrolled) {
            found.push(Approximation::of_all(
                "its line is in a loop that the optimizer may have unrolled or vectorized",
            ));
        }
        found.extend(coroutines::approximations(locations));
        Approximation::merged(found)
    }
}
