//! Faulting in pages that a read needs, where that cannot block the target for ever.
//!
//! A fault on a page under userfaultfd waits for a pager, and one on a FUSE or network file waits
//! for a server. Either may be the probed thread itself, or may wait for a lock that it holds. So
//! every read is first tried without faulting, and only then is the page's mapping looked at.

use super::emitter::Emitter;
use crate::MappingLayout;
use crate::arch::{INSTRUCTION_POINTER, PAGE_SIZE};
use crate::asm::*;

/// The function and its callbacks take two of the verifier's eight frames.
const MAX_LOOP_DEPTH: usize = 5;
/// How many adjacent mappings one read may span, and how often each is looked for.
const MAPPINGS: usize = 2;
const LOOKUPS: usize = 3;
/// `VM_PFNMAP` and `VM_IO`: a driver's memory.
const DEVICE_FLAGS: i32 = 0x400 | 0x4000;
/// The magic numbers of ext4, XFS, Btrfs, F2FS, ZFS, bcachefs, SquashFS, EROFS, tmpfs, ramfs and
/// hugetlbfs, whose faults need no other process.
const LOCAL_FILE_SYSTEMS: [u32; 11] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0xf2f5_2010,
    0x2fc1_2fc1,
    0xca45_1a4e,
    0x7371_7368,
    0xe0f5_e1e2,
    0x0102_1994,
    0x8584_58f6,
    0x9584_58f6,
];

/// The function's registers.
const CURSOR: Reg = CONTEXT;
const END: Reg = RECORD;
const INSTRUCTION: Reg = HELD;
const TASK: Reg = COUNTERS;

/// What the first callback copies out of a mapping, on the function's stack.
const FOUND: i16 = -40;
const MAPPING_END: i16 = 0;
const FLAGS: i16 = 8;
const USERFAULTFD: i16 = 16;
/// Zero for anonymous memory.
const SUPER_BLOCK: i16 = 24;
const MAGIC: i16 = 32;
/// The rest of that stack.
const CODE_SUPER_BLOCK: i16 = -48;
const WORD: i16 = -56;

