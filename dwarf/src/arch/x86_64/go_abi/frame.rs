//! What a Go function's code shows of its frame and of its arguments.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind, Register as Named,
};

use super::super::code::{Code, falls_through, jump_target, successors, writes};
use super::super::{RETURN_ADDRESS_OFFSET, Register};
use super::{GOROUTINE_REGISTER, INTEGERS};
use crate::LocationExpr;

/// Whether a caller's register can be recovered from inside the Go function that it called.
pub(crate) fn survives_go_call(register: Register) -> bool {
    [Register::INSTRUCTION_POINTER, Register::STACK_POINTER, GOROUTINE_REGISTER].contains(&register)
}

/// The CFA and the caller's registers, with the return address `size` bytes up the stack.
pub(crate) fn go_frame(size: u32) -> (LocationExpr, Vec<(Register, LocationExpr)>) {
    let (stack, above) = (Register::STACK_POINTER, i64::from(size) - RETURN_ADDRESS_OFFSET);
    let registers = vec![
        (Register::INSTRUCTION_POINTER, LocationExpr::Cfa.offset(RETURN_ADDRESS_OFFSET).load(8)),
        (stack, LocationExpr::Cfa),
        (GOROUTINE_REGISTER, LocationExpr::Register(GOROUTINE_REGISTER)),
    ];
    (LocationExpr::Register(stack).offset(above), registers)
}

/// The registers that take a function's integer arguments, in order.
pub(crate) fn go_argument_registers() -> [Register; INTEGERS.len()] {
    INTEGERS.map(Register)
}

/// An instruction that writes through the stack pointer.
pub(crate) struct StackStore {
    pub address: u64,
    pub next: u64,
    /// From the stack pointer.
    pub offsets: Range<i64>,
    /// The register that it stores as it is.
    pub source: Option<Register>,
}

fn stack_store(own: &Instruction, factory: &mut InstructionInfoFactory) -> Option<StackStore> {
    let is_direct = own.op0_kind() == OpKind::Memory
        && own.memory_base() == Named::RSP
        && own.memory_index() == Named::None;
    (is_direct && writes(factory.info(own).op0_access())).then(|| {
        let (start, from) = (own.memory_displacement64() as i64, own.op1_register());
        let source = match own.mnemonic() {
            Mnemonic::Mov => Register::of(from),
            _ => from.is_xmm().then(|| Register(Register::XMM0.0 + from.number() as u16)),
        };
        let offsets = start..start.saturating_add(own.memory_size().size() as i64);
        StackStore { address: own.ip(), next: own.next_ip(), offsets, source }
    })
}

/// Which instructions can run just before which.
pub(crate) struct Predecessors {
    entry: u64,
    direct: HashMap<u64, Vec<u64>>,
    /// The jumps through tables, which lead to whatever nothing else does.
    computed: Vec<u64>,
}

impl Predecessors {
    /// The last instruction that `is_wanted` on each way to `address`, and whether some way from
    /// the entry has none.
    pub fn last_before(&self, address: u64, is_wanted: &dyn Fn(u64) -> bool) -> (Vec<u64>, bool) {
        let (mut found, mut is_open) = (Vec::new(), false);
        let (mut seen, mut pending) = (HashSet::new(), vec![address]);
        while let Some(at) = pending.pop() {
            if at == self.entry {
                is_open = true;
                continue;
            }
            let before = self.direct.get(&at).unwrap_or(&self.computed);
            for earlier in before.iter().copied().filter(|earlier| seen.insert(*earlier)) {
                if is_wanted(earlier) { &mut found } else { &mut pending }.push(earlier);
            }
        }
        (found, is_open)
    }
}

/// An instruction at which straight-line code may leave its function or part ways.
pub(crate) enum Landmark {
    /// With its target, if it is direct.
    Call(Option<u64>),
    Branch,
}

impl Code {
    /// The calls that follow `address`, up to and with the first branch or return.
    pub fn landmarks_from(&self, mut address: u64) -> Vec<(u64, Landmark)> {
        const MAX_STEPS: usize = 1024;
        let mut found = Vec::new();
        for _ in 0..MAX_STEPS {
            let Some((own, _)) = self.instructions.get(&address) else { break };
            match own.flow_control() {
                FlowControl::Next | FlowControl::UnconditionalBranch => {}
                FlowControl::Call | FlowControl::IndirectCall => {
                    let target = own.is_call_near().then(|| own.near_branch_target());
                    found.push((address, Landmark::Call(target)));
                }
                _ => {
                    found.push((address, Landmark::Branch));
                    break;
                }
            }
            address = jump_target(own).unwrap_or(own.next_ip());
        }
        found
    }

    fn all(&self) -> impl Iterator<Item = &Instruction> {
        self.instructions.values().map(|(instruction, _)| instruction)
    }

    pub fn stack_stores(&self) -> Vec<StackStore> {
        let mut factory = InstructionInfoFactory::new();
        self.all().filter_map(|own| stack_store(own, &mut factory)).collect()
    }

