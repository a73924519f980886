//! The verifier accepts every plan, and none makes it warn. A warning panics the guest, whose log
//! then names the plan as the running thread.

use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::mem::discriminant;
use std::sync::Arc;
use std::time::Instant;

use aya_obj::btf::{Btf, BtfKind};
use nsdb_ebpf::arch::Word;
use nsdb_ebpf::plan::*;
use nsdb_ebpf::{Error, Kernel, LoadedPlan, MappingLayout, TaskLayout};

use crate::random_plan::{Targets, random_plan};

const DEFAULT_PLANS: u64 = 2000;

fn kernel() -> Arc<Kernel> {
    crate::require_guest();
    assert_eq!(std::fs::read_to_string("/proc/sys/kernel/panic_on_warn").unwrap(), "1\n");
    // No program runs, and to the verifier these are only numbers.
    let layout = || {
        Some(TaskLayout {
            thread_pointer: 8,
            memory: 16,
            group_leader: 24,
            thread_pid: 32,
            start_stack: 40,
            pid_level: 4,
            pid_numbers: 96,
            namespace_inode: 48,
            own_namespace: 1,
        })
    };
    let mappings = || {
        Some(MappingLayout {
            end: 8,
            flags: 16,
            file: 24,
            userfaultfd: Some(32),
            inode: 8,
            super_block: 16,
            magic: 24,
        })
    };
    Arc::new(Kernel::open(4096, false, layout, || {}).unwrap().with_page_faults(mappings))
}

fn own_file() -> Arc<File> {
    Arc::new(File::open("/proc/self/exe").unwrap())
}

