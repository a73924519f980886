//! The layout of Go's goroutines, interfaces and maps. Written for Go 1.17 to 1.23; where a
//! later runtime lacks a member named here, nsdb shows raw fields instead.

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::Expr;

use crate::operand::Operand;

pub const GOROUTINE_TYPE: &str = "runtime.g";
pub const ALL_GOROUTINES: &str = "runtime.allgs";
pub const WAIT_REASONS: &str = "runtime.waitReasonStrings";
pub const BUCKET_SLOTS: u64 = 8;

/// The top of a goroutine's stack. `g` starts with its stack's bounds, which cgo relies on too.
pub fn stack_top(goroutine: Expr) -> Expr {
    goroutine.plus(8).load(8)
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
        })
    }
}

pub enum Status {
    Gone,
    /// Its saved registers are out of date.
    Active(&'static str),
    Runnable,
    Waiting,
}

pub fn status(number: u64) -> Status {
    match number {
        1 | 9 => Status::Runnable,
        2 => Status::Active("running"),
        3 => Status::Active("in a system call"),
        4 => Status::Waiting,
        8 => Status::Active("growing its stack"),
        _ => Status::Gone,
    }
}

/// The address of the concrete type, given the table pointer of an interface with methods.
pub fn type_in_table(table: &Operand) -> Option<Expr> {
    let table =
        table.target().filter(|table| table.member("fun").or(table.member("Fun")).is_some())?;
    Some(table.member("_type").or(table.member("Type"))?.word())
}

/// Whether a pointer to this type is a map, whatever name the program has given to the map's type.
pub fn is_map_header(ty: &Type) -> bool {
    ty.resolved().name.as_deref().is_some_and(|name| name.starts_with("hash<"))
}

/// The hash table behind a map.
pub struct BucketTable {
    pub count: Expr,
    pub bucket: Type,
    /// The address and number of the buckets, and of those that are still being emptied.
    pub current: (Expr, Expr),
    pub old: (Expr, Expr),
}

impl BucketTable {
    pub fn of(header: &Operand) -> Option<BucketTable> {
        const SAME_SIZE_GROWTH: u64 = 8;
        let (buckets, count) =
            (header.member("buckets")?, Expr::Const(1).shift_left(header.member("B")?.word()));
        let old_count = header
            .member("flags")?
            .word()
            .mask(SAME_SIZE_GROWTH)
            .select(count.clone(), count.clone().shift_right(1));
        Some(BucketTable {
            count: header.member("count")?.word(),
            bucket: buckets.ty.pointee()?,
            current: (buckets.word(), count),
            old: (header.member("oldbuckets")?.word(), old_count),
        })
    }
}

/// Lower values of a slot's hash byte mean that it is empty or has been moved.
pub fn is_slot_full(hash_byte: Expr) -> Expr {
    Expr::Const(4).below(hash_byte)
}
