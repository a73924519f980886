//! No cycle among sibling modules, at any level. A module may use its ancestors and descendants.
//!
//! A method call names no module, so it is no edge.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::mentions::Mentions;
use crate::modules::Module;
use crate::names::Names;
use crate::workspace::{Member, made_up, made_up_library};

/// For each module, the siblings that it uses, each with the first place where it does.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

/// Describes the shortest cycle through each module that is on one.
pub fn check(member: &Member) -> Vec<String> {
    let mut faults = Vec::new();
    for target in &member.targets {
        let graph = graph(&target.modules);
        let cycles: BTreeSet<_> =
            graph.keys().filter_map(|start| shortest_cycle(&graph, start)).collect();
        for mut cycle in cycles {
            cycle.push(cycle[0]);
            let mut lines = vec![format!("{}: {}", member.name, cycle.join(" -> "))];
            lines.extend(cycle.windows(2).map(|edge| format!("    {}", graph[edge[0]][edge[1]])));
            faults.push(lines.join("\n"));
        }
    }
    faults
}

fn graph(modules: &[Module]) -> Graph {
    let mentions: Vec<_> = modules.iter().map(|module| Mentions::of(&module.items)).collect();
    let names = Names::new(modules.iter().zip(&mentions));
    let mut graph = Graph::new();
    for (module, own) in modules.iter().zip(&mentions) {
        for used in &own.uses {
            for reached in names.reached(&module.path, used) {
                let Some(fork) = module.path.iter().zip(reached).position(|(a, b)| a != b) else {
                    continue;
                };
                let [from, to] = [&module.path[..], reached].map(|path| path[..=fork].join("::"));
                graph.entry(from).or_default().entry(to).or_insert_with(|| {
                    format!("{} names {}", module.place(used.span), used.path.join("::"))
                });
            }
        }
    }
    graph
}

/// The cycle starts at its least name, so that it is the same from whichever module it is found.
fn shortest_cycle<'g>(graph: &'g Graph, start: &'g str) -> Option<Vec<&'g str>> {
    let (mut seen, mut routes) = (BTreeSet::new(), VecDeque::from([vec![start]]));
    while let Some(mut route) = routes.pop_front() {
        for next in graph.get(*route.last()?).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                let least = (0..route.len()).min_by_key(|index| route[*index])?;
                route.rotate_left(least);
                return Some(route);
            } else if seen.insert(next) {
                routes.push_back([&route[..], &[next]].concat());
            }
        }
    }
    None
}

fn cycles_in(source: &str) -> Vec<String> {
    let faults = check(&made_up_library(source));
    faults.iter().map(|fault| fault.lines().next().unwrap().replace("toy: ", "")).collect()
}

/// A crate in which `b` uses `a`, so that any use of `b` by `a` closes a cycle.
fn pair(root: &str, a: &str) -> String {
    format!(
        "{root} mod a {{ pub struct A; {a} }}
         mod b {{
             use crate::a::A;
             pub struct B;
             pub fn f() {{}}
             pub mod deep {{ pub const D: u8 = 0; }}
             macro_rules! shout {{ () => {{}} }}
             generate!(Generated);
         }}"
    )
}

