//! A function's control flow through its jump tables, and where it keeps each pointer.
//!
//! The code is run on symbols until nothing changes, so what is said of an instruction holds on
//! every way to it. Landing pads are not followed.

mod state;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register as Named,
};

use super::Register;
use super::code::{Code, Text, jump_target, successors, writes};
use crate::{LocationExpr, Operator};
pub(crate) use state::Pointer;
use state::{Origin, State};

const MAX_CASES: u64 = 1024;
const MAX_TRIAL: usize = 64;
const MAX_INSTRUCTIONS: usize = 200_000;

/// What a call names.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Callee {
    At(u64),
    /// The function whose address is stored here.
    Through(u64),
}

/// An instruction's use of its memory operand.
pub(crate) struct Access {
    /// In terms of the registers before the instruction.
    pub address: LocationExpr,
    pub size: u64,
    pub reads: bool,
    pub writes: bool,
    /// What a plain store puts there.
    pub stored: Option<LocationExpr>,
}

struct Table {
    address: u64,
    /// Whether its entries are four-byte distances from it, and not addresses.
    is_relative: bool,
}

impl Table {
    fn of(jump: &Instruction, state: &State) -> Option<Table> {
        if jump.op0_kind() == OpKind::Memory {
            return Some(Table { address: state.table(jump)?, is_relative: false });
        }
        match state.operand(jump, 0)? {
            Pointer { origin: Origin::Table(address), offset } if offset as u64 == address => {
                Some(Table { address, is_relative: true })
            }
            _ => None,
        }
    }

    fn entry(&self, index: u64) -> u64 {
        self.address.wrapping_add(index.wrapping_mul(if self.is_relative { 4 } else { 8 }))
    }

    fn target(&self, index: u64, text: &dyn Text) -> Option<u64> {
        let bytes = text.bytes_from(self.entry(index));
        Some(match self.is_relative {
            true => {
                self.address.wrapping_add_signed(i32::from_le_bytes(*bytes.first_chunk()?).into())
            }
            false => u64::from_le_bytes(*bytes.first_chunk()?),
        })
    }
}

fn register_value(name: Named) -> Option<LocationExpr> {
    let is_high = matches!(name, Named::AH | Named::BH | Named::CH | Named::DH);
    let whole = LocationExpr::Register(Register::of(name).filter(|_| !is_high)?);
    Some(whole.extend(name.size() as u8 * 8, false))
}

impl Code {
    pub fn access(&self, address: u64) -> Option<Access> {
        let (instruction, _) = self.instructions.get(&address)?;
        let operand = instruction.op_kinds().position(|kind| kind == OpKind::Memory)?;
        let access = InstructionInfoFactory::new().info(instruction).op_access(operand as u32);
        if matches!(access, OpAccess::NoMemAccess | OpAccess::None)
            || matches!(instruction.memory_segment(), Named::FS | Named::GS)
        {
            return None;
        }
        let mut place = register_value(instruction.memory_base())?
            .offset(instruction.memory_displacement64() as i64);
        if instruction.memory_index() != Named::None {
            let scale = LocationExpr::Const(instruction.memory_index_scale().into());
            let index = register_value(instruction.memory_index())?;
            place = place.binary(Operator::Add, index.binary(Operator::Multiply, scale));
        }
        let source = || match instruction.try_immediate(1) {
            Ok(value) => Some(LocationExpr::Const(value)),
            Err(_) => register_value(instruction.op1_register()),
        };
        Some(Access {
            address: place,
            size: instruction.memory_size().size() as u64,
            reads: access != OpAccess::Write,
            writes: writes(access),
            stored: (instruction.mnemonic() == Mnemonic::Mov && operand == 0)
                .then(source)
                .flatten(),
        })
    }
}

pub(crate) struct PointerFlow {
    pub code: Arc<Code>,
    /// Before each instruction that the entry leads to.
    states: BTreeMap<u64, State>,
    successors: HashMap<u64, Vec<u64>>,
    predecessors: HashMap<u64, Vec<u64>>,
    /// The cases of each jump table, in order.
    cases: HashMap<u64, Vec<u64>>,
    /// Whether every jump's destinations are known.
    pub is_complete: bool,
}

