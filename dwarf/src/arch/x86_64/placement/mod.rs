//! Where a probe for an address may be put: there, or at an equivalent instruction nearby.
//!
//! Moving matters twice. Some instructions must never be probed. And a hit on an instruction that
//! the kernel emulates costs a fraction of one that it has to single-step.

#[cfg(test)]
mod tests;

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind};

use super::Register;
use super::code::{Code, format_instruction, writes};
use super::hazard::{hazard, is_emulated, shadow_stack_hazard};
use crate::FileAddress;

const MAX_DISTANCE: usize = 24;
/// A store this near the stack pointer cannot fault where the `call` just before did not,
/// short of the stack overflowing.
const FRAME_REACH: i64 = 4096;

#[derive(Clone, Debug)]
pub struct Placement {
    pub address: FileAddress,
    pub emulated: bool,
    pub recovery: Recovery,
}

/// Whether the probed threads have shadow stacks, on which the kernel does not repeat a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ShadowStack {
    /// The processor or the kernel has none.
    Impossible,
    /// A thread could turn one on at any time, so a probe is not moved onto a call.
    #[default]
    Possible,
    /// Not even a call that is asked for can be probed.
    InUse,
}

/// What the choice of a site depends on, beyond the function's own code.
pub(crate) struct SiteQuery<'a> {
    /// Without this, a probe moves only if it must.
    pub for_speed: bool,
    pub shadow_stack: ShadowStack,
    /// Whether the frame pointer points into the frame.
    pub has_frame_pointer: bool,
    /// Whether something outside the function can lead to an address.
    pub is_entered: &'a dyn Fn(u64) -> bool,
    /// Whether the frame is known to be in different states at two addresses.
    pub frames_differ: &'a dyn Fn(u64, u64) -> bool,
}

/// Why no probe can stand for an address.
#[derive(Debug, PartialEq)]
pub(crate) enum Refusal {
    /// With the instruction that the address is inside, and where that starts.
    NotBoundary(Option<(String, u64)>),
    Unsafe {
        instruction: String,
        why: &'static str,
    },
}

/// How the registers at the requested address are found from those where the probe is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recovery {
    /// For each register now: the original register it derives from, and what has been added.
    origins: [Option<(Register, i64)>; 16],
    flags_kept: bool,
    distance: i64,
}

impl Default for Recovery {
    fn default() -> Self {
        Recovery {
            origins: std::array::from_fn(|n| Some((Register(n as u16), 0))),
            flags_kept: true,
            distance: 0,
        }
    }
}

impl Recovery {
    /// The register to read, and what to add to it, to get the original value of `register`.
    pub fn source_of(&self, register: Register) -> Option<(Register, i64)> {
        match register {
            Register::INSTRUCTION_POINTER => Some((register, -self.distance)),
            Register::FLAGS => self.flags_kept.then_some((register, 0)),
            _ => std::iter::once(register).chain(Register::general()).find_map(|holder| {
                let (origin, added) = (*self.origins.get(holder.0 as usize)?)?;
                (origin == register).then_some((holder, added.wrapping_neg()))
            }),
        }
    }

    fn origin(&self, register: iced_x86::Register) -> Option<(Register, i64)> {
        self.origins[Register::of(register).filter(|_| register.is_gpr64())?.0 as usize]
    }

    fn forget_outputs(&mut self, instruction: &Instruction, factory: &mut InstructionInfoFactory) {
        let written =
            factory.info(instruction).used_registers().iter().filter(|used| writes(used.access()));
        for register in written.filter_map(|used| Register::of(used.register())) {
            self.origins[register.0 as usize] = None;
        }
        self.flags_kept &= instruction.rflags_modified() == 0;
    }

