mod abi;
mod code;
mod go_abi;
mod hazard;
mod placement;
mod register;
mod usdt_operand;

pub use abi::{CallLayout, integer_argument, system_v};
pub use code::disassemble;
pub(crate) use code::{Code, ExitKind, branches_in, is_read_first};
pub use go_abi::GOROUTINE_REGISTER;
pub(crate) use go_abi::{go_argument_bytes, go_layout};
pub use placement::{Placement, Recovery};
pub use register::Register;
pub(crate) use usdt_operand::usdt_operands;
