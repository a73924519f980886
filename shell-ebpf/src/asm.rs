//! A small BPF assembler: instructions are values, and jumps name labels.

use std::collections::HashMap;
use std::fmt;

use crate::{Error, Result};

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
    Add = 0x00,
    Sub = 0x10,
    Mul = 0x20,
    Div = 0x30,
    Or = 0x40,
    And = 0x50,
    Lsh = 0x60,
    Rsh = 0x70,
    Mod = 0x90,
    Xor = 0xa0,
    Mov = 0xb0,
    Arsh = 0xc0,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Eq = 0x10,
    Gt = 0x20,
    Ge = 0x30,
    Ne = 0x50,
    Sgt = 0x60,
    Sge = 0x70,
    Lt = 0xa0,
    Le = 0xb0,
    Slt = 0xc0,
    Sle = 0xd0,
}

#[derive(Clone, Copy, Debug)]
pub enum Atomic {
    Add = 0x00,
    Exchange = 0xe1,
    /// Compares with `r0`, and leaves the old value there.
    CompareExchange = 0xf1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Helper {
    MapLookupElem = 1,
    MapUpdateElem = 2,
    MapDeleteElem = 3,
    KtimeGetNs = 5,
    GetSmpProcessorId = 8,
    GetCurrentPidTgid = 14,
    GetCurrentUidGid = 15,
    GetCurrentComm = 16,
    GetCurrentTask = 35,
    GetStack = 67,
    GetCurrentCgroupId = 80,
    SendSignal = 109,
    ProbeReadUser = 112,
    ProbeReadKernel = 113,
    ProbeReadUserStr = 114,
    ProbeReadKernelStr = 115,
    RingbufOutput = 130,
    /// Faults pages in, so only a sleepable program may call it.
    CopyFromUser = 148,
    GetCurrentTaskBtf = 158,
    GetAttachCookie = 174,
    TaskPtRegs = 175,
    Loop = 181,
}

/// A map by its job; the loader supplies the descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MapRole {
    Ring,
    WakeRequest,
    Processes,
    Nesting,
    State,
    Counters,
    Rows,
    Scratch,
    Sites,
    Calls,
    EntryRegisters,
    TailCalls,
    Unwind,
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
    Exit,
    Label(Label),
}

/// The main function, followed by the callbacks that it uses.
pub struct Program(Vec<Insn>);

pub struct Encoded {
    pub words: Vec<u64>,
    /// Where each function starts.
    pub functions: Vec<u32>,
}

impl Insn {
    fn words(&self) -> usize {
        match self {
            Insn::Label(_) => 0,
            Insn::Wide(..) | Insn::Map(..) | Insn::MapValue(..) | Insn::Callback(..) => 2,
            _ => 1,
        }
    }
}

fn size_code(size: u8) -> u8 {
    match size {
        1 => 0x10,
        2 => 0x08,
        4 => 0x00,
        _ => 0x18,
    }
}

fn word(opcode: u8, to: Reg, from: u8, offset: i16, immediate: i32) -> u64 {
    u64::from(opcode)
        | u64::from(to.0) << 8
        | u64::from(from) << 12
        | u64::from(offset as u16) << 16
        | u64::from(immediate as u32) << 32
}

