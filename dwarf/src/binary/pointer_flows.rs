//! The pointer flow of the function at an address, which needs to know the calls that never return.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};

use super::Binary;
use crate::FileAddress;
use crate::arch::{Callee, Code, PointerFlow};

/// A function that only panics is small; a larger one is taken to return.
const LARGEST_PANIC: u64 = 4096;

/// Each takes half a kilobyte.
const KEPT_INSTRUCTIONS: usize = 100_000;

#[derive(Default)]
pub(super) struct PointerFlows {
    by_entry: Mutex<HashMap<u64, Arc<PointerFlow>>>,
    never_returns: Mutex<HashMap<Callee, bool>>,
    stored_addresses: OnceLock<HashMap<u64, u64>>,
}

impl Binary {
    pub(crate) fn pointer_flow(&'static self, address: FileAddress) -> Option<Arc<PointerFlow>> {
        let (code, cache) = (self.code_at(address).ok()?, &self.pointer_flows.by_entry);
        if let Some(known) = cache.lock().ok()?.get(&code.entry) {
            return Some(known.clone());
        }
        let never_returns = |callee| {
            self.pointer_flows.never_returns.lock().is_ok_and(|mut known| {
                *known.entry(callee).or_insert_with(|| self.has_no_exit(callee) == Some(true))
            })
        };
        let flow = Arc::new(PointerFlow::new(code, self.elf, &never_returns));
        let mut cache = cache.lock().ok()?;
        if cache.values().map(|own| own.instruction_count()).sum::<usize>() > KEPT_INSTRUCTIONS {
            cache.clear();
        }
        cache.insert(flow.code.entry, flow.clone());
        Some(flow)
    }

    fn stored_addresses(&self) -> &HashMap<u64, u64> {
        self.pointer_flows.stored_addresses.get_or_init(|| {
            if self.elf.is_position_independent() {
                return self.elf.relative_slots().collect();
            }
            // A program with a fixed address has its vtables filled in already.
            let tables = [".rodata", ".data.rel.ro"].into_iter();
            let tables = tables
                .filter_map(|own| self.elf.section_address(own).zip(self.elf.section(own).ok()));
            let words = tables.flat_map(|(start, bytes)| {
                let values = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
                (0..).map(move |index: u64| start.wrapping_add(index * 8)).zip(values)
            });
            words.filter(|(_, value)| self.elf.is_code(FileAddress(*value))).collect()
        })
    }

    /// The places in tables, such as vtables, that are known to hold the address.
    pub(crate) fn slots_holding(&self, address: FileAddress) -> impl Iterator<Item = u64> {
        let all = self.stored_addresses().iter();
        all.filter(move |(_, own)| **own == address.0).map(|(slot, _)| *slot)
    }

    pub(crate) fn stored_address(&self, slot: u64) -> Option<FileAddress> {
        let linked =
            || Some(u64::from_le_bytes(*self.elf.bytes_at(FileAddress(slot))?.first_chunk()?));
        let address = FileAddress(self.stored_addresses().get(&slot).copied().or_else(linked)?);
        self.elf.is_code(address).then_some(address)
    }

    fn has_no_exit(&self, callee: Callee) -> Option<bool> {
        let entry = match callee {
            Callee::At(entry) => entry,
            Callee::Through(slot) => self.stored_address(slot)?.0,
        };
        let symbol = self.symbol_at(FileAddress(entry))?;
        (symbol.is_code()
            && symbol.address.0 == entry
            && (1..LARGEST_PANIC).contains(&symbol.size))
        .then_some(())?;
        let parts = std::iter::once(entry..entry.checked_add(symbol.size)?).collect();
        Some(Code::decode(self.elf, parts, &[], false).exits().is_empty())
    }
}
