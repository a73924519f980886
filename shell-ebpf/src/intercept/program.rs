//! The program that decides whether a call is held, and waits.

use aya_obj::generated::{BPF_ANY, BPF_RB_FORCE_WAKEUP};

use super::{
    ARGUMENTS, COOKIE, CREDIT, HOLDS_UNLOADS, IS_UNATTENDED, MAX_RANGES, MappingCall, RECORD_SIZE,
    THREAD,
};
use crate::arch::{FUNCTION_ARGUMENTS, INSTRUCTION_POINTER};
use crate::asm::*;

/// How long a thread waits for nsdb: when it changes probed code, and otherwise.
const PATIENCE_NS: i32 = 2_000_000_000;
const SHORT_PATIENCE_NS: i32 = 250_000_000;
/// The most rounds that `bpf_loop` allows.
const ROUNDS: i32 = 1 << 23;
/// `shmat` is not told the size of its segment.
const SEGMENT_REACH: i32 = 1 << 30;

/// The stack: the record, and below it what the waiting callback needs.
const CALL: i16 = -RECORD_SIZE;
const DEADLINE: i16 = -8;
const INSTRUCTION: i16 = -16;

const START: Reg = RECORD;
const END: Reg = HELD;
const PATIENCE: Reg = COUNTERS;

#[derive(Default)]
struct Writer {
    code: Vec<Insn>,
    labels: u32,
}

impl Builder for Writer {
    fn push(&mut self, insn: Insn) {
        self.code.push(insn);
    }

    fn label(&mut self) -> Label {
        self.labels += 1;
        Label(self.labels)
    }
}

pub fn build() -> Program {
    let mut writer = Writer::default();
    let [hold, wait, leave] = [(); 3].map(|()| writer.label());
    writer.record_call();
    writer.choose_range(hold, leave);
    writer.branch_if_probed(hold);
    writer.spend_credit(leave);
    writer.place(hold);
    writer.hold(wait, leave);
    writer.place(leave);
    writer.exit(0);
    writer.define_wait(wait);
    Program::new(writer.code)
}

impl Writer {
    fn argument(&mut self, to: Reg, index: i16) {
        self.load(8, to, STACK, CALL + ARGUMENTS + index * 8);
    }

    fn in_call(&mut self, call: MappingCall, body: impl FnOnce(&mut Self)) {
        self.load(4, R0, STACK, CALL + COOKIE);
        self.unless(Test::Ne, R0, call as i32, body);
    }

    fn record_call(&mut self) {
        self.mov(CONTEXT, R1);
        self.push(Insn::MapValue(R2, MapRole::Counters));
        self.mov(R0, 1);
        self.atomic(Atomic::Add, R2, 0, R0);
        self.call(Helper::GetAttachCookie);
        self.store(8, STACK, CALL + COOKIE, R0);
        for (index, word) in (0..).zip(FUNCTION_ARGUMENTS) {
            self.load(8, R0, CONTEXT, word.offset());
            self.store(8, STACK, CALL + ARGUMENTS + index * 8, R0);
        }
        self.mov(PATIENCE, PATIENCE_NS);
    }

    /// Finds the addresses whose mapping the call changes, or leaves if it can harm no code.
    fn choose_range(&mut self, hold: Label, leave: Label) {
        self.in_call(MappingCall::Unload, |w| {
            w.push(Insn::MapValue(R1, MapRole::State));
            w.load(8, R0, R1, HOLDS_UNLOADS);
            w.branch(Test::Eq, R0, 0, leave);
            w.mov(PATIENCE, SHORT_PATIENCE_NS);
            w.jump(hold);
        });
        self.in_call(MappingCall::Exit, |w| {
            w.mov(PATIENCE, SHORT_PATIENCE_NS);
            w.jump(hold);
        });
        self.argument(START, 0);
        self.argument(END, 1);
        self.in_call(MappingCall::Mremap, |w| {
            w.argument(R0, 3);
            w.alu(Alu::And, R0, libc::MREMAP_FIXED);
            w.branch(Test::Eq, R0, 0, leave);
            w.argument(START, 4);
            w.argument(END, 2);
        });
        self.in_call(MappingCall::Shmat, |w| {
            w.argument(START, 1);
            w.mov(END, SEGMENT_REACH);
        });
        self.branch(Test::Eq, START, 0, leave);
        self.alu(Alu::Add, END, START);
    }

