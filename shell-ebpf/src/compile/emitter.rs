//! The state of one program being compiled, and shorthands for its maps and scratch memory.

use std::collections::HashSet;

use aya_obj::generated::{BPF_ANY, BPF_NOEXIST};

use super::{Identity, Sizes};
use crate::asm::*;
use crate::hook::ProgramKind;
use crate::ir::{Plan, Var, Vars};
use crate::kernel::Host;
use crate::probe_maps::CounterSlot;

pub(super) struct Emitter<'a> {
    pub plan: &'a Plan,
    pub sizes: &'a Sizes,
    pub host: &'a Host,
    pub identity: Identity,
    pub kind: ProgramKind,
    pub code: Vec<Insn>,
    pub callbacks: Vec<Vec<Insn>>,
    /// Where each function's prologue ends, and where each loop's call of `bpf_loop` begins.
    pub prologue_ends: HashSet<Label>,
    pub loop_calls: HashSet<Label>,
    /// How many loops are around the code being compiled.
    pub loop_depth: usize,
    /// Where each handler starts, in the order of their numbers.
    pub entries: Vec<Label>,
    pub epilogues: Epilogues,
    /// Where a failing expression goes, and where `Break` does.
    pub on_failure: Label,
    pub on_break: Label,
    /// The last offset at which the current handler may start a region.
    pub last_region: u32,
    /// Whether loads go into the record.
    pub is_recording: bool,
    /// Whether the current handler can meet kernel addresses.
    pub reads_kernel: bool,
    /// The function that faults pages in, once a read has needed it.
    pub fault_in: Option<Label>,
    temporaries: i16,
    labels: u32,
}

/// The code that all of a program's handlers end in.
#[derive(Clone, Copy)]
pub(super) struct Epilogues {
    pub done: Label,
    pub sink: Label,
    pub start_call: Label,
    pub condition_failed: Label,
    pub value_failed: Label,
}

impl<'a> Emitter<'a> {
    pub fn new(
        plan: &'a Plan,
        sizes: &'a Sizes,
        host: &'a Host,
        identity: Identity,
        kind: ProgramKind,
    ) -> Self {
        let [done, sink, start_call, condition_failed, value_failed] = [0, 1, 2, 3, 4].map(Label);
        Emitter {
            plan,
            sizes,
            host,
            identity,
            kind,
            code: Vec::new(),
            callbacks: Vec::new(),
            prologue_ends: HashSet::new(),
            loop_calls: HashSet::new(),
            loop_depth: 0,
            entries: Vec::new(),
            epilogues: Epilogues { done, sink, start_call, condition_failed, value_failed },
            on_failure: done,
            on_break: done,
            last_region: sizes.last_region,
            is_recording: false,
            reads_kernel: false,
            fault_in: None,
            temporaries: 0,
            labels: 5,
        }
    }

    pub fn length(&self) -> usize {
        self.code.len() + self.callbacks.iter().map(Vec::len).sum::<usize>()
    }

    pub fn callback_count(&self) -> usize {
        self.callbacks.len()
    }

    pub fn variable(&self, var: Var) -> i16 {
        self.sizes.variables_offset + var.0 as i16 * 8
    }

    /// Variables that none of the plan's own collide with.
    pub fn internal_variables(&self) -> Vars {
        Vars::starting_at(self.sizes.first_internal_variable)
    }

    /// Spills `r0` to a temporary while `body` runs, and gives `body` its offset.
    pub fn with_spilled<T>(&mut self, body: impl FnOnce(&mut Self, i16) -> T) -> T {
        let offset = self.sizes.temporaries_offset + self.temporaries * 8;
        self.put(8, offset, R0);
        self.temporaries += 1;
        let result = body(self, offset);
        self.temporaries -= 1;
        result
    }

    /// Runs `body` with failures going to `target`.
    pub fn catching<T>(&mut self, target: Label, body: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.on_failure, target);
        let result = body(self);
        self.on_failure = outer;
        result
    }

    /// Loads from the record or its scratch area.
    pub fn get(&mut self, size: u8, to: Reg, offset: i16) {
        self.load(size, to, RECORD, offset);
    }

    pub fn put(&mut self, size: u8, offset: i16, value: impl Into<Source>) {
        self.store(size, RECORD, offset, value);
    }

    pub fn copy_words(&mut self, to: (Reg, i16), from: (Reg, i16), bytes: i16) {
        for offset in (0..bytes).step_by(8) {
            self.load(8, R1, from.0, from.1 + offset);
            self.store(8, to.0, to.1 + offset, R1);
        }
    }

    pub fn clear(&mut self, offset: i16, bytes: i16) {
        (0..bytes).step_by(8).for_each(|within| self.put(8, offset + within, 0));
    }

    /// Calls a map helper with the key at `key` in the scratch area.
    pub fn map_call(&mut self, helper: Helper, map: MapRole, key: i16) {
        self.push(Insn::Map(R1, map));
        self.address(R2, RECORD, key);
        self.call(helper);
    }

    pub fn map_update(&mut self, map: MapRole, key: i16, value: i16, only_if_absent: bool) {
        self.address(R3, RECORD, value);
        self.mov(R4, if only_if_absent { BPF_NOEXIST } else { BPF_ANY } as i32);
        self.map_call(Helper::MapUpdateElem, map, key);
    }

    /// Atomic although the counters are per CPU, because programs can be preempted.
    pub fn count(&mut self, counter: impl CounterSlot) {
        self.mov(R1, 1);
        self.atomic(Atomic::Add, COUNTERS, counter.offset(), R1);
    }

    pub fn count_and_leave(&mut self, counter: impl CounterSlot) {
        self.count(counter);
        self.jump(self.epilogues.done);
    }
}

impl Builder for Emitter<'_> {
    fn push(&mut self, insn: Insn) {
        self.code.push(insn);
    }

    fn label(&mut self) -> Label {
        self.labels += 1;
        Label(self.labels - 1)
    }
}
