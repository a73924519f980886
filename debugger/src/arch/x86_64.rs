//! x86-64.

use std::sync::LazyLock;

use nsdb_dwarf::arch::Register;
use nsdb_dwarf::{LocationExpr, Operator, UnwindRow};
use nsdb_ebpf::plan::Expr;

pub const LONGEST_INSTRUCTION: usize = 15;
/// The instruction at which a USDT note points.
pub const USDT_NOP: &[u8] = &[0x90];
/// `int3`, which the kernel writes over the first byte of a probed instruction.
pub const BREAKPOINT: u8 = 0xcc;
/// The registers of a function's arguments. A system call keeps the first three.
pub const ARGUMENT_REGISTERS: [Register; 6] =
    [Register::RDI, Register::RSI, Register::RDX, Register::RCX, Register(8), Register(9)];
/// A call pushes its return address, so the stack pointer at entry is this far below the CFA.
pub const RETURN_ADDRESS_SIZE: i64 = 8;
/// How many integer arguments of a kernel function are passed in registers.
pub const REGISTER_ARGUMENTS: usize = 6;
pub const RESULT_REGISTER: Register = Register::RAX;
/// Where in `struct task_struct` the user's thread pointer is kept.
pub const THREAD_POINTER_MEMBER: &[&str] = &["thread", "fsbase"];
pub const LIBRARY_DIRECTORIES: [&str; 6] = [
    "/lib/x86_64-linux-gnu",
    "/usr/lib/x86_64-linux-gnu",
    "/lib64",
    "/usr/lib64",
    "/lib",
    "/usr/lib",
];
/// The flags of this processor's libraries in the dynamic linker's cache.
pub const CACHED_LIBRARY_FLAGS: u32 = 0x303;

/// About what a hit costs on an instruction that the kernel single-steps. That takes a debug
/// exception, which a hypervisor intercepts.
pub fn single_step_ns() -> u32 {
    static IS_GUEST: LazyLock<bool> =
        LazyLock::new(|| std::arch::x86_64::__cpuid(1).ecx >> 31 == 1);
    if *IS_GUEST { 13_000 } else { 2_000 }
}

/// In a function that only makes a system call, where the branch on its result is. The kernel
/// emulates that branch, and none of the instructions before it.
pub fn branch_after_system_call(code: &[u8]) -> Option<u64> {
    let (code, skipped) =
        code.strip_prefix(b"\xf3\x0f\x1e\xfa").map_or((code, 0), |rest| (rest, 4));
    // mov $NUMBER, %eax; syscall; cmp $LIMIT, %rax; ja or jae
    let is_wrapper =
        matches!(code, [0xb8, _, _, _, _, 0x0f, 0x05, 0x48, 0x3d, _, _, _, _, 0x73 | 0x77, ..]);
    is_wrapper.then_some(skipped + 13)
}

pub fn is_kernel_address(address: u64) -> bool {
    (address as i64) < 0
}

/// The register that a `$` name means, with its lowest bit and width; gdb's `pc`, `sp` and `fp` too.
pub fn register_named(name: &str) -> Option<(Register, u8, u8)> {
    match name {
        "pc" => Some((Register::INSTRUCTION_POINTER, 0, 64)),
        "sp" => Some((Register::STACK_POINTER, 0, 64)),
        "fp" => Some((Register::FRAME_POINTER, 0, 64)),
        other => Register::named(other),
    }
}

/// An argument past those in registers, given the stack pointer at the function's entry.
pub fn stack_argument(stack_pointer: Expr, index: usize) -> Expr {
    stack_pointer.plus(8 * (index + 1 - REGISTER_ARGUMENTS) as u64).load(8)
}

/// The rule of a frame that begins with `push %rbp; mov %rsp, %rbp`.
pub fn frame_pointer_rule() -> UnwindRow {
    let saved = |offset| LocationExpr::Cfa.offset(offset).load(8);
    UnwindRow {
        cfa: LocationExpr::Register(Register::FRAME_POINTER)
            .binary(Operator::Add, LocationExpr::Const(16)),
        registers: vec![
            (Register::INSTRUCTION_POINTER, saved(-8)),
            (Register::FRAME_POINTER, saved(-16)),
            (Register::STACK_POINTER, LocationExpr::Cfa),
        ],
        is_signal_frame: false,
    }
}

/// Whether a 16-byte float of this name has the x87's 80-bit format.
pub fn is_extended_float(name: &str) -> bool {
    matches!(name, "long double" | "_Float64x" | "__float80")
}

/// The x87's 80-bit format to the precision of a double, if it is within a double's range.
pub fn extended_float(raw: u128) -> Option<f64> {
    let (mantissa, exponent) = (raw as u64, (raw >> 64) as i32 & 0x7fff);
    let magnitude = match exponent - 16383 {
        16384 if mantissa << 1 == 0 => f64::INFINITY,
        16384 => f64::NAN,
        _ if mantissa == 0 => 0.0,
        power @ -1022..=1022 => mantissa as f64 / 2f64.powi(63) * 2f64.powi(power),
        _ => return None,
    };
    Some(if raw >> 79 & 1 == 1 { -magnitude } else { magnitude })
}

/// Calls the kernel without going through libc.
///
/// # Safety
///
/// The arguments must be valid for the system call.
pub unsafe fn system_call(number: libc::c_long, arguments: [usize; 3]) -> isize {
    let result;
    // SAFETY: `syscall` changes only the registers named, and the caller vouches for the rest.
    unsafe {
        std::arch::asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") arguments[0],
            in("rsi") arguments[1],
            in("rdx") arguments[2],
            lateout("rcx") _,
            lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// From the `status` files in `/proc` of nsdb itself and of the target's processes. The kernel has
/// this line only where it supports shadow stacks.
pub fn shadow_stack(statuses: impl Iterator<Item = String>) -> nsdb_dwarf::arch::ShadowStack {
    use nsdb_dwarf::arch::ShadowStack;
    let is_in_use = |status: String| {
        let features = status.lines().find_map(|line| line.strip_prefix("x86_Thread_features:"))?;
        Some(features.contains("shstk"))
    };
    match statuses.filter_map(is_in_use).max() {
        None => ShadowStack::Impossible,
        Some(false) => ShadowStack::Possible,
        Some(true) => ShadowStack::InUse,
    }
}

#[test]
fn shadow_stacks_are_in_use_if_one_process_has_them() {
    use nsdb_dwarf::arch::ShadowStack::*;
    let (off, on) = ("Name:\tx\nx86_Thread_features:\t\n", "x86_Thread_features:\tshstk wrss\n");
    let of = |statuses: &[&str]| shadow_stack(statuses.iter().map(|own| own.to_string()));
    assert_eq!(
        [of(&["Name:\tshstk\n"]), of(&[off, off]), of(&[off, on])],
        [Impossible, Possible, InUse]
    );
}
