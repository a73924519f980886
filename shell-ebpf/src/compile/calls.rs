//! Pairing a call's entry with its later points, by the frame that they share.

use super::emitter::Emitter;
use super::task::probe_read_kernel;
use crate::asm::*;
use crate::ir::expr::Primitive;
use crate::ir::{Call, Expr, Handler, Role, Sink, Stmt};
use crate::layout::{self, Region, scratch};
use crate::{Counter, Result};

const CALL_STACK: i16 = scratch::CALL + 8;
const CALL_FRAME: i16 = scratch::CALL + 16;

/// The kernel's `MAX_URETPROBE_DEPTH`.
const URETPROBES_PER_THREAD: u64 = 64;

impl Stmt {
    /// For a call's entry: counts the call as lost if the kernel is about to omit its uretprobe.
    /// The offsets are those of `utask` in `task_struct`, and of `depth` in `uprobe_task`.
    pub fn lose_call_without_uretprobe(utask_offset: u32, depth_offset: u32) -> Stmt {
        let task = Primitive::Helper(Helper::GetCurrentTask).into();
        let utask = probe_read_kernel(task, utask_offset, 8);
        let depth = probe_read_kernel(utask.clone(), depth_offset, 4);
        let is_full = utask.and(Expr::Const(URETPROBES_PER_THREAD - 1).below(depth));
        Stmt::when(is_full.and(Primitive::LoseCall.into()), Vec::new())
    }
}