impl PointerFlow {
    pub fn new(code: Arc<Code>, text: &dyn Text, never_returns: &dyn Fn(Callee) -> bool) -> Self {
        let is_small = code.instructions.len() <= MAX_INSTRUCTIONS;
        let is_followed = is_small && code.instructions.contains_key(&code.entry);
        let mut flow = PointerFlow {
            states: is_followed.then(|| (code.entry, State::at_entry())).into_iter().collect(),
            code: code.clone(),
            successors: HashMap::new(),
            predecessors: HashMap::new(),
            cases: HashMap::new(),
            is_complete: is_followed,
        };
        let named: HashSet<u64> = code.loaded_addresses().collect();
        let mut factory = InstructionInfoFactory::new();
        // Lowest first, so that a loop mostly settles before what follows it is run.
        let mut pending: BTreeSet<u64> = flow.states.keys().copied().collect();
        while let Some(address) = pending.pop_first() {
            let (instruction, mut state) =
                (&code.instructions[&address].0, flow.states[&address].clone());
            if !flow.successors.contains_key(&address) {
                let mut next = match instruction.flow_control() {
                    FlowControl::IndirectBranch => flow.read_cases(instruction, text, &named),
                    _ if callee(instruction).is_some_and(never_returns) => Vec::new(),
                    _ => successors(instruction).collect(),
                };
                next.retain(|to| code.instructions.contains_key(to));
                next.sort_unstable();
                next.dedup();
                next.iter().for_each(|to| flow.predecessors.entry(*to).or_default().push(address));
                flow.successors.insert(address, next);
            }
            state.execute(instruction, &mut factory);
            for next in &flow.successors[&address] {
                let is_changed = match flow.states.get_mut(next) {
                    Some(known) => known.meet(&state),
                    None => flow.states.insert(*next, state.clone()).is_none(),
                };
                pending.extend(is_changed.then_some(*next));
            }
        }
        flow
    }

    /// A table has no stated length. It ends where another of the `named` addresses begins, or at
    /// an entry that is no instruction of the function.
    fn read_cases(
        &mut self,
        jump: &Instruction,
        text: &dyn Text,
        named: &HashSet<u64>,
    ) -> Vec<u64> {
        let state = &self.states[&jump.ip()];
        let Some(table) = Table::of(jump, state) else {
            let is_tail_call =
                state.stack_pointer() == Some(Pointer::at_entry(Register::STACK_POINTER));
            self.is_complete &= is_tail_call;
            return Vec::new();
        };
        let cases: Vec<u64> = (0..MAX_CASES)
            .take_while(|index| *index == 0 || !named.contains(&table.entry(*index)))
            .map_while(|index| table.target(index, text))
            .take_while(|target| self.code.instructions.contains_key(target))
            .collect();
        self.cases.insert(jump.ip(), cases.clone());
        cases
    }

    fn instruction(&self, address: u64) -> Option<&Instruction> {
        self.code.instructions.get(&address).map(|(instruction, _)| instruction)
    }

    /// The instructions that the entry leads to, in order.
    pub fn addresses(&self) -> impl Iterator<Item = u64> {
        self.states.keys().copied()
    }

    pub fn instruction_count(&self) -> usize {
        self.states.len()
    }

    pub fn after(&self, address: u64) -> &[u64] {
        self.successors.get(&address).map_or(&[], Vec::as_slice)
    }

    pub fn before(&self, address: u64) -> &[u64] {
        self.predecessors.get(&address).map_or(&[], Vec::as_slice)
    }

    pub fn is_call(&self, address: u64) -> bool {
        self.instruction(address).is_some_and(|own| own.mnemonic() == Mnemonic::Call)
    }

    pub fn is_return(&self, address: u64) -> bool {
        self.instruction(address).is_some_and(|own| own.flow_control() == FlowControl::Return)
    }

