//! Reading the target's memory into the record.

use super::emitter::Emitter;
use crate::Result;
use crate::arch::{IS_USER_ADDRESS, PAGE_SIZE};
use crate::asm::*;
use crate::ir::{Expr, Text, Var};
use crate::layout::{
    self, REGION_ADDRESS, REGION_DATA, REGION_KIND, REGION_LENGTH, Region, scratch,
};

impl Emitter<'_> {
    /// Copies `r2` bytes from the address in `r3` to `r1`; `r0` is zero if it could. If it cannot,
    /// `arguments` sets those registers again, so that the pages can be faulted in for a second try.
    fn copy_in(&mut self, arguments: impl Fn(&mut Self)) {
        let copy = |e: &mut Self| e.call_for_space(Helper::ProbeReadUser, Helper::ProbeReadKernel);
        copy(self);
        if self.can_fault_in() {
            self.unless(Test::Eq, R0, 0, |e| {
                arguments(e);
                e.mov(R1, R3);
                e.call_fault_in();
                arguments(e);
                copy(e);
            });
        }
    }

    /// A kernel hook meets both kinds of pointer, and the address in `r3` tells them apart.
    fn call_for_space(&mut self, user: Helper, kernel: Helper) {
        let end = self.label();
        if self.reads_kernel {
            let (is_user, bound) = IS_USER_ADDRESS;
            self.unless(is_user, R3, bound, |e| {
                e.call(kernel);
                e.jump(end);
            });
        }
        self.call(user);
        self.place(end);
    }

    /// Starts a region for the address in `r0`, and holds on to it.
    fn open_region(&mut self, kind: Region) {
        self.get(4, R4, layout::END);
        self.branch(Test::Gt, R4, self.last_region as i32, self.on_failure);
        self.mov(HELD, RECORD);
        self.alu(Alu::Add, HELD, R4);
        self.store(8, HELD, REGION_ADDRESS, R0);
        self.store(4, HELD, REGION_KIND, kind as i32);
    }

    /// Ends the held region, which has `r1` bytes.
    fn close_region(&mut self) {
        self.alu(Alu::Add, R1, i32::from(REGION_DATA) + 7);
        self.alu(Alu::And, R1, -8);
        self.get(4, R2, layout::END);
        self.alu(Alu::Add, R2, R1);
        self.put(4, layout::END, R2);
    }

    /// Ends the held region as unreadable, and fails.
    fn abandon_region(&mut self) {
        self.store(4, HELD, REGION_KIND, Region::Unreadable as i32);
        self.mov(R1, 0);
        self.close_region();
        self.jump(self.on_failure);
    }

    /// Fills the held region with `r2` bytes, which are at most `limit`, and ends it.
    fn fill_region(&mut self, limit: u32) {
        let places = |e: &mut Self| {
            e.address(R1, HELD, REGION_DATA);
            e.load(8, R3, HELD, REGION_ADDRESS);
        };
        self.store(4, HELD, REGION_LENGTH, R2);
        places(self);
        self.copy_in(|e| {
            e.load(4, R2, HELD, REGION_LENGTH);
            e.clamp(R2, limit);
            places(e);
        });
        self.unless(Test::Eq, R0, 0, Self::abandon_region);
        self.load(4, R1, HELD, REGION_LENGTH);
        self.close_region();
    }

    fn read_word(&mut self, size: u8, read: impl FnOnce(&mut Self)) {
        self.mov(R3, R0);
        self.put(8, scratch::LOADED, 0);
        self.address(R1, RECORD, scratch::LOADED);
        self.mov(R2, i32::from(size));
        read(self);
        self.branch(Test::Ne, R0, 0, self.on_failure);
        self.get(8, R0, scratch::LOADED);
    }

    /// Replaces the address in `r0` by the value there, without faulting or recording.
    pub fn probe_read(&mut self, size: u8, in_kernel: bool) {
        self.read_word(size, |e| {
            e.call(if in_kernel { Helper::ProbeReadKernel } else { Helper::ProbeReadUser })
        });
    }

    /// Replaces the address in `r0` by the value there.
    pub fn load_memory(&mut self, size: u8) {
        if !self.is_recording {
            self.put(8, scratch::ADDRESS, R0);
            return self.read_word(size, |e| {
                e.copy_in(|e| {
                    e.address(R1, RECORD, scratch::LOADED);
                    e.mov(R2, i32::from(size));
                    e.get(8, R3, scratch::ADDRESS);
                })
            });
        }
        self.open_region(Region::Bytes);
        self.store(8, HELD, REGION_DATA, 0);
        self.mov(R2, i32::from(size));
        self.fill_region(size.into());
        self.load(8, R0, HELD, REGION_DATA);
    }

    pub fn capture(&mut self, address: &Expr, length: &Expr, limit: u32) -> Result<()> {
        match self.operands(address, length)? {
            Source::Imm(length) => self.mov(R2, (length as u32).min(limit) as i32),
            length => {
                self.mov(R2, length);
                self.clamp(R2, limit);
            }
        }
        self.open_region(Region::Bytes);
        self.fill_region(limit);
        Ok(())
    }

    pub fn capture_kernel_stack(&mut self) {
        self.mov(R0, 0);
        self.open_region(Region::KernelStack);
        self.address(R2, HELD, REGION_DATA);
        self.kernel_stack();
        self.branch(Test::Slt, R0, 0, self.on_failure);
        self.store(4, HELD, REGION_LENGTH, R0);
        self.mov(R1, R0);
        self.close_region();
    }

    /// Writes the kernel's stack to `r2`.
    pub fn kernel_stack(&mut self) {
        self.mov(R1, CONTEXT);
        self.mov(R3, layout::MAX_KERNEL_FRAMES as i32 * 8);
        self.mov(R4, 0);
        self.call(Helper::GetStack);
    }

    pub fn read_text(&mut self, text: &Text, limit: u32, start: Var, length: Var) -> Result<()> {
        let length = self.variable(length);
        match text {
            Text::Counted { address, length: count } => {
                self.capture(address, count, limit)?;
                self.load(4, R0, HELD, REGION_LENGTH);
                self.put(8, length, R0);
            }
            Text::Terminated { address, capacity } => {
                self.expr(capacity.as_ref().unwrap_or(&Expr::Const(limit.into())))?;
                self.clamp(R0, limit);
                self.put(8, length, R0);
                self.expr(address)?;
                self.open_region(Region::Bytes);
                self.read_terminated(limit, length);
            }
            Text::ThreadName => {
                self.mov(R0, 0);
                self.open_region(Region::Private);
                self.read_thread_name(limit, length);
            }
        }
        // The region has just been closed, so its start is found back from the record's end.
        self.load(4, R1, HELD, REGION_LENGTH);
        self.alu(Alu::Add, R1, 7);
        self.alu(Alu::And, R1, -8);
        self.get(4, R0, layout::END);
        self.alu(Alu::Sub, R0, R1);
        self.put(8, self.variable(start), R0);
        Ok(())
    }

    /// Reads as many bytes as the variable at `wanted` says.
    fn probe_read_str(&mut self, limit: u32, wanted: i16) {
        self.address(R1, HELD, REGION_DATA);
        self.get(8, R2, wanted);
        self.clamp(R2, limit);
        self.alu(Alu::Add, R2, 1);
        self.load(8, R3, HELD, REGION_ADDRESS);
        self.call_for_space(Helper::ProbeReadUserStr, Helper::ProbeReadKernelStr);
    }

    fn read_terminated(&mut self, limit: u32, length: i16) {
        let read = self.label();
        self.probe_read_str(limit, length);
        self.branch(Test::Sgt, R0, 0, read);
        // No string helper can fault a page in, so each page is touched before trying again. The
        // pages after the one where the string ends are left alone.
        let pages = if self.can_fault_in() { u64::from(limit).div_ceil(PAGE_SIZE) + 1 } else { 0 };
        for page in 0..pages {
            self.load(8, R1, HELD, REGION_ADDRESS);
            self.alu(Alu::Add, R1, (page * PAGE_SIZE) as i32);
            self.mov(R2, 1);
            self.call_fault_in();
            self.probe_read_str(limit, length);
            self.branch(Test::Sgt, R0, 0, read);
        }
        self.store(4, HELD, REGION_LENGTH, 1);
        self.abandon_region();

        self.place(read);
        self.mov(R1, R0);
        self.alu(Alu::Sub, R0, 1);
        self.get(8, R2, length);
        self.put(8, length, R0);
        // The helper ends a text that it cut with a zero which is not in the target's memory.
        self.unless(Test::Le, R1, R2, |e| e.mov(R1, R2));
        self.store(4, HELD, REGION_LENGTH, R1);
        self.close_region();
    }

    fn read_thread_name(&mut self, limit: u32, length: i16) {
        let size = layout::THREAD_NAME_SIZE as i32;
        self.address(R1, RECORD, layout::THREAD_NAME);
        self.mov(R2, size);
        self.call(Helper::GetCurrentComm);
        self.address(R1, HELD, REGION_DATA);
        self.mov(R2, size);
        self.address(R3, RECORD, layout::THREAD_NAME);
        self.call(Helper::ProbeReadKernelStr);
        self.alu(Alu::Sub, R0, 1);
        self.clamp(R0, limit);
        self.put(8, length, R0);
        self.store(4, HELD, REGION_LENGTH, size);
        self.mov(R1, size);
        self.close_region();
    }
}
