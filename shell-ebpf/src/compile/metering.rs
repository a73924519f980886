//! Timing the program itself, and limiting the hits that it captures.

use super::emitter::Emitter;
use crate::asm::*;
use crate::ir::{Expr, Handler, Key, Node, Stmt};
use crate::layout::{hit_rate, scratch};
use crate::probe_maps::{CounterSlot, Meter};

/// Reading the clock twice would add a tenth to a cheap hit, so one pass in 2^4 is timed.
const SAMPLE_BITS: i32 = 4;
/// Multiples of the golden ratio fall in step with no cycle of sites, such as entry and return.
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
/// A hit that seems to take longer was preempted, and that time is not nsdb's doing.
const LONGEST_RUN_NS: u32 = 4_000_000;
/// A handler with more reads, or a larger one, is timed at every hit.
const FEW_READS: usize = 16;
const SMALL_READ: u32 = 1024;
const SECOND_NS: i32 = 1_000_000_000;

fn is_dear(handler: &Handler) -> bool {
    let mut reads = 0;
    handler.visit(&mut |node| match node {
        Node::Stmt(Stmt::Capture { limit, .. } | Stmt::ReadText { limit, .. }) => {
            reads += if *limit > SMALL_READ { FEW_READS + 1 } else { 1 }
        }
        Node::Stmt(Stmt::Loop { .. }) => reads += FEW_READS + 1,
        Node::Expr(Expr::Load { .. }) => reads += 1,
        _ => {}
    });
    reads > FEW_READS || handler.keys.iter().any(|key| matches!(key, Key::UserStack { .. }))
}

impl Emitter<'_> {
    /// Not atomic: a pass that preemption hides only makes the overhead a little less exact.
    pub fn count_pass(&mut self) {
        self.put(8, scratch::TIMER_START, 0);
        self.load(8, R0, COUNTERS, Meter::Passes.offset());
        self.alu(Alu::Add, R0, 1);
        self.store(8, COUNTERS, Meter::Passes.offset(), R0);
        self.constant(R1, GOLDEN_RATIO);
        self.alu(Alu::Mul, R0, R1);
        self.alu(Alu::Rsh, R0, 64 - SAMPLE_BITS);
        self.unless(Test::Ne, R0, 0, |e| e.start_timer(1 << SAMPLE_BITS));
    }

    /// A sample would miss the rare hit that meets its condition and then captures much.
    pub fn time_if_dear(&mut self, handler: &Handler) {
        if is_dear(handler) {
            self.stop_timer();
            self.start_timer(1);
        }
    }

    fn start_timer(&mut self, weight: i32) {
        self.call(Helper::KtimeGetNs);
        self.put(8, scratch::TIMER_START, R0);
        self.put(8, scratch::TIMER_WEIGHT, weight);
    }

    pub fn stop_timer(&mut self) {
        self.get(8, R0, scratch::TIMER_START);
        self.unless(Test::Eq, R0, 0, |e| {
            e.call(Helper::KtimeGetNs);
            e.get(8, R1, scratch::TIMER_START);
            e.alu(Alu::Sub, R0, R1);
            e.get(8, R1, scratch::TIMER_WEIGHT);
            e.alu(Alu::Mul, R0, R1);
            e.clamp(R0, LONGEST_RUN_NS);
            e.atomic(Atomic::Add, COUNTERS, Meter::RunNs.offset(), R0);
        });
    }

    /// Counts the hit and leaves, if this second has had its share. Hits on other processors at
    /// the same instant can each add one more.
    pub fn limit_hit_rate(&mut self) {
        let admitted = self.label();
        self.push(Insn::MapValue(R1, MapRole::HitRate));
        self.load(8, R0, R1, hit_rate::LIMIT);
        self.branch(Test::Eq, R0, 0, admitted);
        self.call(Helper::KtimeGetNs);
        self.push(Insn::MapValue(R3, MapRole::HitRate));
        self.load(8, R1, R3, hit_rate::START);
        self.alu(Alu::Add, R1, SECOND_NS);
        self.unless(Test::Lt, R0, R1, |e| {
            e.store(8, R3, hit_rate::START, R0);
            e.store(8, R3, hit_rate::HITS, 0);
        });
        self.load(8, R1, R3, hit_rate::HITS);
        self.load(8, R2, R3, hit_rate::LIMIT);
        self.unless(Test::Lt, R1, R2, |e| e.count_and_leave(Meter::OverRate));
        self.mov(R1, 1);
        self.atomic(Atomic::Add, R3, hit_rate::HITS, R1);
        self.place(admitted);
    }
}
