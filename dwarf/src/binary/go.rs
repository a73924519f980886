//! What the tables of Go's runtime add to a binary's symbols and call frame information.

use std::collections::{BTreeMap, HashMap};

use super::Binary;
use crate::arch;
use crate::go_runtime::{GoRuntime, Record, Release};
use crate::types::Language;
use crate::{CompactRow, CompactRule, FileAddress, Symbol, SymbolKind, UnwindRow};

/// What the runtime makes a goroutine call from the middle of its own code.
const INJECTED_CALLS: [&str; 3] = ["runtime.asyncPreempt", "runtime.sigpanic", "runtime.sigpanic0"];

impl Binary {
    pub(crate) fn go_runtime(&self) -> Option<&'static GoRuntime> {
        *self.go_runtime.get_or_init(|| GoRuntime::read(self.elf))
    }

    pub(crate) fn go_record_at(&self, address: FileAddress) -> Option<Record> {
        self.go_runtime()?.table.record_at(address.0)
    }

    pub(crate) fn go_release(&self) -> Option<Release> {
        Release::of(self.elf)
    }

    /// Whether Go built it, in a release whose runtime nsdb knows.
    pub fn is_known_go(&self) -> bool {
        self.go_release().is_some_and(|release| release.is_known())
    }

    /// Whether Go built it, in a release that keeps neither arguments nor the goroutine in registers.
    pub fn is_go_without_registers(&self) -> bool {
        self.go_release().is_some_and(|release| release.predates_registers())
    }

    /// The symbols of Go's functions, if they were stripped.
    pub(super) fn stripped_go_symbols(&self) -> Vec<Symbol> {
        let runtime = self.go_runtime().filter(|_| self.elf.section_address(".symtab").is_none());
        let records: Vec<Record> =
            runtime.into_iter().flat_map(|own| own.table.records()).collect();
        // A function and the wrapper for its other convention share a name. The linker marks the
        // one that takes its arguments on the stack: the assembly, or else the wrapper.
        let mut namesakes: HashMap<&str, Vec<&Record>> = HashMap::new();
        for record in records.iter().filter(|record| !record.name().contains('[')) {
            namesakes.entry(record.name()).or_default().push(record);
        }
        let symbol = |record: &Record| {
            let on_stack = match namesakes.get(record.name()).map(Vec::as_slice) {
                Some([a, b]) if a.is_assembly() || b.is_assembly() => record.is_assembly(),
                Some([_, _]) => record.is_wrapper(),
                _ => false,
            };
            Symbol {
                name: if on_stack {
                    format!("{}.abi0", record.name()).leak()
                } else {
                    record.name()
                },
                address: FileAddress(record.entry),
                size: record.end() - record.entry,
                kind: SymbolKind::Function,
                global: true,
            }
        };
        records.iter().map(symbol).collect()
    }

    /// Go's own call frame information implies that calls preserve registers, and they do not.
    pub(super) fn go_unwind_row(&'static self, address: FileAddress) -> Option<UnwindRow> {
        let Some(record) = self.go_record_at(address) else {
            let function = self.is_go().then(|| self.subprogram_at(address))??;
            let mut row =
                self.frames().row(address).filter(|_| function.unit.language == Language::Go)?;
            row.registers.retain(|(register, _)| arch::survives_go_call(*register));
            return Some(row);
        };
        let (cfa, mut registers) = arch::go_frame(record.frame_size_at(address.0)?);
        if record.ends_stack_at(address.0) {
            registers.clear();
        }
        Some(UnwindRow { cfa, registers, is_signal_frame: INJECTED_CALLS.contains(&record.name()) })
    }

    /// `rows`, with those of Go's functions put in.
    pub(super) fn with_go_rows(&self, rows: Vec<CompactRow>) -> Vec<CompactRow> {
        let Some(runtime) = self.go_runtime() else { return rows };
        let is_foreign = |row: &&CompactRow| runtime.table.record_at(row.start.0).is_none();
        let mut rules: BTreeMap<u64, CompactRule> =
            rows.iter().filter(is_foreign).map(|row| (row.start.0, row.rule)).collect();
        for record in runtime.table.records() {
            for (range, size) in record.frame_sizes() {
                let rule = match record.ends_stack_at(range.end - 1) {
                    true => CompactRule::Outermost,
                    false => CompactRule::Frame {
                        from_frame_pointer: false,
                        offset: size.saturating_sub(arch::RETURN_ADDRESS_OFFSET as i32),
                        saved_frame_pointer: None,
                    },
                };
                rules.insert(range.start, rule);
            }
            rules.entry(record.end()).or_insert(CompactRule::Missing);
        }
        let row = |(start, rule)| CompactRow { start: FileAddress(start), rule };
        let mut rows: Vec<CompactRow> = rules.into_iter().map(row).collect();
        rows.dedup_by_key(|row| row.rule);
        rows
    }
}
