//! A small BPF assembler: instructions are values, and jumps name labels.

mod builder;
mod encode;
mod listing;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use aya_obj::generated::bpf_func_id::*;
use aya_obj::generated::*;
pub use builder::Builder;
pub use encode::Encoded;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reg(u8);

pub const R0: Reg = Reg(0);
pub const R1: Reg = Reg(1);
pub const R2: Reg = Reg(2);
pub const R3: Reg = Reg(3);
pub const R4: Reg = Reg(4);
pub const R5: Reg = Reg(5);
/// The hook's context.
pub const CONTEXT: Reg = Reg(6);
/// The record being built; the scratch area lies below it.
pub const RECORD: Reg = Reg(7);
/// A pointer that has to survive a helper call. No expression is evaluated while it is in use.
pub const HELD: Reg = Reg(8);
/// The probe's counters, in the main function.
pub const COUNTERS: Reg = Reg(9);
pub const STACK: Reg = Reg(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Label(pub u32);

#[derive(Clone, Copy, Debug)]
pub enum Source {
    Reg(Reg),
    Imm(i32),
}

impl From<Reg> for Source {
    fn from(reg: Reg) -> Source {
        Source::Reg(reg)
    }
}

impl From<i32> for Source {
    fn from(value: i32) -> Source {
        Source::Imm(value)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alu {
    Add = BPF_ADD as isize,
    Sub = BPF_SUB as isize,
    Mul = BPF_MUL as isize,
    Div = BPF_DIV as isize,
    Or = BPF_OR as isize,
    And = BPF_AND as isize,
    Lsh = BPF_LSH as isize,
    Rsh = BPF_RSH as isize,
    Mod = BPF_MOD as isize,
    Xor = BPF_XOR as isize,
    Mov = BPF_MOV as isize,
    Arsh = BPF_ARSH as isize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Eq = BPF_JEQ as isize,
    Gt = BPF_JGT as isize,
    Ge = BPF_JGE as isize,
    Ne = BPF_JNE as isize,
    Sgt = BPF_JSGT as isize,
    Sge = BPF_JSGE as isize,
    Lt = BPF_JLT as isize,
    Le = BPF_JLE as isize,
    Slt = BPF_JSLT as isize,
    Sle = BPF_JSLE as isize,
}

#[derive(Clone, Copy, Debug)]
pub enum Atomic {
    Add = BPF_ADD as isize,
    Exchange = BPF_XCHG as isize,
    /// Compares with `r0`, and leaves the old value there.
    CompareExchange = BPF_CMPXCHG as isize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Helper {
    MapLookupElem = BPF_FUNC_map_lookup_elem as isize,
    MapUpdateElem = BPF_FUNC_map_update_elem as isize,
    MapDeleteElem = BPF_FUNC_map_delete_elem as isize,
    KtimeGetNs = BPF_FUNC_ktime_get_ns as isize,
    GetSmpProcessorId = BPF_FUNC_get_smp_processor_id as isize,
    GetCurrentPidTgid = BPF_FUNC_get_current_pid_tgid as isize,
    GetCurrentUidGid = BPF_FUNC_get_current_uid_gid as isize,
    GetCurrentComm = BPF_FUNC_get_current_comm as isize,
    GetCurrentTask = BPF_FUNC_get_current_task as isize,
    GetStack = BPF_FUNC_get_stack as isize,
    GetCurrentCgroupId = BPF_FUNC_get_current_cgroup_id as isize,
    SendSignal = BPF_FUNC_send_signal as isize,
    ProbeReadUser = BPF_FUNC_probe_read_user as isize,
    ProbeReadKernel = BPF_FUNC_probe_read_kernel as isize,
    ProbeReadUserStr = BPF_FUNC_probe_read_user_str as isize,
    ProbeReadKernelStr = BPF_FUNC_probe_read_kernel_str as isize,
    RingbufOutput = BPF_FUNC_ringbuf_output as isize,
    /// Faults pages in, so only a sleepable program may call it.
    CopyFromUser = BPF_FUNC_copy_from_user as isize,
    GetCurrentTaskBtf = BPF_FUNC_get_current_task_btf as isize,
    GetAttachCookie = BPF_FUNC_get_attach_cookie as isize,
    TaskPtRegs = BPF_FUNC_task_pt_regs as isize,
    Loop = BPF_FUNC_loop as isize,
    FindVma = BPF_FUNC_find_vma as isize,
    /// Waits for the lock on the task's mappings, and may give up the processor.
    CopyFromUserTask = BPF_FUNC_copy_from_user_task as isize,
}

/// A map by its job; the loader supplies the descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MapRole {
    Ring,
    WakeRequest,
    Processes,
    Nesting,
    State,
    HitRate,
    Counters,
    Rows,
    Scratch,
    Sites,
    Calls,
    EntryRegisters,
    TailCalls,
    Unwind,
    HeldThreads,
}

#[derive(Clone, Copy, Debug)]
pub enum Insn {
    Alu(Alu, Reg, Source),
    Wide(Reg, u64),
    Map(Reg, MapRole),
    /// A pointer to the value of a map that has only one.
    MapValue(Reg, MapRole),
    Callback(Reg, Label),
    Load {
        size: u8,
        to: Reg,
        base: Reg,
        offset: i16,
    },
    Store {
        size: u8,
        base: Reg,
        offset: i16,
        value: Source,
    },
    Atomic {
        op: Atomic,
        base: Reg,
        offset: i16,
        value: Reg,
    },
    Branch(Test, Reg, Source, Label),
    Jump(Label),
    Call(Helper),
    /// Calls the program's one global function, which takes two numbers and is verified only once.
    CallGlobal(Label),
    Exit,
    Label(Label),
}

/// The main function, followed by the callbacks that it uses.
pub struct Program(Vec<Insn>);

/// Drops what no jump leads to, which the verifier would reject.
pub fn without_unreachable(code: Vec<Insn>) -> Vec<Insn> {
    let position = |(at, insn): (usize, &Insn)| {
        if let Insn::Label(label) = insn { Some((*label, at)) } else { None }
    };
    let labels: HashMap<Label, usize> = code.iter().enumerate().filter_map(position).collect();
    let mut reached = vec![false; code.len()];
    let mut pending = vec![0];
    while let Some(at) = pending.pop() {
        if at >= code.len() || std::mem::replace(&mut reached[at], true) {
            continue;
        }
        if let Insn::Jump(label)
        | Insn::Branch(.., label)
        | Insn::Callback(_, label)
        | Insn::CallGlobal(label) = &code[at]
        {
            pending.extend(labels.get(label));
        }
        if !matches!(code[at], Insn::Jump(_) | Insn::Exit) {
            pending.push(at + 1);
        }
    }
    let mut live: Vec<Insn> = Vec::new();
    for (insn, _) in code.into_iter().zip(reached).filter(|(_, reached)| *reached) {
        // Each jump to the next instruction would cost the verifier a pass over the program.
        if let Insn::Label(label) = insn {
            live.pop_if(|last| matches!(last, Insn::Jump(target) if *target == label));
        }
        live.push(insn);
    }
    live
}

impl Program {
    pub fn new(code: Vec<Insn>) -> Program {
        Program(code)
    }

    pub fn maps(&self) -> impl Iterator<Item = MapRole> {
        self.0.iter().filter_map(|insn| {
            if let Insn::Map(_, map) | Insn::MapValue(_, map) = insn { Some(*map) } else { None }
        })
    }

    pub fn sleeps(&self) -> bool {
        self.0
            .iter()
            .any(|insn| matches!(insn, Insn::Call(Helper::CopyFromUser | Helper::CopyFromUserTask)))
    }
}