    /// Whether the instruction only gives up the frame, and leaves the result as it is.
    pub fn is_epilogue(&self, address: u64) -> bool {
        self.instruction(address).is_some_and(|own| {
            let target = Register::of(own.op0_register());
            match own.mnemonic() {
                Mnemonic::Pop => target.is_some_and(|own| !Register::RESULTS.contains(&own)),
                Mnemonic::Add | Mnemonic::Lea | Mnemonic::Mov => own.op0_register() == Named::RSP,
                mnemonic => mnemonic == Mnemonic::Vzeroupper,
            }
        })
    }

    /// What the function was passed as its first or second word.
    pub fn argument(is_second: bool) -> Pointer {
        Pointer::at_entry(if is_second { Register::RSI } else { Register::RDI })
    }

    /// The address of an instruction's memory operand.
    pub fn accessed(&self, address: u64) -> Option<Pointer> {
        let instruction = self.instruction(address)?;
        instruction.op_kinds().any(|kind| kind == OpKind::Memory).then_some(())?;
        self.states.get(&address)?.address(instruction)
    }

    /// How `wanted` is found before the instruction at `address`, or during it if it is a call.
    pub fn holder(&self, address: u64, wanted: Pointer) -> Option<LocationExpr> {
        let state = self.states.get(&address)?;
        let in_registers = (0..).map(Register).zip(state.registers).filter_map(|(own, held)| {
            let lasts = own.is_callee_saved() || own == Register::STACK_POINTER;
            let distance = wanted.minus(held?).filter(|_| lasts || !self.is_call(address))?;
            Some(((!lasts, held?.offset.unsigned_abs()), LocationExpr::Register(own), distance))
        });
        // A pointer into an object may be a variable, which a callee can have moved on.
        let in_slots = state.slots.iter().filter_map(|(slot, (held, _))| {
            let depth = slot.minus(state.stack_pointer()?).filter(|_| held.offset == 0)?;
            let place = LocationExpr::Register(Register::STACK_POINTER).offset(depth);
            Some((place.load(8), wanted.minus(*held)?))
        });
        let best = in_registers.min_by_key(|(rank, ..)| *rank);
        let (base, distance) =
            best.map(|(_, base, distance)| (base, distance)).into_iter().chain(in_slots).next()?;
        Some(base.offset(distance))
    }

    /// The instructions that run from `load` on if it reads `byte`, for as long as that is certain.
    pub fn path_given(&self, load: u64, byte: u8) -> Vec<u64> {
        let Some(mut state) = self.states.get(&load).map(|own| own.supposing(byte)) else {
            return Vec::new();
        };
        let (mut path, mut factory, mut index) = (vec![load], InstructionInfoFactory::new(), None);
        while let Some(instruction) = path.last().and_then(|at| self.instruction(*at))
            && path.len() < MAX_TRIAL
        {
            if let Some(table) = state.table(instruction) {
                let scale = u64::from(instruction.memory_index_scale());
                let entry = state.address(instruction);
                index = entry.map(|entry| (entry.offset as u64).wrapping_sub(table) / scale);
            }
            let next = match instruction.flow_control() {
                FlowControl::Next => Some(instruction.next_ip()),
                FlowControl::UnconditionalBranch => jump_target(instruction),
                FlowControl::ConditionalBranch => match state.decides(instruction.condition_code())
                {
                    Some(true) => jump_target(instruction),
                    taken => taken.map(|_| instruction.next_ip()),
                },
                _ => index.take().and_then(|index| {
                    self.cases.get(&instruction.ip())?.get(usize::try_from(index).ok()?).copied()
                }),
            };
            let Some(next) = next else { break };
            state.execute(instruction, &mut factory);
            path.push(next);
        }
        path
    }
}

fn callee(instruction: &Instruction) -> Option<Callee> {
    match instruction.flow_control() {
        _ if instruction.is_call_near() => Some(Callee::At(instruction.near_branch_target())),
        FlowControl::IndirectCall if instruction.is_ip_rel_memory_operand() => {
            Some(Callee::Through(instruction.ip_rel_memory_address()))
        }
        _ => None,
    }
}
