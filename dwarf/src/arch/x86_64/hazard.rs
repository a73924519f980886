//! Which instructions a uprobe must never sit on, and which it is cheap on.

use iced_x86::{Code, EncodingKind, FlowControl, Instruction, Mnemonic, OpKind};

fn prefixes(bytes: &[u8]) -> &[u8] {
    let is_prefix = |byte: &&u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3);
    &bytes[..bytes.iter().take_while(is_prefix).count()]
}

/// Why a uprobe on this instruction would harm the target or fail, if it would.
pub(super) fn hazard(instruction: &Instruction, bytes: &[u8]) -> Option<&'static str> {
    use Mnemonic::*;
    let prefixes = prefixes(bytes);
    let opcode = bytes.get(prefixes.len());
    Some(match instruction.mnemonic() {
        // The kernel looks at the opcode byte alone, and takes some of these for jumps or no-ops.
        _ if instruction.encoding() != EncodingKind::Legacy => {
            "is VEX- or EVEX-encoded, which the kernel can misread"
        }
        Xchg if opcode == Some(&0x90) => "is one that the kernel takes for a no-op",
        // Linux 6.18 rewrites it into a call, whose return address lands in the red zone.
        Nop if bytes.len() == 5 => "is a 5-byte no-op, which newer kernels turn into a call",
        // A stepped copy runs elsewhere with the trap flag set, which these would notice.
        Syscall | Sysenter | Pushf | Pushfq | Popf | Popfq | Xbegin => {
            "cannot be single-stepped faithfully"
        }
        _ if instruction.is_string_instruction()
            && prefixes.iter().any(|p| matches!(p, 0xf2 | 0xf3)) =>
        {
            "repeats, and would be hit once for each round"
        }
        // When the file is not mapped yet, the kernel's refusal would be silent.
        _ if prefixes.iter().any(|prefix| matches!(prefix, 0x26 | 0x2e | 0x36 | 0x3e | 0xf0)) => {
            "has a prefix that the kernel will not probe"
        }
        _ if prefixes.contains(&0x66)
            && (opcode == Some(&0x90) || instruction.op0_kind() == OpKind::NearBranch64) =>
        {
            "has a prefix that the kernel will not probe"
        }
        _ if instruction.is_privileged()
            || matches!(
                instruction.flow_control(),
                FlowControl::Interrupt | FlowControl::Exception
            ) =>
        {
            "traps, so the kernel will not probe it"
        }
        _ => return None,
    })
}

/// The kernel emulates a direct call, and corrects a stepped indirect one, on the ordinary stack
/// alone (`branch_emulate_op`, `default_post_xol_op`). With a shadow stack, the callee's `ret` then
/// kills the thread.
pub(super) fn shadow_stack_hazard(instruction: &Instruction) -> Option<&'static str> {
    (instruction.mnemonic() == Mnemonic::Call)
        .then_some("is a call, which the kernel does not repeat on the shadow stack")
}

/// Whether the kernel emulates the instruction, which spares each hit a second trap.
pub(super) fn is_emulated(instruction: &Instruction, bytes: &[u8]) -> bool {
    match instruction.code() {
        // The kernel's store grows the stack as the thread's would; if it fails, the push is stepped.
        Code::Push_r64 => matches!(bytes, [_] | [0x41, _]),
        Code::Nopd => bytes == [0x90],
        _ => {
            instruction.is_jcc_short_or_near()
                || instruction.is_jmp_short_or_near()
                || instruction.is_call_near()
        }
    }
}