#[test]
fn every_way_to_name_a_sibling_is_an_edge() {
    for (root, a) in [
        ("", "use crate::b::B;"),
        ("", "use super::b;"),
        ("", "use self::super::b::B as Other;"),
        ("", "use crate::{b::{self, deep::{D}}};"),
        ("", "use crate::b::*;"),
        ("", "fn g() { use crate::b::f; }"),
        ("", "fn g() { crate::b::f() }"),
        ("", "fn g(_: Vec<super::b::B>) {}"),
        ("", "impl From<u8> for crate::b::B {}"),
        ("", "fn g() { assert!(matches!(1, crate::b::deep::D)) }"),
        ("", "macro_rules! m { () => { $crate::b::f() } }"),
        ("", "m! { use crate::{b::B}; }"),
        ("", "fn g() { shout!() }"),
        ("", "mod inner { use super::super::b::B; }"),
        ("", "use crate::*; fn g() { b::f() }"),
        ("", "#[cfg(not(test))] use crate::b::B;"),
        ("", "#[cfg(any(test, unix))] use crate::b::B;"),
        ("pub use b::B;", "use crate::B;"),
        ("pub use b::Generated;", "use crate::Generated;"),
        ("use b::B as Other;", "fn g() { super::Other::new(); }"),
        ("use b::deep as far;", "const C: u8 = crate::far::D;"),
        ("pub use b::*;", "use crate::f;"),
        ("pub use a::*; pub use b::*;", "use crate::B;"),
        ("use b::B;", "use super::*; fn g(_: B) {}"),
        ("use b::f;", "use super::*; fn g() { let f = f(); }"),
        ("use b::f;", "use super::*; fn g() { dbg!(f()); }"),
    ] {
        assert_eq!(cycles_in(&pair(root, a)), ["a -> b -> a"], "{root} {a}");
    }
}

#[test]
fn tests_ancestors_and_lookalikes_are_no_edge() {
    for (root, a) in [
        ("", ""),
        ("", "#[cfg(test)] mod tests { use crate::b::B; }"),
        ("", "#[cfg(all(unix, test))] use crate::b::B;"),
        ("", "#[test] fn g() { crate::b::f() }"),
        ("", "impl A { #[cfg(test)] fn g() { crate::b::f() } }"),
        ("", "fn g() { #[cfg(test)] crate::b::f(); }"),
        ("", "struct S { #[cfg(test)] b: crate::b::B }"),
        ("", "/// See [`crate::b::B`].\nconst S: &str = \"crate::b::B\";"),
        ("", "use other::b::B;"),
        ("", "mod b { pub struct B; } use b::B;"),
        ("struct Shared(b::B);", "use crate::Shared;"),
        ("use b::B;", "use super::*; struct B; fn g(_: B) {}"),
        ("use b::B;", "use super::*; use other::B; fn g(_: B) {}"),
        ("use b::f;", "use super::*; fn g(f: u8, b: A) { dbg!(f, b.f); }"),
    ] {
        assert_eq!(cycles_in(&pair(root, a)), [""; 0], "{root} {a}");
    }
}

#[test]
fn the_rule_holds_at_every_level_and_length() {
    for (source, expected) in [
        (
            "mod p { mod a { use super::b; } mod b { use crate::p::a; } }",
            &["p::a -> p::b -> p::a"][..],
        ),
        (
            "mod p { pub use b::B; mod a { use super::B; } mod b { use super::a; pub struct B; } }",
            &["p::a -> p::b -> p::a"],
        ),
        (
            "mod a { mod x { use crate::b::y; } pub mod z {} } mod b { pub mod y {} mod w { use crate::a::z; } }",
            &["a -> b -> a"],
        ),
        (
            "mod a { use crate::b; } mod b { use crate::c; } mod c { use crate::a; }",
            &["a -> b -> c -> a"],
        ),
        ("mod a { use crate::{b, c}; } mod b { use crate::c; } mod c {}", &[]),
        ("mod p { use c::C; struct P; mod c { use super::P; pub struct C; } }", &[]),
    ] {
        assert_eq!(cycles_in(source), expected, "{source}");
    }
}

#[test]
fn a_fault_gives_the_file_and_path_of_each_edge() {
    let member = made_up(
        "",
        &[
            ("src/lib.rs", "mod a; mod b; #[cfg(test)] mod absent; pub use b::B;"),
            ("src/a.rs", "mod inner; pub struct A;"),
            ("src/a/inner.rs", "\nuse crate::B;"),
            ("src/b/mod.rs", "#[path = \"other.rs\"] mod moved; pub struct B;"),
            ("src/b/other.rs", "fn f(_: crate::a::A) {}"),
        ],
    );
    let expected = [
        "toy: a -> b -> a",
        "    toy/src/a/inner.rs:2 names crate::B",
        "    toy/src/b/other.rs:1 names crate::a::A",
    ];
    assert_eq!(check(&member), [expected.join("\n")]);
}
