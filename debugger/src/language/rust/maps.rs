//! Rust's `HashMap` and `BTreeMap`, and their sets.

use nsdb_ebpf::plan::{Expr, Stmt, Vars};

use crate::language::view::{View, Walk, break_if, offset_of, repeat, word_at};
use crate::operand::Operand;

/// Groups of eight empty buckets that are passed over to reach the next item.
const MAX_EMPTY_GROUPS: u32 = 512;
const MAX_HEIGHT: u32 = 16;
/// In a bucket's control byte, the top bit is clear if it holds an item.
const TOP_BITS: u64 = 0x8080_8080_8080_8080;

fn split(is_map: bool, key: Operand, value: Operand) -> (Option<Operand>, Operand) {
    if is_map { (Some(key), value) } else { (None, key) }
}

/// The control bytes run upward from `ctrl`, and their buckets downward.
pub(super) fn hash_table(operand: &Operand, is_map: bool, vars: &mut Vars) -> Option<View> {
    let table = operand.find(&["table"])?;
    let pair = table.ty.composite()?.argument("T")?;
    let [control, last, group, full, bucket, is_found] = std::array::from_fn(|_| vars.fresh());
    let load_group = full.set(
        control.get().plus(group).load(8).mask(TOP_BITS).binary(nsdb_ebpf::plan::Op::Xor, TOP_BITS),
    );
    let setup = vec![
        control.set(table.find(&["ctrl"])?.find_pointer()?.word()),
        last.set(table.find(&["bucket_mask"])?.word()),
        group.set(0),
        load_group.clone(),
    ];
    let seek = vec![
        break_if(full.get()),
        group.set(group.get().plus(8)),
        break_if(last.get().below(group)),
        load_group,
    ];
    let lowest = full.get().mask(full.get().negated());
    let step = vec![
        repeat(MAX_EMPTY_GROUPS, vars, seek),
        is_found.set(lowest),
        bucket.set(group.get().plus(is_found.get().bit_length(vars).shift_right(3)).minus(1)),
        break_if(is_found.get().equals(0).or(last.get().below(bucket))),
        full.set(full.get().minus(is_found)),
    ];
    let entry = Operand::in_memory(
        pair.clone(),
        control.get().minus(bucket.get().plus(1).times(pair.size?)),
    );
    let (key, item) = split(is_map, entry.member("0")?, entry.member("1")?);
    Some(View::Walk(Walk { count: table.find(&["items"])?.word(), setup, step, key, item }))
}

pub(super) fn b_tree(operand: &Operand, is_map: bool, vars: &mut Vars) -> Option<View> {
    let map = operand.member("map").unwrap_or_else(|| operand.clone());
    let root = map.member("root")?;
    let (_, some) = root
        .ty
        .composite()?
        .variants
        .as_ref()?
        .cases
        .iter()
        .find(|(_, case)| case.name.as_deref() == Some("Some"))?;
    let root = root.part(some);
    let root_node = root.find(&["node"])?.find_pointer()?;
    let leaf = root_node.ty.pointee()?;
    let [node, height, edge, slot] = std::array::from_fn(|_| vars.fresh());
    let field = |name| Operand::in_memory(leaf.clone(), node.get()).member(name);
    // An inner node is a leaf followed by its edges.
    let (edges, parent) = (leaf.size?, offset_of(&leaf, &["parent"])?);

    // The position is an edge of a node. The next item is to the right of the leftmost leaf edge
    // under it, after climbing out of every node that is used up.
    let descend = vec![
        break_if(height.get().equals(0)),
        node.set(node.get().plus(edges).plus(edge.get().times(8)).load(8)),
        height.set(height.get().minus(1)),
        edge.set(0),
    ];
    let climb = vec![
        break_if(edge.get().below(field("len")?.word())),
        edge.set(field("parent_idx")?.word()),
        node.set(word_at(node, parent)),
        height.set(height.get().plus(1)),
    ];
    let step: Vec<Stmt> = vec![
        repeat(MAX_HEIGHT, vars, descend),
        repeat(MAX_HEIGHT, vars, climb),
        slot.set(edge),
        edge.set(edge.get().plus(1)),
    ];
    let element = |array, argument| {
        let ty = map.ty.composite()?.argument(argument)?;
        let offset: Expr = slot.get().times(ty.size?);
        Some(Operand::in_memory(ty, field(array)?.address()?.plus(offset)))
    };
    let (key, item) = split(is_map, element("keys", "K")?, element("vals", "V")?);
    let setup =
        vec![node.set(root_node.word()), height.set(root.find(&["height"])?.word()), edge.set(0)];
    Some(View::Walk(Walk { count: map.member("length")?.word(), setup, step, key, item }))
}
