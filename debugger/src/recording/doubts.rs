//! Why what a recording holds may not be all that happened.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Recording;
use crate::model::Approximation;

/// A loss with no count is a time or a place in which the probe was not in the target.
fn of_loss(probe: u64, count: u64, why: &str) -> Approximation {
    Approximation::of_all(match count {
        0 => format!("probe {probe} missed hits while it was recorded: {why}"),
        _ => format!("probe {probe} lost {count} of its hits while it was recorded: {why}"),
    })
}

/// What is left of an approximation when only these functions are asked about.
fn within(known: &Approximation, functions: &BTreeSet<Arc<str>>) -> Option<Approximation> {
    let mut own = known.clone();
    own.functions.retain(|function| functions.contains(function));
    (own.functions.is_empty() == known.functions.is_empty()).then_some(own)
}

impl Recording {
    fn missing(&self, is_meant: impl Fn(u64) -> bool) -> Vec<Approximation> {
        let losses = self.losses.iter().filter(|((id, _), _)| is_meant(*id));
        let cut = self.is_cut_short.then(|| Approximation::of_all("the recording was cut short"));
        losses.map(|((id, why), count)| of_loss(*id, *count, why)).chain(cut).collect()
    }

    pub(super) fn doubts_of(&self, probe: u64) -> Vec<Approximation> {
        let planned = self.approximations.get(&probe).into_iter().flatten().cloned();
        Approximation::merged(planned.chain(self.missing(|id| id == probe)))
    }

    /// For a question that the hits of these probes, in these functions, answer.
    pub(super) fn doubts(
        &self,
        probes: &BTreeSet<u64>,
        functions: &BTreeSet<Arc<str>>,
    ) -> Vec<Approximation> {
        // A probe that lost all of its hits has left no sign of where it was.
        let is_unplaced = |id: u64| {
            !self.aggregates.contains_key(&id) && self.probes.get(&id).is_none_or(|own| own.1 == 0)
        };
        let planned = probes.iter().filter_map(|id| self.approximations.get(id)).flatten();
        let planned = planned.filter_map(|known| within(known, functions));
        Approximation::merged(
            planned.chain(self.missing(|id| probes.contains(&id) || is_unplaced(id))),
        )
    }

    /// An aggregate may have been written before its losses, or by a release that did not mark it.
    pub(super) fn mark_aggregates(&mut self) {
        for id in self.aggregates.keys().copied().collect::<Vec<_>>() {
            let missing = self.missing(|own| own == id);
            if let Some(report) = self.aggregates.get_mut(&id)
                && report.approximations.iter().all(|own| !own.functions.is_empty())
            {
                report.approximations.extend(missing);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_not_called_a_loss_of_no_hits() {
        assert_eq!(of_loss(2, 0, "why").reason, "probe 2 missed hits while it was recorded: why");
        assert!(of_loss(2, 7, "why").reason.starts_with("probe 2 lost 7 of its hits"));
    }

    #[test]
    fn a_doubt_about_other_functions_is_left_out() {
        let of = |names: &[&str]| Approximation {
            reason: "why".into(),
            functions: names.iter().map(|name| (*name).into()).collect(),
        };
        let asked = BTreeSet::from(["a".into()]);
        assert_eq!(within(&of(&["a", "b"]), &asked), Some(of(&["a"])));
        assert_eq!(within(&of(&["b"]), &asked), None);
        assert_eq!(within(&of(&[]), &asked), Some(of(&[])));
    }
}
