//! The layout of Go's goroutines.

use nsdb_ebpf::plan::Expr;

use crate::operand::Operand;

pub const GOROUTINE_TYPE: &str = "runtime.g";
pub const ALL_GOROUTINES: &str = "runtime.allgs";
pub const WAIT_REASONS: &str = "runtime.waitReasonStrings";

/// The top of a goroutine's stack. `g` starts with its stack's bounds, which cgo relies on too.
pub fn stack_top(goroutine: Expr) -> Expr {
    goroutine.plus(8).load(8)
}

pub fn stack_bottom(goroutine: Expr) -> Expr {
    goroutine.load(8)
}

pub fn goroutine_id(goroutine: &Operand) -> Option<Operand> {
    goroutine.member("goid")
}

/// What a listing of goroutines reads from each.
pub struct Goroutine {
    pub id: Expr,
    pub status: Expr,
    pub wait_reason: Expr,
    pub start: Expr,
    /// The instruction, stack and frame pointers at which a goroutine that is not running resumes.
    pub saved: [Expr; 3],
    /// The same, for one that is in a system call.
    pub saved_by_system_call: [Expr; 3],
}

impl Goroutine {
    pub fn of(g: &Operand) -> Option<Goroutine> {
        const SCANNING: u64 = 0x1000;
        let saved = |name| Some(g.member("sched")?.member(name)?.word());
        Some(Goroutine {
            id: goroutine_id(g)?.word(),
            status: g.member("atomicstatus")?.place.bits(0, 32).mask(!SCANNING),
            wait_reason: g.member("waitreason")?.word(),
            start: g.member("startpc")?.word(),
            saved: [saved("pc")?, saved("sp")?, saved("bp")?],
            saved_by_system_call: [
                g.member("syscallpc")?.word(),
                g.member("syscallsp")?.word(),
                saved("bp")?,
            ],
        })
    }
}

pub enum Status {
    Gone,
    /// Its saved registers are out of date.
    Active(&'static str),
    InSystemCall,
    Runnable,
    Waiting,
}

pub fn status(number: u64) -> Status {
    match number {
        1 | 9 => Status::Runnable,
        2 => Status::Active("running"),
        3 => Status::InSystemCall,
        // The collector gives 10 to one that nothing can wake.
        4 | 10 => Status::Waiting,
        8 => Status::Active("growing its stack"),
        _ => Status::Gone,
    }
}