impl Emitter<'_> {
    pub fn saved_slot(slot: usize) -> i16 {
        layout::SAVED_REGION + layout::REGION_DATA + slot as i16 * layout::SAVED_SLOT_SIZE
    }

    /// Does what the handler's role requires before its condition, and leaves if that is all.
    pub fn follow_call(&mut self, handler: &Handler) -> Result<()> {
        let done = self.epilogues.done;
        if let Some(call) = &handler.call {
            self.identify(call)?;
        }
        if handler.skips_handovers || handler.role == Role::TailCallIn {
            self.map_call(Helper::MapDeleteElem, MapRole::TailCalls, scratch::CALL);
            self.branch(Test::Eq, R0, 0, done);
        }
        match &handler.role {
            Role::Hit | Role::Change(_) => return Ok(()),
            Role::HitWithEntryRegisters => {
                self.load_entry_registers();
                return Ok(());
            }
            Role::Return => {
                self.end_call();
                return Ok(());
            }
            Role::Enter { saved, .. } => {
                self.forget_abandoned();
                self.copy_words(
                    (RECORD, layout::ENTRY_WORDS),
                    (RECORD, layout::WORDS),
                    layout::WORDS_SIZE,
                );
                self.fixed_region(layout::REGIONS, Region::EntryWords, layout::WORDS_SIZE);
                self.fixed_region(
                    layout::SAVED_REGION,
                    Region::Private,
                    saved.len() as i16 * layout::SAVED_SLOT_SIZE,
                );
                return Ok(());
            }
            Role::SaveEntryRegisters => {
                self.map_update(MapRole::EntryRegisters, scratch::CALL, layout::WORDS, false)
            }
            Role::TailCallOut => {
                self.map_update(MapRole::TailCalls, scratch::CALL, scratch::LOADED, false)
            }
            Role::TailCallIn => self.forget_abandoned(),
            Role::PublishBias { then_stop } => self.publish_bias(*then_stop)?,
        }
        self.jump(done);
        Ok(())
    }

    fn identify(&mut self, call: &Call) -> Result<()> {
        for (value, offset) in [(&call.stack, CALL_STACK), (&call.frame, CALL_FRAME)] {
            self.expr(value)?;
            self.put(8, offset, R0);
        }
        self.call(Helper::GetCurrentPidTgid);
        self.alu(Alu::Rsh, R0, 32);
        self.put(4, scratch::CALL, R0);
        self.get(4, R0, scratch::GROUP);
        self.put(4, scratch::CALL + 4, R0);
        Ok(())
    }

    fn fixed_region(&mut self, offset: i16, kind: Region, length: i16) {
        self.put(4, offset + layout::REGION_KIND, kind as i32);
        self.put(4, offset + layout::REGION_LENGTH, i32::from(length));
        self.put(4, layout::END, i32::from(offset + layout::REGION_DATA + length));
    }

    fn load_entry_registers(&mut self) {
        self.map_call(Helper::MapLookupElem, MapRole::EntryRegisters, scratch::CALL);
        self.unless(Test::Eq, R0, 0, |e| {
            e.copy_words((RECORD, layout::ENTRY_WORDS), (R0, 0), layout::WORDS_SIZE);
            e.fixed_region(layout::REGIONS, Region::EntryWords, layout::WORDS_SIZE);
        });
    }

    /// A call still on record in a frame that is being entered anew was left without a return.
    fn forget_abandoned(&mut self) {
        self.map_call(Helper::MapLookupElem, MapRole::Calls, scratch::CALL);
        self.unless(Test::Eq, R0, 0, |e| {
            e.map_call(Helper::MapDeleteElem, MapRole::Calls, scratch::CALL);
            e.unless(Test::Ne, R0, 0, |e| e.count(Counter::Abandoned));
        });
    }

    pub fn save_values(&mut self, saved: &[Expr]) -> Result<()> {
        saved.iter().enumerate().try_for_each(|(slot, value)| {
            let offset = Self::saved_slot(slot);
            self.put(8, offset + 8, 0);
            self.attempt(|e| {
                e.expr(value)?;
                e.put(8, offset, R0);
                e.put(8, offset + 8, 1);
                Ok(())
            })
        })
    }

    pub fn start_call(&mut self) -> Result<()> {
        self.stamp_ids()?;
        if self.plan.sink == (Sink::Events { nesting: true }) {
            self.push_nesting();
        }
        // Last, so that the time spent capturing is not counted as the call's.
        self.call(Helper::KtimeGetNs);
        self.put(8, layout::ENTRY_TIME, R0);
        self.map_update(MapRole::Calls, scratch::CALL, 0, false);
        self.unless(Test::Eq, R0, 0, |e| e.count_and_leave(Counter::LostCalls));
        self.count(Counter::Entered);
        Ok(())
    }

    /// Takes back what the entry captured, under this site's own words and number.
    fn end_call(&mut self) {
        let done = self.epilogues.done;
        self.map_call(Helper::MapLookupElem, MapRole::Calls, scratch::CALL);
        self.branch(Test::Eq, R0, 0, done);
        self.mov(HELD, R0);
        self.call(Helper::KtimeGetNs);
        self.put(8, layout::TIME, R0);
        self.copy_words((RECORD, layout::BIAS), (HELD, layout::BIAS), 16);
        self.copy_words((RECORD, layout::THREAD_POINTER), (HELD, layout::THREAD_POINTER), 8);
        self.copy_words((RECORD, layout::TASK), (HELD, layout::TASK), 16);
        self.load(4, R0, HELD, layout::DEPTH);
        self.put(4, layout::DEPTH, R0);
        self.load(4, R2, HELD, layout::END);
        self.put(4, layout::END, R2);
        self.put(4, layout::RETURN_REGIONS, R2);
        self.alu(Alu::Sub, R2, i32::from(layout::REGIONS));
        self.clamp(R2, self.sizes.call - layout::REGIONS as u32);
        self.address(R1, RECORD, layout::REGIONS);
        self.address(R3, HELD, layout::REGIONS);
        self.call(Helper::ProbeReadKernel);
        self.map_call(Helper::MapDeleteElem, MapRole::Calls, scratch::CALL);
        self.count(Counter::Returned);
        if self.plan.sink == (Sink::Events { nesting: true }) {
            self.find_nesting();
            self.unless(Test::Eq, R0, 0, |e| {
                e.get(4, R1, layout::DEPTH);
                e.store(8, R0, 0, R1);
            });
        }
    }

    /// Points `r0` at the depth, and then the frames, of the traced calls on this stack.
    fn find_nesting(&mut self) {
        self.get(8, R0, CALL_STACK);
        self.unless(Test::Ne, R0, 0, |e| e.call(Helper::GetCurrentPidTgid));
        self.put(8, scratch::LOOKUP_KEY, R0);
        self.map_call(Helper::MapLookupElem, MapRole::Nesting, scratch::LOOKUP_KEY);
    }

    fn push_nesting(&mut self) {
        let (found, end) = (self.label(), self.label());
        self.find_nesting();
        self.unless(Test::Ne, R0, 0, |e| {
            // The record serves as the new value; all that matters is that its first word is zero.
            e.get(8, HELD, 0);
            e.put(8, 0, 0);
            e.map_update(MapRole::Nesting, scratch::LOOKUP_KEY, 0, true);
            e.put(8, 0, HELD);
            e.map_call(Helper::MapLookupElem, MapRole::Nesting, scratch::LOOKUP_KEY);
            e.branch(Test::Eq, R0, 0, end);
        });
        // The calls that are really around this one are those with higher frames.
        self.load(8, R2, R0, 0);
        self.get(8, R3, CALL_FRAME);
        for depth in 0..layout::MAX_NESTING {
            self.put(4, layout::DEPTH, depth);
            self.branch(Test::Eq, R2, depth, found);
            self.load(8, R1, R0, (depth as i16 + 1) * 8);
            self.branch(Test::Le, R1, R3, found);
        }
        self.put(4, layout::DEPTH, layout::MAX_NESTING);
        self.jump(end);
        self.place(found);
        self.get(4, R1, layout::DEPTH);
        self.alu(Alu::And, R1, layout::MAX_NESTING - 1);
        self.alu(Alu::Add, R1, 1);
        self.store(8, R0, 0, R1);
        self.alu(Alu::Lsh, R1, 3);
        self.alu(Alu::Add, R0, R1);
        self.store(8, R0, 0, R3);
        self.place(end);
    }
}
