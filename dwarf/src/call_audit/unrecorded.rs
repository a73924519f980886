//! Inlined copies of which the debug information says nothing.
//!
//! LLVM drops the origin of instructions that it merges, so two like copies can both vanish from
//! the record while their code stays.

use std::collections::BTreeSet;

use super::CallAudit;
use super::missing_calls::NEARBY_LINES;
use crate::arch::StepKind;
use crate::info::Producer;
use crate::types::Language;
use crate::{FileAddress, Function};

/// A line with no code is most often compiled out. Only a function of up to this many instructions
/// is likely to have been merged away together with all the rest of its line.
const SMALL_FUNCTION: usize = 16;

impl CallAudit {
    /// Whether its own file names it in a function whose code neither calls it nor points to it.
    pub(super) fn has_unrecorded_copy(&self, copies: &[&Function]) -> Option<bool> {
        let function = copies.first()?;
        let (die, head) = (function.die.as_ref()?, function.declared_at()?);
        // In other languages, a name may mean an overload or a method.
        if die.unit.language != Language::C || matches!(die.unit.producer, Producer::Gcc { .. }) {
            return None;
        }
        let (mentions, name) =
            (self.sources.mentions_in(self.binary, &head.file)?, function.name.as_bytes());
        let addresses = self.line_addresses(die, &head.file);
        let is_copy = |entry: u64| copies.iter().any(|copy| copy.entry.0 == entry);
        let owner = |at: &u64| Some(self.binary.code_at(FileAddress(*at)).ok()?.entry);
        let calls_it = |user: &u64| {
            self.binary.code_at(FileAddress(*user)).is_ok_and(|code| {
                code.steps().any(|step| {
                    matches!(step.kind, StepKind::Call(Some(to)) | StepKind::Jump(Some(to)) if is_copy(to))
                })
            })
        };
        let lines =
            [&mentions.calls, &mentions.arguments].into_iter().filter_map(|own| own.get(name));
        let owners = |from: u32, to: u32| -> BTreeSet<u64> {
            (from..=to)
                .filter_map(|line| addresses.get(&line))
                .flatten()
                .filter_map(owner)
                .collect()
        };
        let is_small = self.binary.code_at(function.entry).ok()?.steps().count() <= SMALL_FUNCTION;
        let users_of = |&line: &u32| match addresses.contains_key(&line) || !is_small {
            true => owners(line, line),
            false => {
                &owners(line.saturating_sub(NEARBY_LINES), line)
                    & &owners(line, line.saturating_add(NEARBY_LINES))
            }
        };
        let mut users: BTreeSet<BTreeSet<u64>> = lines.flatten().map(users_of).collect();
        users.retain(|own| {
            !own.is_empty() && !own.iter().any(|user| is_copy(*user) || calls_it(user))
        });
        // Only now is a scan of the whole binary worth its cost.
        if users.is_empty() || copies.iter().any(|copy| self.callers(copy.entry).is_address_taken) {
            return None;
        }
        let calls = copies.iter().flat_map(|copy| self.direct_calls(copy.entry));
        let callers: BTreeSet<u64> = calls.filter_map(|at| owner(&at)).collect();
        Some(users.iter().any(|own| own.is_disjoint(&callers)))
    }
}