    fn execute(&mut self, instruction: &Instruction, factory: &mut InstructionInfoFactory) {
        let plus = |origin: Option<(Register, i64)>, more: i64| {
            origin.map(|(r, added)| (r, added.wrapping_add(more)))
        };
        let mut destination = instruction.op0_register();
        let immediate = instruction.try_immediate(1).ok().map(|value| value as i64);
        let result = match (instruction.mnemonic(), immediate) {
            (Mnemonic::Mov, _) => self.origin(instruction.op1_register()),
            (Mnemonic::Add, Some(value)) => plus(self.origin(destination), value),
            (Mnemonic::Sub, Some(value)) => plus(self.origin(destination), value.wrapping_neg()),
            (Mnemonic::Lea, _) if instruction.memory_index() == iced_x86::Register::None => plus(
                self.origin(instruction.memory_base()),
                instruction.memory_displacement64() as i64,
            ),
            (Mnemonic::Push | Mnemonic::Pop, _) => {
                destination = iced_x86::Register::RSP;
                plus(self.origin(destination), instruction.stack_pointer_increment().into())
            }
            _ => None,
        };
        self.forget_outputs(instruction, factory);
        if let Some(register) =
            Register::of(destination).filter(|_| destination.is_gpr64() && result.is_some())
        {
            self.origins[register.0 as usize] = result;
        }
    }
}

/// How freely an instruction can be passed over.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Crossing {
    Free,
    /// It reads through a pointer. If that crashes, the hit is never reported.
    MayFault,
    Never,
}

struct Walk<'a> {
    code: &'a Code,
    start: u64,
    query: &'a SiteQuery<'a>,
    factory: InstructionInfoFactory,
}

impl Walk<'_> {
    fn crossing(&mut self, instruction: &Instruction, state: &Recovery) -> Crossing {
        use Mnemonic::*;
        if instruction.flow_control() != FlowControl::Next
            || instruction.is_privileged()
            || instruction.is_string_instruction()
            || matches!(instruction.mnemonic(), Div | Idiv)
        {
            return Crossing::Never;
        }
        let at_entry = self.start == self.code.entry;
        let access = |memory: &iced_x86::UsedMemory| {
            let fixed = memory.index() == iced_x86::Register::None;
            let slot = state.origin(memory.base()).filter(|_| fixed);
            let slot =
                slot.map(|(base, added)| (base, added.wrapping_add(memory.displacement() as i64)));
            match (writes(memory.access()), slot) {
                _ if memory.access() == OpAccess::NoMemAccess => Crossing::Free,
                // Only at entry is the frame known to hold no variable yet.
                (true, Some((Register::STACK_POINTER, at)))
                    if at_entry && (-FRAME_REACH..0).contains(&at) =>
                {
                    Crossing::Free
                }
                (true, _) => Crossing::Never,
                (false, Some((Register::STACK_POINTER, _))) => Crossing::Free,
                (false, Some((Register::FRAME_POINTER, _))) if self.query.has_frame_pointer => {
                    Crossing::Free
                }
                _ if instruction.is_ip_rel_memory_operand() => Crossing::Free,
                // The stack protector's canary and other words beside the thread pointer.
                _ if memory.segment() == iced_x86::Register::FS
                    && memory.base() == iced_x86::Register::None
                    && fixed =>
                {
                    Crossing::Free
                }
                _ => Crossing::MayFault,
            }
        };
        self.factory
            .info(instruction)
            .used_memory()
            .iter()
            .map(access)
            .max()
            .unwrap_or(Crossing::Free)
    }

    /// Whether control can arrive at `address` other than from the instruction before it.
    fn is_joined(&self, address: u64) -> bool {
        // No table is trusted to list its targets. A jump cannot change the frame, though, and the
        // jump of a `switch` brings no flags for a conditional jump to test.
        let tests_flags = self
            .code
            .instructions
            .get(&address)
            .is_some_and(|(instruction, _)| instruction.is_jcc_short_or_near());
        let may_lead_here = |jump: &u64| {
            !((self.query.frames_differ)(*jump, address)
                || (tests_flags && self.code.is_relative_table_jump(*jump)))
        };
        self.code.targets.contains(&address)
            || (self.query.is_entered)(address)
            || self.code.indirect_jumps.iter().any(may_lead_here)
    }

    fn placement(&self, address: u64, recovery: &Recovery) -> Option<Placement> {
        let (instruction, bytes) = self.code.instructions.get(&address)?;
        let avoids_calls = match self.query.shadow_stack {
            ShadowStack::Impossible => false,
            ShadowStack::Possible => address != self.start,
            ShadowStack::InUse => true,
        };
        let is_clear = hazard(instruction, bytes).is_none()
            && !(avoids_calls && shadow_stack_hazard(instruction).is_some())
            && self.code.instruction_around(address).is_none();
        is_clear.then(|| Placement {
            address: FileAddress(address),
            emulated: is_emulated(instruction, bytes),
            recovery: recovery.clone(),
        })
    }

    fn forward(&mut self, tolerated: Crossing) -> Vec<Placement> {
        let (mut found, mut state, mut address) = (Vec::new(), Recovery::default(), self.start);
        for _ in 0..MAX_DISTANCE {
            found.extend(self.placement(address, &state));
            let Some((instruction, _)) = self.code.instructions.get(&address) else { break };
            address = instruction.next_ip();
            if self.crossing(instruction, &state) > tolerated || self.is_joined(address) {
                break;
            }
            state.execute(instruction, &mut self.factory);
            state.distance += instruction.len() as i64;
        }
        found
    }

    fn backward(&mut self) -> Vec<Placement> {
        let (mut found, mut state, mut address) = (Vec::new(), Recovery::default(), self.start);
        for (_, (instruction, _)) in
            self.code.instructions.range(..self.start).rev().take(MAX_DISTANCE)
        {
            if address == self.code.entry
                || instruction.next_ip() != address
                || self.is_joined(address)
                || self.crossing(instruction, &state) == Crossing::Never
            {
                break;
            }
            address = instruction.ip();
            state.forget_outputs(instruction, &mut self.factory);
            state.distance -= instruction.len() as i64;
            found.extend(self.placement(address, &state));
        }
        found
    }
}