    fn branch_if_probed(&mut self, hold: Label) {
        self.push(Insn::Map(R1, MapRole::Processes));
        self.address(R2, STACK, CALL + COOKIE + 4);
        self.call(Helper::MapLookupElem);
        self.branch(Test::Eq, R0, 0, hold);
        for range in 0..MAX_RANGES as i16 {
            self.load(8, R1, R0, range * 16);
            self.load(8, R2, R0, range * 16 + 8);
            self.unless(Test::Ge, START, R2, |w| w.branch(Test::Gt, END, R1, hold));
        }
    }

    /// Memory that becomes executable may hold a copy too, but is looked at only now and then.
    fn spend_credit(&mut self, leave: Label) {
        self.load(4, R0, STACK, CALL + COOKIE);
        self.branch(Test::Ne, R0, MappingCall::Mprotect as i32, leave);
        self.argument(R0, 2);
        self.alu(Alu::And, R0, libc::PROT_EXEC);
        self.branch(Test::Eq, R0, 0, leave);
        self.push(Insn::MapValue(R1, MapRole::State));
        self.load(8, R0, R1, CREDIT);
        self.branch(Test::Sle, R0, 0, leave);
        self.mov(R0, -1);
        self.atomic(Atomic::Add, R1, CREDIT, R0);
        self.mov(PATIENCE, SHORT_PATIENCE_NS);
    }

    fn on_thread(&mut self, helper: Helper) {
        self.push(Insn::Map(R1, MapRole::HeldThreads));
        self.address(R2, STACK, CALL + THREAD);
        self.call(helper);
    }

    fn hold(&mut self, wait: Label, leave: Label) {
        self.push(Insn::MapValue(R1, MapRole::State));
        self.load(8, R0, R1, IS_UNATTENDED);
        self.branch(Test::Ne, R0, 0, leave);
        self.call(Helper::GetCurrentPidTgid);
        self.store(8, STACK, CALL + THREAD, R0);
        self.address(R3, STACK, CALL + THREAD);
        self.mov(R4, BPF_ANY as i32);
        self.on_thread(Helper::MapUpdateElem);
        self.push(Insn::Map(R1, MapRole::Ring));
        self.address(R2, STACK, CALL);
        self.mov(R3, i32::from(RECORD_SIZE));
        self.mov(R4, BPF_RB_FORCE_WAKEUP as i32);
        self.call(Helper::RingbufOutput);

        self.call(Helper::KtimeGetNs);
        self.alu(Alu::Add, R0, PATIENCE);
        self.store(8, STACK, CALL + DEADLINE, R0);
        self.load(8, R0, CONTEXT, INSTRUCTION_POINTER.offset());
        self.store(8, STACK, CALL + INSTRUCTION, R0);
        self.mov(R1, ROUNDS);
        self.push(Insn::Callback(R2, wait));
        self.address(R3, STACK, CALL);
        self.mov(R4, 0);
        self.call(Helper::Loop);

        // An entry that is still there was never released.
        self.on_thread(Helper::MapDeleteElem);
        self.branch(Test::Ne, R0, 0, leave);
        self.push(Insn::MapValue(R1, MapRole::State));
        self.store(8, R1, IS_UNATTENDED, 1);
    }

    /// No helper sleeps for a time, but reading a task's memory lets other threads run.
    fn define_wait(&mut self, start: Label) {
        let (call, stop) = (CONTEXT, self.label());
        self.place(start);
        self.mov(call, R2);
        self.call(Helper::GetCurrentTaskBtf);
        self.mov(R4, R0);
        self.address(R1, STACK, -8);
        self.mov(R2, 1);
        self.load(8, R3, call, INSTRUCTION);
        self.mov(R5, 0);
        self.call(Helper::CopyFromUserTask);
        self.push(Insn::Map(R1, MapRole::HeldThreads));
        self.address(R2, call, THREAD);
        self.call(Helper::MapLookupElem);
        self.branch(Test::Eq, R0, 0, stop);
        self.call(Helper::KtimeGetNs);
        self.load(8, R1, call, DEADLINE);
        self.branch(Test::Gt, R0, R1, stop);
        self.exit(0);
        self.place(stop);
        self.exit(1);
    }
}
