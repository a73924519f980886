//! The pointer flow of the function at an address, which needs to know the calls that never return.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};

use super::Binary;
use crate::FileAddress;
use crate::arch::{Callee, Code, PointerFlow};

/// A function that only panics is small; a larger one is taken to return.
const LARGEST_PANIC: u64 = 4096;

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
        let flow = Arc::new(PointerFlow::new(code, &self.elf, &never_returns));
        cache.lock().ok()?.insert(flow.code.entry, flow.clone());
        Some(flow)
    }

    fn stored_addresses(&self) -> &HashMap<u64, u64> {
        self.pointer_flows.stored_addresses.get_or_init(|| self.elf.relative_slots().collect())
    }

    /// Whether a table such as a vtable is known to hold the address.
    pub(crate) fn is_stored_in_data(&self, address: FileAddress) -> bool {
        self.stored_addresses().values().any(|own| *own == address.0)
    }

    fn has_no_exit(&self, callee: Callee) -> Option<bool> {
        let entry = match callee {
            Callee::At(entry) => entry,
            Callee::Through(slot) => match self.stored_addresses().get(&slot) {
                Some(entry) => *entry,
                None => u64::from_le_bytes(*self.elf.bytes_at(FileAddress(slot))?.first_chunk()?),
            },
        };
        let symbol = self.symbol_at(FileAddress(entry))?;
        (symbol.is_code()
            && symbol.address.0 == entry
            && (1..LARGEST_PANIC).contains(&symbol.size))
        .then_some(())?;
        let parts = std::iter::once(entry..entry.checked_add(symbol.size)?).collect();
        Some(Code::decode(&self.elf, parts, &[], false).exits().is_empty())
    }
}
