mod abi;
mod code;
mod exits;
mod flow;
mod frame;
mod go_abi;
mod hazard;
pub(crate) mod linking;
mod placement;
mod pointers;
mod prologue;
mod provenance;
mod register;
mod scan;
mod slots;
mod stubs;
mod thread;
mod usdt_operand;

pub use abi::{CallLayout, integer_argument, system_v};
pub(crate) use abi::{
    Int128, WIN64_HOMES, is_wide_vector, may_be_word_at, system_v_with, win64, win64_home,
};
pub use code::disassemble;
pub(crate) use code::{Code, Text};
pub(crate) use exits::ExitKind;
pub(crate) use flow::{Step, StepKind};
pub use frame::RED_ZONE;
pub(crate) use frame::{RETURN_ADDRESS_OFFSET, cfa_at_entry};
pub use go_abi::GOROUTINE_REGISTER;
pub(crate) use go_abi::{Landmark, Predecessors, StackStore, go_argument_registers, go_frame};
pub(crate) use go_abi::{go_argument_bytes, go_layout, survives_go_call};
pub use placement::ShadowStack;
pub use placement::{Placement, Recovery};
pub(crate) use placement::{Refusal, SiteQuery};
pub(crate) use pointers::{Callee, Pointer, PointerFlow};
pub(crate) use prologue::{CallersFrame, FrameState, frame_states};
pub(crate) use provenance::{Base, Byte, Provenance, location_of};
pub(crate) use scan::{
    Branch, branches_in, is_read_first, is_retpoline_thunk, may_be_win64, short_jumps_to,
};
pub(crate) use scan::{Reference, ReferenceKind, SHORT_JUMP_SIZE, references_in};
pub(crate) use stubs::{stub_slot, stub_starts};
pub(crate) use thread::glibc_tls_generation;
pub(crate) use usdt_operand::usdt_operands;

pub use crate::register::Register;

pub(crate) const NAME: &str = "x86-64";
