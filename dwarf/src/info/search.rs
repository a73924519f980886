//! Finding entries: by name in every unit, or by address in one.

use std::ops::Range;

use rayon::prelude::*;

use super::{DebugInfo, Die, IndexEntry, IndexKind, LazyUnit, Unit, find_range};
use crate::FileAddress;

impl DebugInfo {
    /// Every indexed entry that `wanted` accepts, in file order.
    pub fn search(
        &'static self,
        wanted: impl Fn(&IndexEntry) -> bool + Sync,
    ) -> Vec<(&'static LazyUnit, &'static IndexEntry)> {
        let wanted = &wanted;
        let matches = |lazy: &'static LazyUnit| {
            lazy.nodes().iter().filter(|n| wanted(n)).map(move |n| (lazy, n))
        };
        self.units().par_iter().with_max_len(1).flat_map_iter(matches).collect()
    }

    /// As `search`, along with the entries that complete those found: definitions and copies.
    pub fn search_with_completions(
        &'static self,
        wanted: impl Fn(&IndexEntry) -> bool + Sync,
    ) -> Vec<(&'static LazyUnit, &'static IndexEntry)> {
        let mut found = self.search(wanted);
        let mut known = std::collections::HashSet::new();
        let mut fresh = 0..found.len();
        while !fresh.is_empty() {
            let mut keys: Vec<u64> =
                found[fresh].iter().map(|(lazy, node)| lazy.key(node)).collect();
            keys.sort_unstable();
            known.extend(keys.iter().copied());
            let start = found.len();
            let completions = self.search(|node| keys.binary_search(&node.origin).is_ok());
            found.extend(
                completions.into_iter().filter(|(lazy, node)| !known.contains(&lazy.key(node))),
            );
            fresh = start..found.len();
        }
        found
    }
}

impl Unit {
    /// The out-of-line functions' ranges in order, each with the offset of its entry.
    fn functions(&'static self) -> &'static [(Range<u64>, u32)] {
        self.functions.get_or_init(|| {
            let mut functions = Vec::new();
            for node in
                self.lazy.nodes().iter().filter(|n| n.kind == IndexKind::Function && n.defined)
            {
                let ranges = self.lazy.die(node).map(|die| die.ranges()).unwrap_or_default();
                functions.extend(ranges.into_iter().map(|range| (range, node.offset)));
            }
            functions.sort_by_key(|(range, _)| range.start);
            functions
        })
    }

    /// The out-of-line function whose code holds `address`.
    pub fn function_at(&'static self, address: FileAddress) -> Option<Die> {
        Die::at(self, gimli::UnitOffset(find_range(self.functions(), address.0)? as usize))
    }

    /// Each out-of-line function, once for each of its ranges, with the start of that range.
    pub fn function_starts(&'static self) -> impl Iterator<Item = (u64, Option<Die>)> {
        let functions = self.functions().iter();
        functions.map(move |(range, offset)| {
            (range.start, Die::at(self, gimli::UnitOffset(*offset as usize)))
        })
    }
}
