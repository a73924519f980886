//! Go's maps: buckets up to 1.23, and Swiss tables from 1.24 on.

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Stmt, Vars};

use crate::language::view::{View, Walk, break_if, repeat};
use crate::operand::Operand;

/// In a bucket, and in a group.
const BUCKET_SLOTS: u64 = 8;
/// Slots that are passed over to reach a map's next entry.
const MAX_EMPTY_SLOTS: u32 = 4096;
/// Set in a Swiss table's control byte if its slot is empty or deleted.
const IS_VACANT: u64 = 0x80;

/// `header` is the name of what the operand points to, whatever the program calls the map's type.
pub(super) fn view(operand: &Operand, header: &str, vars: &mut Vars) -> Option<View> {
    match header.split_once('<')?.0 {
        "hash" => buckets(operand, vars),
        "map" => swiss_tables(operand, vars),
        _ => None,
    }
}

/// A small map is one group. A larger one has a directory, in which a table has a run of entries.
fn swiss_tables(operand: &Operand, vars: &mut Vars) -> Option<View> {
    let [directory, entries, entry, table, group, next, end, slot, control, is_found] =
        std::array::from_fn(|_| vars.fresh());
    let header = operand.target()?;
    let start = header.member("dirPtr")?;
    let current_table = Operand::in_memory(start.ty.pointee()?.pointee()?, table.get());
    let groups = current_table.member("groups")?;
    let current = Operand::in_memory(groups.member("data")?.ty.pointee()?, group.get());
    let size = current.ty.size?;
    let in_slot = |name| {
        let array = current.member(name)?;
        let (ty, _) = array.array()?;
        Some(Operand::in_memory(ty.clone(), array.address()?.plus(slot.get().times(ty.size?))))
    };
    let (key, item) = match in_slot("slots") {
        Some(pair) => (pair.member("key")?, pair.member("elem")?),
        None => (in_slot("keys")?, in_slot("elems")?),
    };
    let spare_bits =
        header.member("globalDepth")?.word().minus(current_table.member("localDepth")?.word());
    let next_table = vec![
        break_if(entry.get().below(entries).equals(0)),
        table.set(directory.get().plus(entry.get().times(8)).load(8)),
        entry.set(entry.get().plus(Expr::Const(1).shift_left(spare_bits))),
        next.set(groups.member("data")?.word()),
        end.set(next.get().plus(groups.member("lengthMask")?.word().plus(1).times(size))),
    ];
    let next_group = vec![
        Stmt::when(next.get().equals(end), next_table),
        group.set(next),
        next.set(next.get().plus(size)),
        control.set(current.member("ctrl")?.word()),
    ];
    let seek = vec![
        slot.set(slot.get().plus(1).mask(BUCKET_SLOTS - 1)),
        Stmt::when(slot.get().equals(0), next_group),
        is_found.set(control.get().shift_right(slot.get().times(8)).mask(IS_VACANT).equals(0)),
        break_if(is_found.get()),
    ];
    let setup = vec![
        directory.set(start.word()),
        entries.set(header.member("dirLen")?.word()),
        entry.set(0),
        slot.set(BUCKET_SLOTS - 1),
        next.set(directory),
        end.set(
            directory.get().plus(entries.get().equals(0).and(directory.get()).and(size.into())),
        ),
    ];
    Some(View::Walk(Walk {
        count: operand.word().and(header.member("used")?.word()),
        setup: vec![Stmt::when(operand.word(), setup)],
        step: vec![
            is_found.set(0),
            repeat(MAX_EMPTY_SLOTS, vars, seek),
            break_if(is_found.get().equals(0)),
        ],
        key: Some(key),
        item,
    }))
}

/// While a map grows, its entries are in the old buckets until they are moved, so both are walked.
fn buckets(operand: &Operand, vars: &mut Vars) -> Option<View> {
    let table = BucketTable::of(&operand.target()?)?;
    let [bucket, next, end, slot, is_old, is_found] = std::array::from_fn(|_| vars.fresh());
    let current = Operand::in_memory(table.bucket.clone(), bucket.get());
    let element = |name| {
        let (ty, _) = current.member(name)?.array()?;
        Some(Operand::in_memory(
            ty.clone(),
            current.member(name)?.address()?.plus(slot.get().times(ty.size?)),
        ))
    };
    let size = table.bucket.size?;
    let begin = |(start, count): (Expr, Expr)| {
        vec![next.set(start), end.set(next.get().select(next.get().plus(count.times(size)), 0))]
    };
    let mut next_table = vec![break_if(is_old.get()), is_old.set(1)];
    next_table.extend(begin(table.old));
    let next_bucket = vec![
        Stmt::when(next.get().equals(end), next_table),
        break_if(next.get().equals(end)),
        bucket.set(next),
        next.set(next.get().plus(size)),
    ];
    let seek = vec![
        slot.set(slot.get().plus(1).mask(BUCKET_SLOTS - 1)),
        Stmt::when(
            slot.get().equals(0),
            vec![bucket.set(bucket.get().and(current.member("overflow")?.word()))],
        ),
        Stmt::when(bucket.get().equals(0), next_bucket),
        is_found.set(is_slot_full(element("tophash")?.word())),
        break_if(is_found.get()),
    ];
    let step = vec![
        is_found.set(0),
        repeat(MAX_EMPTY_SLOTS, vars, seek),
        break_if(is_found.get().equals(0)),
    ];
    let start =
        [begin(table.current), vec![bucket.set(0), slot.set(BUCKET_SLOTS - 1), is_old.set(0)]]
            .concat();
    let setup = vec![Stmt::when(operand.word(), start)];
    Some(View::Walk(Walk {
        count: operand.word().and(table.count),
        setup,
        step,
        key: Some(element("keys")?),
        item: element("values")?,
    }))
}

/// The hash table behind a map.
struct BucketTable {
    count: Expr,
    bucket: Type,
    /// The address and number of the buckets, and of those that are still being emptied.
    current: (Expr, Expr),
    old: (Expr, Expr),
}

impl BucketTable {
    fn of(header: &Operand) -> Option<BucketTable> {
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
fn is_slot_full(hash_byte: Expr) -> Expr {
    Expr::Const(4).below(hash_byte)
}
