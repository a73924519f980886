//! What surrounds the handlers: the generation check, scratch memory, dispatch, and output.

use aya_obj::generated::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};

use super::emitter::Emitter;
use crate::asm::*;
use crate::hook::ProgramKind;
use crate::ir::{Builtin, Expr, Handler, Node, Role, Sink};
use crate::layout::{self, scratch};
use crate::probe_maps::{CounterSlot, Meter};
use crate::{Counter, Error, Result, arch};

/// Scratch slots tried before a hit is given up, and counted.
const CLAIM_ATTEMPTS: u32 = 32;
const MAX_CALLBACKS: usize = 250;
const KEY_SLOT: i16 = -8;

impl Emitter<'_> {
    /// Compiles a handler, and gives its number in this program.
    pub fn handler(&mut self, handler: &Handler) -> Result<usize> {
        let start = self.label();
        self.entries.push(start);
        self.place(start);
        for (word, holder, added) in &handler.restored {
            self.load(8, R0, CONTEXT, holder.offset());
            self.constant(R1, *added as u64);
            self.alu(Alu::Add, R0, R1);
            self.put(8, layout::WORDS + word.offset(), R0);
        }
        self.reads_kernel = self.kind.is_in_kernel();
        for part in handler.with_chained() {
            part.visit(&mut |node| {
                self.reads_kernel |= matches!(node, Node::Expr(Expr::Builtin(Builtin::Task)))
            });
        }
        self.handler_steps(handler)?;
        Ok(self.entries.len() - 1)
    }

    fn handler_steps(&mut self, handler: &Handler) -> Result<()> {
        let epilogues = self.epilogues;
        let is_entry = matches!(handler.role, Role::Enter { .. });
        self.last_region =
            if is_entry { self.sizes.last_entry_region } else { self.sizes.last_region };
        self.is_recording = false;
        self.on_failure = epilogues.condition_failed;
        if let Some(guard) = &handler.guard {
            self.branch_unless(guard, epilogues.done)?;
        }
        self.follow_call(handler)?;

        self.is_recording = matches!(self.plan.sink, Sink::Events { .. });
        if let Role::Change(value) = &handler.role {
            self.detect_change(value)?;
        }
        if let Some(condition) = &handler.condition {
            self.branch_unless(condition, epilogues.done)?;
        }
        if self.is_recording && !is_entry {
            self.limit_hit_rate();
        }
        self.time_if_dear(handler);
        self.on_failure = epilogues.value_failed;
        if let Role::Enter { saved, then } = &handler.role {
            self.save_values(saved)?;
            self.statements(&handler.statements)?;
            if let Some(exit) = then {
                self.start_call()?;
                return self.handler_steps(exit);
            }
            self.jump(epilogues.start_call);
        } else {
            self.statements(&handler.statements)?;
            self.build_key(handler)?;
            self.jump(epilogues.sink);
        }
        Ok(())
    }

    /// Puts the program together. Without cookies, it serves only `first_site`.
    pub fn finish(mut self, first_site: usize) -> Result<Program> {
        let handlers = std::mem::take(&mut self.code);
        let (epilogues, leave) = (self.epilogues, self.label());
        self.on_failure = epilogues.done;
        self.check_generation(leave);
        self.claim_scratch(leave);
        self.end_prologue();
        self.count_pass();
        self.start_record(first_site);
        self.dispatch(&self.entries.clone(), 0);
        self.code.extend(handlers);

        self.place(epilogues.condition_failed);
        self.count_and_leave(Counter::ConditionFailed);
        self.place(epilogues.value_failed);
        self.count_and_leave(Counter::ValueFailed);
        self.place(epilogues.start_call);
        self.start_call()?;
        self.jump(epilogues.done);
        self.place(epilogues.sink);
        if self.plan.once {
            self.push(Insn::MapValue(R1, MapRole::State));
            self.constant(R0, self.identity.generation.into());
            self.mov(R2, 0);
            self.atomic(Atomic::CompareExchange, R1, layout::ENABLED_GENERATION, R2);
            self.branch(Test::Ne, R0, self.identity.generation as i32, epilogues.done);
        }
        self.count(Counter::Matched);
        match &self.plan.sink {
            Sink::Events { .. } => self.send_record()?,
            Sink::Aggregate(layout) => self.update_row(layout),
        }
        self.place(epilogues.done);
        self.stop_timer();
        self.put(8, scratch::BUSY, 0);
        self.place(leave);
        self.exit(0);

        if self.callbacks.len() > MAX_CALLBACKS {
            return Err(Error::TooLarge(
                "it has too many loops; lower `depth`, or print fewer values",
            ));
        }
        self.define_fault_in();
        Ok(self.link())
    }

    fn look_up_index(&mut self, map: MapRole, index: impl Into<Source>, missing: Label) {
        self.store(4, STACK, KEY_SLOT, index);
        self.push(Insn::Map(R1, map));
        self.address(R2, STACK, KEY_SLOT);
        self.call(Helper::MapLookupElem);
        self.branch(Test::Eq, R0, 0, missing);
    }

    fn check_generation(&mut self, leave: Label) {
        self.mov(CONTEXT, R1);
        self.look_up_index(MapRole::Counters, 0, leave);
        self.mov(COUNTERS, R0);
        self.push(Insn::MapValue(R1, MapRole::State));
        self.load(8, R1, R1, layout::ENABLED_GENERATION);
        self.unless(Test::Eq, R1, self.identity.generation as i32, |e| {
            e.count(Meter::IdlePasses);
            e.jump(leave);
        });
    }

    /// Programs can be preempted or sleep, so memory that belongs to a CPU does not belong to a hit.
    fn claim_scratch(&mut self, leave: Label) {
        let (again, claimed, slots) = (self.label(), self.label(), self.sizes.slots);
        self.mov(HELD, 0);
        self.place(again);
        self.call(Helper::GetSmpProcessorId);
        self.alu(Alu::Mul, R0, (slots / self.host.cpus) as i32);
        self.alu(Alu::Add, R0, HELD);
        self.alu(Alu::And, R0, slots as i32 - 1);
        self.look_up_index(MapRole::Scratch, R0, leave);
        self.address(RECORD, R0, self.sizes.below as i16);
        self.mov(R1, 1);
        self.atomic(Atomic::Exchange, RECORD, scratch::BUSY, R1);
        self.branch(Test::Eq, R1, 0, claimed);
        self.alu(Alu::Add, HELD, 1);
        self.branch(Test::Lt, HELD, slots.min(CLAIM_ATTEMPTS) as i32, again);
        self.count(Counter::LostScratch);
        self.jump(leave);
        self.place(claimed);
    }

    /// Fills in what is known before the handler runs, and leaves the handler's number in `r0`.
    fn start_record(&mut self, first_site: usize) {
        if self.kind == ProgramKind::Watchpoint && self.host.sees_kernel_writes() {
            self.copy_user_registers();
        } else {
            let bytes = self.kind.context_words() * arch::WORD_SIZE;
            self.copy_words((RECORD, layout::WORDS), (CONTEXT, 0), bytes);
        }
        self.put(8, layout::CONTEXT, CONTEXT);
        self.clear(layout::TASK, 16);
        self.put(8, layout::END, i32::from(layout::REGIONS));
        self.put(8, layout::THREAD_POINTER, 0);
        self.put(8, layout::TIME, 0);
        self.put(4, layout::DEPTH, 0);
        self.put(4, layout::REGIONS + layout::REGION_KIND, 0);
        if self.kind.has_cookies() {
            self.mov(R1, CONTEXT);
            self.call(Helper::GetAttachCookie);
        } else {
            self.mov(R0, first_site as i32);
        }
        self.mov(R3, R0);
        self.put(4, layout::SITE, R0);
        self.alu(Alu::Lsh, R0, 32);
        self.alu(Alu::Rsh, R0, 32);
        self.alu(Alu::Mul, R0, layout::site::SIZE);
        self.push(Insn::MapValue(R2, MapRole::Sites));
        self.index(R2, (self.plan.sites.len() as u32 - 1) * layout::site::SIZE as u32);
        self.get(8, R0, layout::WORDS + arch::INSTRUCTION_POINTER.offset());
        self.load(8, R2, R1, layout::site::ADDRESS);
        self.alu(Alu::Sub, R0, R2);
        self.put(8, layout::BIAS, R0);
        self.load(8, R2, R1, layout::site::GROUP_AND_LABEL);
        self.put(8, scratch::GROUP, R2);
        self.load(8, R2, R1, layout::site::COST);
        self.atomic(Atomic::Add, COUNTERS, Counter::CostNs.offset(), R2);
        self.mov(R0, R3);
        self.alu(Alu::Rsh, R0, 32);
    }

    fn dispatch(&mut self, entries: &[Label], first: usize) {
        if let [only] = entries {
            return self.jump(*only);
        }
        let (low, high) = entries.split_at(entries.len() / 2);
        self.unless(Test::Ge, R0, (first + low.len()) as i32, |e| e.dispatch(low, first));
        self.dispatch(high, first + low.len());
    }

    fn send_record(&mut self) -> Result<()> {
        self.put(4, layout::TAG, self.identity.tag as i32);
        self.get(8, R0, layout::TIME);
        self.unless(Test::Ne, R0, 0, |e| {
            e.call(Helper::KtimeGetNs);
            e.put(8, layout::TIME, R0);
        });
        self.stamp_ids()?;
        self.call(Helper::GetCurrentUidGid);
        self.put(8, layout::UID, R0);
        self.call(Helper::GetSmpProcessorId);
        self.put(4, layout::CPU, R0);
        self.address(R1, RECORD, layout::THREAD_NAME);
        self.mov(R2, layout::THREAD_NAME_SIZE as i32);
        self.call(Helper::GetCurrentComm);

        // Waking the reader costs ten times the rest of a hit, so it is done only when asked for.
        self.mov(R4, BPF_RB_NO_WAKEUP as i32);
        self.push(Insn::MapValue(R1, MapRole::WakeRequest));
        self.load(8, R0, R1, 0);
        self.unless(Test::Eq, R0, 0, |e| {
            e.store(8, R1, 0, 0);
            e.mov(R4, BPF_RB_FORCE_WAKEUP as i32);
        });
        self.push(Insn::Map(R1, MapRole::Ring));
        self.mov(R2, RECORD);
        self.get(4, R3, layout::END);
        self.clamp(R3, self.sizes.record);
        self.call(Helper::RingbufOutput);
        self.unless(Test::Eq, R0, 0, |e| e.count(Counter::LostRing));
        Ok(())
    }
}
