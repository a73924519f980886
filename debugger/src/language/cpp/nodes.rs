//! libstdc++ and libc++: the containers that are made of linked nodes.

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Stmt, Var, Vars};

use super::standard_name;
use crate::language::view::{View, Walk, break_if, offset_of, repeat, word_at};
use crate::operand::Operand;

/// A red-black tree of four billion nodes is no taller.
const MAX_HEIGHT: u32 = 64;

/// The links of a container, and what a node holds where.
struct Nodes {
    count: Expr,
    first: Expr,
    order: Order,
    value: (Type, u64),
}

enum Order {
    Next(u64),
    Tree { left: u64, right: u64, parent: u64 },
}

pub(super) fn view(name: &str, operand: &Operand, vars: &mut Vars) -> Option<View> {
    let nodes = match name {
        "list" => list(operand),
        "map" | "multimap" | "set" | "multiset" => tree(operand),
        "unordered_map" | "unordered_multimap" | "unordered_set" | "unordered_multiset" => {
            hash_table(operand)
        }
        _ => None,
    }?;
    let (node, has_begun) = (vars.fresh(), vars.fresh());
    let advance = match nodes.order {
        Order::Next(next) => vec![node.set(word_at(node, next))],
        Order::Tree { left, right, parent } => successor(node, [left, right, parent], vars),
    };
    let step = vec![
        Stmt::If(has_begun.get(), advance, vec![has_begun.set(1)]),
        break_if(node.get().equals(0)),
    ];
    let value = Operand::in_memory(nodes.value.0, node.get().plus(nodes.value.1));
    let (key, item) = if name.ends_with("map") {
        (Some(value.find(&["first"])?), value.find(&["second"])?)
    } else {
        (None, value)
    };
    Some(View::Walk(Walk {
        count: nodes.count,
        setup: vec![node.set(nodes.first), has_begun.set(0)],
        step,
        key,
        item,
    }))
}

fn successor(node: Var, [left, right, parent]: [u64; 3], vars: &mut Vars) -> Vec<Stmt> {
    let other = vars.fresh();
    let descend =
        vec![node.set(other), other.set(word_at(node, left)), break_if(other.get().equals(0))];
    let climb = vec![
        other.set(node),
        node.set(word_at(node, parent)),
        break_if(word_at(node, left).equals(other)),
    ];
    vec![
        other.set(word_at(node, right)),
        Stmt::If(
            other.get(),
            vec![repeat(MAX_HEIGHT, vars, descend)],
            vec![repeat(MAX_HEIGHT, vars, climb)],
        ),
    ]
}

/// libstdc++ puts the value right after the links.
fn after_links(links: &Type, value: Type) -> Option<(Type, u64)> {
    let offset = links.size?.min(1 << 16).next_multiple_of(value.alignment());
    Some((value, offset))
}

/// libc++'s node type, which only the allocator's template argument mentions.
fn node_type(ty: &Type, name: &str, depth: u32) -> Option<Type> {
    let composite = ty.composite().filter(|_| depth < 6)?;
    let mut arguments = composite.arguments.iter().map(|(_, argument)| argument.get());
    let own =
        arguments.find(|argument| standard_name(argument) == Some(name) && argument.size.is_some());
    own.or_else(|| {
        composite.members.iter().find_map(|member| node_type(&member.ty, name, depth + 1))
    })
}

fn node_value(node: &Type) -> Option<(Type, u64)> {
    let value = Operand::in_memory(node.clone(), 0.into()).member("__value_")?;
    Some((value.ty.clone(), value.address()?.constant()?))
}

/// A size that libc++ keeps alone or, before release 20, paired with an empty object.
pub(super) fn paired(operand: &Operand, names: &[&str]) -> Option<Operand> {
    let found = operand.find(names)?;
    found.find(&["__value_"]).or(Some(found))
}

fn list(operand: &Operand) -> Option<Nodes> {
    if let Some(first) = operand.find(&["_M_next"]) {
        let links = first.ty.pointee()?;
        let value = after_links(&links, operand.ty.composite()?.argument("_Tp")?)?;
        return Some(Nodes {
            count: operand.find(&["_M_size"])?.word(),
            first: first.word(),
            order: Order::Next(offset_of(&links, &["_M_next"])?),
            value,
        });
    }
    let node = node_type(&operand.ty, "__list_node", 0)?;
    let count = paired(operand, &["__size_alloc_", "__size_"])?.word();
    Some(Nodes {
        count,
        first: operand.find(&["__next_"])?.word(),
        order: Order::Next(offset_of(&node, &["__next_"])?),
        value: node_value(&node)?,
    })
}

fn tree(operand: &Operand) -> Option<Nodes> {
    let order = |links: &Type, [left, right, parent]: [&str; 3]| {
        Some(Order::Tree {
            left: offset_of(links, &[left])?,
            right: offset_of(links, &[right])?,
            parent: offset_of(links, &[parent])?,
        })
    };
    if let Some(header) = operand.find(&["_M_header"]) {
        return Some(Nodes {
            count: operand.find(&["_M_node_count"])?.word(),
            first: header.member("_M_left")?.word(),
            order: order(&header.ty, ["_M_left", "_M_right", "_M_parent"])?,
            value: after_links(
                &header.ty,
                operand.member("_M_t")?.ty.composite()?.argument("_Val")?,
            )?,
        });
    }
    let node = node_type(&operand.ty, "__tree_node", 0)?;
    Some(Nodes {
        count: paired(operand, &["__pair3_", "__size_"])?.word(),
        first: operand.find(&["__begin_node_"])?.word(),
        order: order(&node, ["__left_", "__right_", "__parent_"])?,
        value: node_value(&node)?,
    })
}

fn hash_table(operand: &Operand) -> Option<Nodes> {
    if let Some(before) = operand.find(&["_M_before_begin"]) {
        return Some(Nodes {
            count: operand.find(&["_M_element_count"])?.word(),
            first: before.member("_M_nxt")?.word(),
            order: Order::Next(offset_of(&before.ty, &["_M_nxt"])?),
            value: after_links(
                &before.ty,
                operand.member("_M_h")?.ty.composite()?.argument("_Value")?,
            )?,
        });
    }
    let node = node_type(&operand.ty, "__hash_node", 0)?;
    Some(Nodes {
        count: paired(operand, &["__p2_", "__size_"])?.word(),
        first: operand.find(&["__next_"])?.word(),
        order: Order::Next(offset_of(&node, &["__next_"])?),
        value: node_value(&node)?,
    })
}
