//! What only a watchpoint's program does.

use super::emitter::Emitter;
use crate::Result;
use crate::asm::*;
use crate::ir::Expr;
use crate::layout;
use crate::probe_maps::Meter;

/// How often a hit reads the value again after another thread's hit got in between.
const ATTEMPTS: usize = 3;

impl Emitter<'_> {
    /// The kernel may be the writer, in a system call, and then the context has its registers.
    pub fn copy_user_registers(&mut self) {
        self.call(Helper::GetCurrentTaskBtf);
        self.mov(R1, R0);
        self.call(Helper::TaskPtRegs);
        self.mov(R3, R0);
        self.address(R1, RECORD, layout::WORDS);
        self.mov(R2, i32::from(layout::WORDS_SIZE));
        self.call(Helper::ProbeReadKernel);
    }

    /// Goes on only if `value` differs from the last one seen. The trap comes after the write, so
    /// other threads may have written since. Reading between the load and the swap of the last
    /// value keeps the reported values in the order in which the memory held them.
    pub fn detect_change(&mut self, value: &Expr) -> Result<()> {
        let (changed, unchanged) = (self.label(), self.label());
        self.note_writer();
        for _ in 0..ATTEMPTS {
            self.put(4, layout::END, i32::from(layout::REGIONS));
            self.push(Insn::MapValue(R1, MapRole::State));
            self.load(8, R0, R1, layout::WATCHED);
            self.put(8, layout::OLD, R0);
            self.expr(value)?;
            self.put(8, layout::NEW, R0);
            self.mov(R2, R0);
            self.get(8, R0, layout::OLD);
            self.branch(Test::Eq, R0, R2, unchanged);
            self.push(Insn::MapValue(R1, MapRole::State));
            self.atomic(Atomic::CompareExchange, R1, layout::WATCHED, R2);
            self.get(8, R2, layout::OLD);
            self.branch(Test::Eq, R0, R2, changed);
        }
        self.place(unchanged);
        // With one writer, the write stored the same value. With more, it may have been a change.
        self.push(Insn::MapValue(R1, MapRole::State));
        self.load(8, R0, R1, layout::HAS_OTHER_WRITERS);
        self.branch(Test::Eq, R0, 0, self.epilogues.done);
        self.count_and_leave(Meter::Overtaken);
        self.place(changed);
        Ok(())
    }

    fn note_writer(&mut self) {
        let noted = self.label();
        self.call(Helper::GetCurrentPidTgid);
        self.mov(R2, R0);
        self.mov(R0, 0);
        self.push(Insn::MapValue(R1, MapRole::State));
        self.atomic(Atomic::CompareExchange, R1, layout::FIRST_WRITER, R2);
        self.branch(Test::Eq, R0, 0, noted);
        self.branch(Test::Eq, R0, R2, noted);
        self.store(8, R1, layout::HAS_OTHER_WRITERS, 1);
        self.place(noted);
    }
}
