//! Where the calls of inlined copies begin, beyond what their debug entries state.

use std::collections::HashSet;

use gimli::constants as dw;

use super::{CallAudit, has_reinlined_part};
use crate::info::{Die, Producer};
use crate::{FileAddress, Function};

impl CallAudit {
    /// Each inlined copy once for every way into it, and the other functions as they are.
    pub fn ways_into(&self, functions: Vec<Function>) -> Vec<Function> {
        let mut taken: HashSet<_> =
            functions.iter().map(|own| (own.name.clone(), own.entry.0)).collect();
        let mut found = Vec::new();
        for copy in functions {
            let is_async = copy.is_inlined && copy.is_async();
            if let Some(starts) = is_async.then(|| self.binary.first_polls(&copy)).flatten() {
                found.extend(starts);
                continue;
            }
            let entries =
                match copy.die.as_ref().filter(|_| copy.is_inlined && !self.binary.is_go()) {
                    Some(die) if matches!(die.unit.producer, Producer::Gcc { .. }) => {
                        let mut marked = marked_entries(&copy, die);
                        marked.retain(|entry| taken.insert((copy.name.clone(), *entry)));
                        [copy.entry.0].into_iter().chain(marked).collect()
                    }
                    Some(die) if die.own(dw::DW_AT_entry_pc).is_none() => {
                        self.first_steps(&copy, die)
                    }
                    _ => vec![copy.entry.0],
                };
            found.extend(
                entries.into_iter().map(|at| Function { entry: FileAddress(at), ..copy.clone() }),
            );
        }
        found
    }

    /// LLVM states no entry, and a copy's lowest address may be padding, the middle of a loop, or
    /// in one of several duplicates.
    fn first_steps(&self, copy: &Function, die: &Die) -> Vec<u64> {
        let firsts = self
            .binary
            .code_at(copy.entry)
            .map(|code| self.graph(&code).first_steps(&die.ranges()));
        firsts.ok().filter(|firsts| !firsts.is_empty()).unwrap_or(vec![copy.entry.0])
    }
}

/// GCC states one entry for a copy that it has duplicated, but gives each duplicate a statement
/// at the function's name.
fn marked_entries(copy: &Function, die: &Die) -> Vec<u64> {
    let (lines, head, column) =
        (die.unit.lines(), die.declared_at(), die.number(dw::DW_AT_decl_column));
    let ranges = die.ranges().into_iter().filter(|_| !has_reinlined_part(copy));
    let rows = ranges.flat_map(|range| lines.rows_in(range));
    rows.filter(|row| {
        row.is_statement && Some(row.column.into()) == column && lines.source_line(row) == head
    })
    .map(|row| row.address)
    .collect()
}