fn verify(kernel: &Arc<Kernel>, name: &str, plan: &Plan) -> Result<(), Error> {
    std::fs::write("/proc/thread-self/comm", name).unwrap();
    LoadedPlan::verify(kernel, plan)
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

fn plan_of(statements: Vec<Stmt>) -> Plan {
    let hook = Hook::Uprobe { file: own_file(), offset: 0, semaphore: None, at_return: false };
    Plan {
        sites: vec![Site { hook, file_address: 0, body: 0, group: 0, label: 0, cost_ns: 0 }],
        bodies: vec![Handler { statements, ..Handler::default() }],
        sink: Sink::Events { nesting: false },
        once: false,
        capture_limit: 4096,
        unwind_table: None,
    }
}

fn repeat(times: impl Into<Expr>, limit: u32, statement: Stmt) -> Stmt {
    Stmt::Loop { times: times.into(), limit, index: Var(0), body: vec![statement] }
}

fn register() -> Expr {
    Expr::Word(Word(0))
}

fn capture() -> Stmt {
    Stmt::Capture { address: register(), length: 8.into(), limit: 8 }
}

#[test]
fn loops_that_can_never_run_are_accepted() {
    let kernel = kernel();
    let live = || repeat(register(), 4, capture());
    for (name, statements) in [
        ("zero count", vec![repeat(0, 4, capture())]),
        ("zero limit", vec![repeat(register(), 0, capture())]),
        ("zero by range", vec![repeat(register().mask(7).shift_right(3), 4, capture())]),
        ("false condition", vec![Stmt::when(0.into(), vec![live()])]),
        ("false by range", vec![Stmt::when(register().mask(7).equals(8), vec![live()])]),
        ("after a failure", vec![Var(1).set(Expr::fail("no value")), live()]),
        ("in a dead loop", vec![repeat(0, 4, live()), live()]),
        ("in a live loop", vec![repeat(register(), 4, repeat(0, 4, capture()))]),
    ] {
        verify(&kernel, name, &plan_of(statements))
            .unwrap_or_else(|error| panic!("{name}: {error}"));
    }
}

#[test]
fn conditions_that_contradict_known_bits_are_accepted() {
    let kernel = kernel();
    let rejected: Vec<String> = [
        ("masked out", register().mask(0xf0).equals(5)),
        ("always set", register().merge(1).equals(4)),
        ("never odd", register().times(2).differs(1)),
        ("two ranges", register().mask(0x10).merge(1).equals(register().mask(6))),
        ("extended", register().extend(8, true).merge(1).below(register().mask(1 << 32))),
    ]
    .into_iter()
    .filter_map(|(name, condition)| {
        let plan = plan_of(vec![Stmt::when(condition, vec![capture()])]);
        Some(format!("{name}: {}", verify(&kernel, name, &plan).err()?))
    })
    .collect();
    assert!(rejected.is_empty(), "{}", rejected.join("\n"));
}

#[test]
fn loops_nest_as_deep_as_the_kernel_allows_and_are_then_refused() {
    let kernel = kernel();
    let nested =
        |depth| plan_of(vec![(0..depth).fold(capture(), |inner, _| repeat(register(), 2, inner))]);
    verify(&kernel, "seven deep", &nested(7)).unwrap();
    let outcome = verify(&kernel, "eight deep", &nested(8));
    assert!(matches!(outcome, Err(Error::TooLarge(_))), "{outcome:?}");
}

fn targets() -> Targets {
    let types = Btf::from_sys_fs().unwrap();
    Targets {
        file: own_file(),
        function: types.id_by_type_name_kind("vfs_read", BtfKind::Func).unwrap(),
    }
}

/// `NSDB_PLANS` says how many, and `NSDB_SEED` the seed of the first.
#[test]
fn random_plans_are_accepted() {
    let started = Instant::now();
    let (kernel, targets) = (kernel(), targets());
    let (first, count) = (setting("NSDB_SEED", 0), setting("NSDB_PLANS", DEFAULT_PLANS));
    let rejected: Vec<String> = (0..count)
        .map(|number| first.wrapping_add(number))
        .filter_map(|seed| {
            let error =
                verify(&kernel, &format!("seed {seed}"), &random_plan(seed, &targets)).err()?;
            Some(format!("NSDB_SEED={seed} NSDB_PLANS=1: {error}"))
        })
        .collect();
    // Written directly, since the harness hides what a passing test prints.
    write!(std::io::stdout(), "{count} plans in {:.0?} ", started.elapsed()).unwrap();
    assert!(rejected.is_empty(), "{} were rejected:\n{}", rejected.len(), rejected.join("\n"));
}

#[test]
fn random_plans_cover_the_language() {
    let targets = Targets { file: own_file(), function: 0 };
    let (mut statements, mut exprs, mut ops) = (HashSet::new(), HashSet::new(), HashSet::new());
    let (mut builtins, mut roles, mut keys) = (HashSet::new(), HashSet::new(), HashSet::new());
    let mut hooks = HashSet::new();
    for plan in (0..300).map(|seed| random_plan(seed, &targets)) {
        hooks.insert(discriminant(&plan.sites[0].hook));
        for handler in &plan.bodies {
            roles.insert(discriminant(&handler.role));
            keys.extend(handler.keys.iter().map(discriminant));
            handler.visit(&mut |node| match node {
                Node::Stmt(statement) => statements.extend([discriminant(statement)]),
                Node::Expr(expr) => {
                    exprs.insert(discriminant(expr));
                    match expr {
                        Expr::Binary(op, ..) => ops.extend([*op]),
                        Expr::Builtin(builtin) => builtins.extend([*builtin]),
                        _ => {}
                    }
                }
            });
        }
    }
    // The sixteenth kind of expression, `Intrinsic`, is what the compiler makes of a stack key.
    for (what, found, kinds) in [
        ("statements", statements.len(), 8),
        ("expressions", exprs.len(), 15),
        ("operators, signed and unsigned", ops.len(), 19),
        ("builtins", builtins.len(), 16),
        ("roles", roles.len(), 9),
        ("keys", keys.len(), 5),
        ("hooks", hooks.len(), 6),
    ] {
        assert_eq!(found, kinds, "{what}");
    }
}
