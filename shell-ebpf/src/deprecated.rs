//! The names that version 0.1.0 exported, so that programs written against it still compile.

#![allow(non_upper_case_globals)]

use crate::ir::{Handler, Role};
use crate::{LoadedPlan, ProbeMaps, Result};

#[deprecated(note = "renamed to `Handler`")]
pub type Body = Handler;

#[deprecated(note = "renamed to `LoadedPlan`")]
pub type Armed = LoadedPlan;

#[deprecated(note = "renamed to `ProbeMaps`")]
pub type Tally = ProbeMaps;

impl Role {
    #[deprecated(note = "renamed to `Role::TailCallOut`")]
    pub const Handover: Role = Role::TailCallOut;

    #[deprecated(note = "renamed to `Role::TailCallIn`")]
    pub const Takeover: Role = Role::TailCallIn;

    #[deprecated(note = "renamed to `Role::SaveEntryRegisters`")]
    pub const Remember: Role = Role::SaveEntryRegisters;

    #[deprecated(note = "renamed to `Role::HitWithEntryRegisters`")]
    pub const Recall: Role = Role::HitWithEntryRegisters;
}

impl Handler {
    #[deprecated(note = "renamed to `with_chained`")]
    pub fn with_follower(&self) -> impl Iterator<Item = &Handler> {
        self.with_chained()
    }
}

impl ProbeMaps {
    #[deprecated(note = "renamed to `enable_generation`")]
    pub fn open_gate(&self, generation: u32, watched: u64) -> Result<()> {
        self.enable_generation(generation, watched)
    }
}