impl Emitter<'_> {
    pub fn can_fault_in(&self) -> bool {
        self.kind.can_sleep()
            && self.loop_depth <= MAX_LOOP_DEPTH
            && self.host.mapping_layout().is_some()
    }

    /// Tries to make `r2` bytes at the address in `r1` resident.
    pub fn call_fault_in(&mut self) {
        let start = self.fault_in.unwrap_or_else(|| self.label());
        self.fault_in = Some(start);
        self.push(Insn::CallGlobal(start));
    }

    /// Each callback's address is loaded just before the helper that calls it, with a count that
    /// the verifier cannot know, so it never deletes one without the other.
    pub fn define_fault_in(&mut self) {
        let Some((start, layout)) = self.fault_in.zip(self.host.mapping_layout()) else { return };
        let [describe, touch, done] = [(); 3].map(|()| self.label());
        self.place(start);
        self.mov(CURSOR, R1);
        self.mov(END, R1);
        self.alu(Alu::Add, END, R2);
        self.call(Helper::GetCurrentTaskBtf);
        self.mov(TASK, R0);
        self.mov(R1, R0);
        self.call(Helper::TaskPtRegs);
        self.load(8, INSTRUCTION, R0, INSTRUCTION_POINTER.offset());
        self.find_mapping(INSTRUCTION, describe, done);
        self.load(8, R0, STACK, FOUND + SUPER_BLOCK);
        self.store(8, STACK, CODE_SUPER_BLOCK, R0);
        for _ in 0..MAPPINGS {
            self.branch(Test::Ge, CURSOR, END, done);
            self.find_mapping(CURSOR, describe, done);
            self.branch_unless_safe(done);
            self.touch_pages(touch);
        }
        self.place(done);
        self.exit(0);
        self.define_describe(describe, layout);
        self.define_touch(touch);
    }

    fn find_mapping(&mut self, address: Reg, describe: Label, missing: Label) {
        let found = self.label();
        for _ in 0..LOOKUPS {
            (FOUND..0).step_by(8).for_each(|offset| self.store(8, STACK, offset, 0));
            self.mov(R1, TASK);
            self.mov(R2, address);
            self.push(Insn::Callback(R3, describe));
            self.address(R4, STACK, FOUND);
            self.mov(R5, 0);
            self.call(Helper::FindVma);
            self.branch(Test::Eq, R0, 0, found);
            self.branch(Test::Ne, R0, -libc::EBUSY, missing);
            // Another thread is changing the mappings. This read waits until it has finished.
            self.address(R1, STACK, WORD);
            self.mov(R2, 1);
            self.mov(R3, INSTRUCTION);
            self.mov(R4, TASK);
            self.mov(R5, 0);
            self.call(Helper::CopyFromUserTask);
        }
        self.jump(missing);
        self.place(found);
    }

    /// The file system that holds the probed code is safe too: the thread depends on it already.
    fn branch_unless_safe(&mut self, unsafe_to_fault: Label) {
        let safe = self.label();
        self.load(8, R0, STACK, FOUND + FLAGS);
        self.alu(Alu::And, R0, DEVICE_FLAGS);
        self.branch(Test::Ne, R0, 0, unsafe_to_fault);
        self.load(8, R0, STACK, FOUND + USERFAULTFD);
        self.branch(Test::Ne, R0, 0, unsafe_to_fault);
        self.load(8, R0, STACK, FOUND + SUPER_BLOCK);
        self.branch(Test::Eq, R0, 0, safe);
        self.load(8, R1, STACK, CODE_SUPER_BLOCK);
        self.branch(Test::Eq, R0, R1, safe);
        self.load(8, R0, STACK, FOUND + MAGIC);
        for magic in LOCAL_FILE_SYSTEMS {
            self.constant(R1, magic.into());
            self.branch(Test::Eq, R0, R1, safe);
        }
        self.jump(unsafe_to_fault);
        self.place(safe);
    }

    /// Reads a byte of each wanted page in the mapping, and moves the cursor to the mapping's end.
    fn touch_pages(&mut self, touch: Label) {
        self.alu(Alu::And, CURSOR, -(PAGE_SIZE as i32));
        self.store(8, STACK, WORD, CURSOR);
        self.load(8, R1, STACK, FOUND + MAPPING_END);
        self.unless(Test::Le, R1, END, |e| e.mov(R1, END));
        self.alu(Alu::Sub, R1, CURSOR);
        self.alu(Alu::Add, R1, PAGE_SIZE as i32 - 1);
        self.alu(Alu::Div, R1, PAGE_SIZE as i32);
        self.push(Insn::Callback(R2, touch));
        self.address(R3, STACK, WORD);
        self.mov(R4, 0);
        self.call(Helper::Loop);
        self.load(8, CURSOR, STACK, FOUND + MAPPING_END);
    }

    fn define_describe(&mut self, start: Label, layout: &MappingLayout) {
        let (mapping, found) = (CONTEXT, RECORD);
        // A failed read gives zero, so anonymous memory needs no test.
        let copy = |e: &mut Self, offset: u32, to: i16| {
            e.alu(Alu::Add, R3, offset as i32);
            e.address(R1, found, to);
            e.mov(R2, 8);
            e.call(Helper::ProbeReadKernel);
        };
        self.place(start);
        self.mov(mapping, R2);
        self.mov(found, R3);
        let members =
            [(layout.end, MAPPING_END), (layout.flags, FLAGS), (layout.file, SUPER_BLOCK)];
        for (offset, to) in
            members.into_iter().chain(layout.userfaultfd.map(|at| (at, USERFAULTFD)))
        {
            self.mov(R3, mapping);
            copy(self, offset, to);
        }
        for (offset, to) in
            [(layout.inode, SUPER_BLOCK), (layout.super_block, SUPER_BLOCK), (layout.magic, MAGIC)]
        {
            self.load(8, R3, found, SUPER_BLOCK);
            copy(self, offset, to);
        }
        self.exit(0);
    }

    fn define_touch(&mut self, start: Label) {
        self.place(start);
        self.alu(Alu::Lsh, R1, 32);
        self.alu(Alu::Rsh, R1, 32);
        self.alu(Alu::Mul, R1, PAGE_SIZE as i32);
        self.load(8, R3, R2, 0);
        self.alu(Alu::Add, R3, R1);
        self.address(R1, STACK, -8);
        self.mov(R2, 1);
        self.call(Helper::CopyFromUser);
        self.exit(0);
    }
}
