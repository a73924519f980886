//! Instructions in the kernel's format.

use std::collections::HashMap;

use aya_obj::generated::*;

use super::{Insn, Label, MapRole, Program, R0, Reg, Source};
use crate::{Error, Result};

pub struct Encoded {
    pub instructions: Vec<bpf_insn>,
    /// Where each function starts.
    pub functions: Vec<u32>,
    /// The start of the one that is global.
    pub global: Option<u32>,
}

fn slots(insn: &Insn) -> usize {
    match insn {
        Insn::Label(_) => 0,
        Insn::Wide(..) | Insn::Map(..) | Insn::MapValue(..) | Insn::Callback(..) => 2,
        _ => 1,
    }
}

fn memory(class: u32, size: u8) -> u32 {
    let size = match size {
        1 => BPF_B,
        2 => BPF_H,
        4 => BPF_W,
        _ => BPF_DW,
    };
    class | BPF_MEM | size
}

fn slot(code: u32, to: Reg, from: u8, off: i16, imm: i32) -> bpf_insn {
    let registers = bpf_insn::new_bitfield_1(to.0, from);
    bpf_insn { code: code as u8, _bitfield_align_1: [], _bitfield_1: registers, off, imm }
}

fn with_source(code: u32, to: Reg, source: Source, offset: i16) -> bpf_insn {
    match source {
        Source::Reg(from) => slot(code | BPF_X, to, from.0, offset, 0),
        Source::Imm(value) => slot(code | BPF_K, to, 0, offset, value),
    }
}

/// A 64-bit load. `kind` is zero for a number, or says what the kernel is to put in its place.
fn wide(to: Reg, kind: u32, low: i32, high: i32) -> [bpf_insn; 2] {
    [slot(BPF_LD | BPF_IMM | BPF_DW, to, kind as u8, 0, low), slot(0, R0, 0, 0, high)]
}

impl Program {
    pub fn encode(&self, descriptor: &dyn Fn(MapRole) -> i32) -> Result<Encoded> {
        let mut positions = HashMap::new();
        let mut length = 0;
        for insn in &self.0 {
            if let Insn::Label(label) = insn {
                positions.insert(*label, length as i32);
            }
            length += slots(insn);
        }
        let mut encoded =
            Encoded { instructions: Vec::with_capacity(length), functions: vec![0], global: None };
        for insn in &self.0 {
            let next = encoded.instructions.len() as i32 + 1;
            let distance =
                |label: Label| positions.get(&label).map_or(i32::MAX, |target| target - next);
            let short = |label| {
                i16::try_from(distance(label))
                    .map_err(|_| Error::TooLarge("its code is beyond the reach of a BPF jump"))
            };
            let slots: &[bpf_insn] = match *insn {
                Insn::Label(_) => &[],
                Insn::Alu(op, to, source) => &[with_source(BPF_ALU64 | op as u32, to, source, 0)],
                Insn::Wide(to, value) => &wide(to, 0, value as i32, (value >> 32) as i32),
                Insn::Map(to, map) => &wide(to, BPF_PSEUDO_MAP_FD, descriptor(map), 0),
                Insn::MapValue(to, map) => &wide(to, BPF_PSEUDO_MAP_VALUE, descriptor(map), 0),
                Insn::Callback(to, label) => {
                    encoded.functions.push(next.wrapping_add(distance(label)) as u32);
                    &wide(to, BPF_PSEUDO_FUNC, distance(label), 0)
                }
                Insn::Load { size, to, base, offset } => {
                    &[slot(memory(BPF_LDX, size), to, base.0, offset, 0)]
                }
                Insn::Store { size, base, offset, value: Source::Reg(from) } => {
                    &[slot(memory(BPF_STX, size), base, from.0, offset, 0)]
                }
                Insn::Store { size, base, offset, value: Source::Imm(value) } => {
                    &[slot(memory(BPF_ST, size), base, 0, offset, value)]
                }
                Insn::Atomic { op, base, offset, value } => {
                    &[slot(BPF_STX | BPF_ATOMIC | BPF_DW, base, value.0, offset, op as i32)]
                }
                Insn::Branch(test, left, right, label) => {
                    &[with_source(BPF_JMP | test as u32, left, right, short(label)?)]
                }
                Insn::Jump(label) => &[slot(BPF_JMP | BPF_JA, R0, 0, short(label)?, 0)],
                Insn::Call(helper) => &[slot(BPF_JMP | BPF_CALL, R0, 0, 0, helper as i32)],
                Insn::CallGlobal(label) => {
                    encoded.global = Some(next.wrapping_add(distance(label)) as u32);
                    &[slot(BPF_JMP | BPF_CALL, R0, BPF_PSEUDO_CALL as u8, 0, distance(label))]
                }
                Insn::Exit => &[slot(BPF_JMP | BPF_EXIT, R0, 0, 0, 0)],
            };
            encoded.instructions.extend(slots);
        }
        encoded.functions.extend(encoded.global);
        encoded.functions.sort_unstable();
        encoded.functions.dedup();
        Ok(encoded)
    }
}
