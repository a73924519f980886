//! A program written against version 0.1.0 still compiles, and its names mean what they did.

#![allow(deprecated)]

use std::any::TypeId;
use std::sync::Arc;

use nsdb_ebpf::plan::{Body, Handler, Plan, Role};
use nsdb_ebpf::{Armed, Kernel, LoadedPlan, ProbeMaps, Result, Tally};

// These need a kernel to run, so only their signatures are held.
type Load = fn(&Arc<Kernel>, &Arc<Tally>, &Plan, u32, u32) -> Result<Armed>;
const _: Load = Armed::new;
const _: fn(&Tally, u32, u64) -> Result<()> = Tally::open_gate;

#[test]
fn old_type_names_are_the_new_types() {
    assert_eq!(TypeId::of::<Body>(), TypeId::of::<Handler>());
    assert_eq!(TypeId::of::<Armed>(), TypeId::of::<LoadedPlan>());
    assert_eq!(TypeId::of::<Tally>(), TypeId::of::<ProbeMaps>());
}

#[test]
fn a_match_on_the_old_roles_is_still_exhaustive() {
    let old_name = |role: &Role| match *role {
        Role::Handover => "Handover",
        Role::Takeover => "Takeover",
        Role::Remember => "Remember",
        Role::Recall => "Recall",
        Role::Hit
        | Role::Enter { .. }
        | Role::Return
        | Role::Change(_)
        | Role::PublishBias { .. } => "unchanged",
    };
    for (role, name) in [
        (Role::TailCallOut, "Handover"),
        (Role::TailCallIn, "Takeover"),
        (Role::SaveEntryRegisters, "Remember"),
        (Role::HitWithEntryRegisters, "Recall"),
        (Role::Return, "unchanged"),
    ] {
        assert_eq!(old_name(&role), name);
    }
}

#[test]
fn a_body_is_built_and_walked_by_its_old_names() {
    let exit = Body { role: Role::Handover, ..Body::default() };
    let entry = Body {
        restored: Vec::new(),
        guard: None,
        role: Role::Enter { saved: Vec::new(), then: Some(Box::new(exit.clone())) },
        call: None,
        skips_handovers: true,
        condition: None,
        statements: Vec::new(),
        keys: Vec::new(),
        measure: None,
    };
    assert_eq!(entry.with_follower().collect::<Vec<&Body>>(), [&entry, &exit]);
}