    /// A call of a function that `never_returns` leads nowhere.
    pub fn predecessors(&self, never_returns: &dyn Fn(u64) -> bool) -> Predecessors {
        let mut direct: HashMap<u64, Vec<u64>> = HashMap::new();
        for own in self.all() {
            let is_last = own.is_call_near() && never_returns(own.near_branch_target());
            for next in successors(own) {
                direct.entry(next).or_default().extend((!is_last).then_some(own.ip()));
            }
        }
        Predecessors { entry: self.entry, direct, computed: self.indirect_jumps.clone() }
    }

    /// The size of what each integer argument register holds, as the function spills them before
    /// its stack is grown. Nothing if it never grows its stack.
    pub fn spilled_argument_sizes(&self) -> Option<Vec<u8>> {
        let check = self.instructions.range(self.entry..self.after_stack_check()).next_back()?;
        let stub = self.instructions.range(jump_target(&check.1.0)?..).map(|(_, (own, _))| own);
        let mut factory = InstructionInfoFactory::new();
        let spills: Vec<StackStore> = stub
            .take_while(|own| falls_through(own) && own.flow_control() != FlowControl::Call)
            .filter_map(|own| stack_store(own, &mut factory))
            .collect();
        let size = |register| {
            let spill = spills.iter().find(|spill| spill.source == Some(register))?;
            Some((spill.offsets.end - spill.offsets.start) as u8)
        };
        Some(go_argument_registers().into_iter().map_while(size).collect())
    }

    /// Whether it calls nothing, and uses neither vector registers nor its caller's frame.
    pub fn is_integer_leaf(&self) -> bool {
        self.all().all(|own| {
            own.flow_control() != FlowControl::Call
                && own.memory_base() != Named::RSP
                && (0..own.op_count()).all(|index| !own.op_register(index).is_xmm())
        })
    }

    /// Whether these instructions only move values between registers and the frame, and jump. Go
    /// puts such code where two ways join, under the line of whatever uses the values.
    pub fn only_shuffles(&self, range: Range<u64>) -> bool {
        use Mnemonic::*;
        self.instructions.range(range).all(|(_, (own, _))| match own.mnemonic() {
            Jmp | Nop | Xchg => true,
            Xor | Xorps => own.op0_register() == own.op1_register(),
            Mov | Movzx | Movsx | Movsxd | Movsd | Movss | Movups => {
                own.op_kinds().all(|kind| kind != OpKind::Memory) || own.memory_base() == Named::RSP
            }
            _ => false,
        })
    }

    pub fn split_at_joins(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        let joins = range.clone().skip(1).filter(|address| self.is_join(*address));
        let edges: Vec<u64> = [range.start].into_iter().chain(joins).chain([range.end]).collect();
        edges.windows(2).map(|pair| pair[0]..pair[1]).collect()
    }

    /// Whether `address` is a jump on only one of the ways to `later`.
    pub fn is_one_way_to(&self, address: u64, later: u64) -> bool {
        self.instructions.get(&address).is_some_and(|(own, _)| own.is_jmp_short_or_near())
            && address != later
            && self.reaches(address, later, &|_| false)
            && self.predecessors(&|_| false).last_before(later, &|at| at == address).1
    }

    /// The addresses that it loads a word from, relative to its own.
    pub fn loaded_words(&self) -> Vec<u64> {
        let is_load = |own: &&Instruction| {
            own.mnemonic() == Mnemonic::Mov
                && own.op0_register().is_gpr64()
                && own.is_ip_rel_memory_operand()
        };
        self.all().filter(is_load).map(Instruction::ip_rel_memory_address).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Bytes, function};

    const SPILL_RAX: &str = "48 89 44 24 08";
    const RET: &str = "c3";

    #[test]
    fn a_store_on_one_arm_of_a_branch_leaves_the_other_open() {
        let code = function(&["74 05", SPILL_RAX, RET]);
        let stores = code.stack_stores();
        let [StackStore { address, offsets, source, .. }] = &stores[..] else { panic!() };
        assert_eq!((offsets, source), (&(8..16), &Some(Register::RAX)));
        let last =
            code.predecessors(&|_| false).last_before(Bytes::START + 7, &|at| at == *address);
        assert_eq!(last, (vec![Bytes::START + 2], true));
    }

    #[test]
    fn the_spills_before_the_stack_grows_give_the_sizes_of_the_arguments() {
        let (check, spill_bl, call) = ("49 3b 66 10", "88 5c 24 10", "e8 00 10 00 00");
        let code = function(&[check, "76 01", RET, SPILL_RAX, spill_bl, call, "eb e9"]);
        assert_eq!(code.spilled_argument_sizes(), Some(vec![8, 1]));
        assert_eq!(function(&[SPILL_RAX, RET]).spilled_argument_sizes(), None);
    }
}