impl Code {
    /// The places that stand for `address`, best first.
    pub fn placements(&self, address: u64, query: &SiteQuery) -> Result<Vec<Placement>, Refusal> {
        let (Some((instruction, bytes)), None) =
            (self.instructions.get(&address), self.instruction_around(address))
        else {
            let around = self.instruction_around(address);
            return Err(Refusal::NotBoundary(around.map(|i| (format_instruction(i), i.ip()))));
        };
        let mut walk =
            Walk { code: self, start: address, query, factory: InstructionInfoFactory::new() };
        let on_shadow_stack =
            shadow_stack_hazard(instruction).filter(|_| query.shadow_stack == ShadowStack::InUse);
        let Some(why) = hazard(instruction, bytes).or(on_shadow_stack) else {
            let here = walk.placement(address, &Recovery::default());
            let moves = query.for_speed && !is_emulated(instruction, bytes);
            let mut found = if moves { walk.forward(Crossing::Free) } else { Vec::new() };
            found.retain(|placement| placement.emulated);
            found.extend(here);
            return Ok(found);
        };
        let mut found = walk.forward(Crossing::Free);
        found.sort_by_key(|placement| !(query.for_speed && placement.emulated));
        found.extend(walk.backward());
        found.extend(walk.forward(Crossing::MayFault));
        match found.is_empty() {
            true => Err(Refusal::Unsafe { instruction: format_instruction(instruction), why }),
            false => Ok(found),
        }
    }

    /// How the registers at entry are found at `address`, if straight-line code leads there.
    pub fn recovery_since_entry(&self, address: u64) -> Option<Recovery> {
        let (mut state, mut factory) = (Recovery::default(), InstructionInfoFactory::new());
        for (_, (instruction, _)) in self.instructions.range(self.entry..address.max(self.entry)) {
            let goes_on = matches!(
                instruction.flow_control(),
                FlowControl::Next | FlowControl::ConditionalBranch
            );
            let is_indirect =
                !self.indirect_jumps.is_empty() && instruction.op0_kind() == OpKind::NearBranch64;
            if !goes_on || is_indirect || self.targets.contains(&instruction.next_ip()) {
                return None;
            }
            state.execute(instruction, &mut factory);
            state.distance += instruction.len() as i64;
        }
        (self.entry.wrapping_add_signed(state.distance) == address).then_some(state)
    }
}