fn with_source(opcode: u8, to: Reg, source: Source, offset: i16) -> u64 {
    match source {
        Source::Reg(from) => word(opcode | 0x08, to, from.0, offset, 0),
        Source::Imm(value) => word(opcode, to, 0, offset, value),
    }
}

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
        if let Insn::Jump(label) | Insn::Branch(.., label) | Insn::Callback(_, label) = &code[at] {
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
        self.0.iter().any(|insn| matches!(insn, Insn::Call(Helper::CopyFromUser)))
    }

    pub fn encode(&self, descriptor: &dyn Fn(MapRole) -> i32) -> Result<Encoded> {
        let mut positions = HashMap::new();
        let mut length = 0;
        for insn in &self.0 {
            if let Insn::Label(label) = insn {
                positions.insert(*label, length as i32);
            }
            length += insn.words();
        }
        let mut encoded = Encoded { words: Vec::with_capacity(length), functions: vec![0] };
        for insn in &self.0 {
            let next = encoded.words.len() as i32 + 1;
            let distance =
                |label: Label| positions.get(&label).map_or(i32::MAX, |target| target - next);
            let short = |label| {
                i16::try_from(distance(label))
                    .map_err(|_| Error::TooLarge("its code is beyond the reach of a BPF jump"))
            };
            let wide = |to, kind, low: i32, high: i32| {
                [word(0x18, to, kind, 0, low), word(0, R0, 0, 0, high)]
            };
            let words: &[u64] = match *insn {
                Insn::Label(_) => &[],
                Insn::Alu(op, to, source) => &[with_source(0x07 | op as u8, to, source, 0)],
                Insn::Wide(to, value) => &wide(to, 0, value as i32, (value >> 32) as i32),
                Insn::Map(to, map) => &wide(to, 1, descriptor(map), 0),
                Insn::MapValue(to, map) => &wide(to, 2, descriptor(map), 0),
                Insn::Callback(to, label) => {
                    encoded.functions.push(next.wrapping_add(distance(label)) as u32);
                    &wide(to, 4, distance(label), 0)
                }
                Insn::Load { size, to, base, offset } => {
                    &[word(0x61 | size_code(size), to, base.0, offset, 0)]
                }
                Insn::Store { size, base, offset, value: Source::Reg(from) } => {
                    &[word(0x63 | size_code(size), base, from.0, offset, 0)]
                }
                Insn::Store { size, base, offset, value: Source::Imm(value) } => {
                    &[word(0x62 | size_code(size), base, 0, offset, value)]
                }
                Insn::Atomic { op, base, offset, value } => {
                    &[word(0xdb, base, value.0, offset, op as i32)]
                }
                Insn::Branch(test, left, right, label) => {
                    &[with_source(0x05 | test as u8, left, right, short(label)?)]
                }
                Insn::Jump(label) => &[word(0x05, R0, 0, short(label)?, 0)],
                Insn::Call(helper) => &[word(0x85, R0, 0, 0, helper as i32)],
                Insn::Exit => &[word(0x95, R0, 0, 0, 0)],
            };
            encoded.words.extend(words);
        }
        encoded.functions.sort_unstable();
        Ok(encoded)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Source::Reg(reg) => write!(f, "r{}", reg.0),
            Source::Imm(value) => write!(f, "{value}"),
        }
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lower = |name: &dyn fmt::Debug| format!("{name:?}").to_lowercase();
        let place =
            |size: u8, base: Reg, offset: i16| format!("u{}[r{}{offset:+}]", size * 8, base.0);
        self.0.iter().try_for_each(|insn| match *insn {
            Insn::Label(label) => writeln!(f, "L{}:", label.0),
            Insn::Alu(op, to, source) => writeln!(f, "    {} r{}, {source}", lower(&op), to.0),
            Insn::Wide(to, value) => writeln!(f, "    mov r{}, {value:#x}", to.0),
            Insn::Map(to, map) => writeln!(f, "    mov r{}, map {map:?}", to.0),
            Insn::MapValue(to, map) => writeln!(f, "    mov r{}, value of map {map:?}", to.0),
            Insn::Callback(to, label) => writeln!(f, "    mov r{}, function L{}", to.0, label.0),
            Insn::Load { size, to, base, offset } => {
                writeln!(f, "    load r{}, {}", to.0, place(size, base, offset))
            }
            Insn::Store { size, base, offset, value } => {
                writeln!(f, "    store {}, {value}", place(size, base, offset))
            }
            Insn::Atomic { op, base, offset, value } => {
                writeln!(f, "    atomic {} {}, r{}", lower(&op), place(8, base, offset), value.0)
            }
            Insn::Branch(test, left, right, label) => {
                writeln!(f, "    j{} r{}, {right}, L{}", lower(&test), left.0, label.0)
            }
            Insn::Jump(label) => writeln!(f, "    jump L{}", label.0),
            Insn::Call(helper) => writeln!(f, "    call {helper:?}"),
            Insn::Exit => writeln!(f, "    exit"),
        })
    }
}
