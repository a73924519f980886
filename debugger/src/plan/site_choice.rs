//! Choosing the exact instruction for a probe, and naming it to the kernel.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use nsdb_dwarf::FileAddress;
use nsdb_dwarf::arch::ShadowStack;
use nsdb_dwarf::arch::{Placement, Register};
use nsdb_ebpf::arch::{Word, register_word};
use nsdb_ebpf::plan::Hook;

use super::layout::AttachTarget;
use crate::arch;
use crate::target::Module;

const EMULATED_NS: u32 = 1_000;
const URETPROBE_NS: u32 = 1_800;
const KERNEL_HOOK_NS: u32 = 100;

/// The words that a site has to have, and those that it should.
#[derive(Default)]
pub(super) struct WordNeeds {
    pub required: BTreeSet<u8>,
    pub wants_all: bool,
}

pub(super) struct ChosenSite {
    pub hook: Hook,
    /// The address that the site stands for, and where it is.
    pub addresses: Option<(FileAddress, FileAddress)>,
    pub is_emulated: bool,
    pub cost_ns: u32,
    pub restored: Vec<(Word, Word, i64)>,
    pub lost: Vec<Word>,
}

fn uprobe(
    module: &Module,
    address: FileAddress,
    semaphore: Option<FileAddress>,
    at_return: bool,
) -> Result<Hook> {
    let file = module.file.clone().context("the vDSO cannot be probed")?;
    let offset = |address| {
        module
            .binary()
            .elf()
            .offset_of(address)
            .map(|offset| offset.0)
            .with_context(|| format!("{address} is not in the file"))
    };
    Ok(Hook::Uprobe {
        file,
        offset: offset(address)?,
        semaphore: semaphore.map(offset).transpose()?,
        at_return,
    })
}

fn placed(hook: Hook, requested: FileAddress, placement: &Placement) -> ChosenSite {
    let (mut restored, mut lost) = (Vec::new(), Vec::new());
    for (register, word) in
        Register::readable().filter_map(|register| Some((register, register_word(register.0)?)))
    {
        match placement
            .recovery
            .source_of(register)
            .and_then(|(holder, added)| Some((register_word(holder.0)?, added)))
        {
            Some((holder, 0)) if holder == word => {}
            Some((holder, added)) => restored.push((word, holder, added)),
            None => lost.push(word),
        }
    }
    let cost_ns = if placement.emulated { EMULATED_NS } else { arch::single_step_ns() };
    ChosenSite {
        hook,
        addresses: Some((requested, placement.address)),
        is_emulated: placement.emulated,
        cost_ns,
        restored,
        lost,
    }
}

/// The one placement at `address` itself.
fn exactly_at(
    module: &Module,
    address: FileAddress,
    shadow_stack: ShadowStack,
) -> Result<Placement> {
    let placements = module.binary().placements_with(address, false, shadow_stack)?;
    placements
        .into_iter()
        .find(|placement| placement.address == address)
        .with_context(|| format!("the instruction at {address} cannot be probed safely"))
}

impl AttachTarget {
    pub(super) fn address(&self) -> Option<FileAddress> {
        if let AttachTarget::Code { address, .. } = self { Some(*address) } else { None }
    }

    /// `is_free` says whether the probe may be moved to an address.
    pub(super) fn choose_site(
        &self,
        needs: &WordNeeds,
        (for_speed, shadow_stack): (bool, ShadowStack),
        is_free: &dyn Fn(FileAddress) -> bool,
    ) -> Result<ChosenSite> {
        match self {
            AttachTarget::Hook(hook) => {
                let cost_ns = if matches!(hook, Hook::Watchpoint { .. }) {
                    arch::single_step_ns()
                } else {
                    KERNEL_HOOK_NS
                };
                Ok(ChosenSite {
                    hook: hook.clone(),
                    addresses: None,
                    is_emulated: true,
                    cost_ns,
                    restored: Vec::new(),
                    lost: Vec::new(),
                })
            }
            AttachTarget::Uretprobe { module, entry } => {
                let chosen = placed(
                    uprobe(module, *entry, None, true)?,
                    *entry,
                    &exactly_at(module, *entry, shadow_stack)?,
                );
                Ok(ChosenSite { cost_ns: chosen.cost_ns - EMULATED_NS + URETPROBE_NS, ..chosen })
            }
            AttachTarget::Usdt { module, probe } => {
                // A note that does not point at its `nop`, or at a writable counter, is not to be trusted.
                let elf = module.binary().elf();
                if !elf.bytes_at(probe.address).is_some_and(|code| code.starts_with(arch::USDT_NOP))
                {
                    bail!("the USDT note points at {}, where there is no `nop`", probe.address);
                } else if probe
                    .semaphore
                    .is_some_and(|at| elf.constant_bytes_at(at).is_some() || at.0 % 2 != 0)
                {
                    bail!("the USDT note's semaphore is not a writable counter");
                }
                let placement = match exactly_at(module, probe.address, shadow_stack) {
                    Err(error)
                        if matches!(
                            error.downcast_ref(),
                            Some(nsdb_dwarf::Error::NoFunction(_))
                        ) =>
                    {
                        Placement {
                            address: probe.address,
                            emulated: true,
                            recovery: Default::default(),
                        }
                    }
                    checked => checked?,
                };
                Ok(placed(
                    uprobe(module, probe.address, probe.semaphore, false)?,
                    probe.address,
                    &placement,
                ))
            }
            AttachTarget::Code { module, address, may_move } => {
                let mut placements = module.binary().placements_with(
                    *address,
                    for_speed && *may_move,
                    shadow_stack,
                )?;
                placements.retain(|placement| {
                    placement.address == *address || is_free(placement.address)
                });
                let keeps = |placement: &&Placement, wanted: &dyn Fn(Register) -> bool| {
                    Register::readable().all(|register| {
                        !wanted(register) || placement.recovery.source_of(register).is_some()
                    })
                };
                let is_required = |register: Register| {
                    register_word(register.0).is_some_and(|word| needs.required.contains(&word.0))
                };
                let is_wanted = |register| {
                    is_required(register) || (needs.wants_all && register != Register::FLAGS)
                };
                let best = placements
                    .iter()
                    .find(|p| keeps(p, &is_wanted))
                    .or_else(|| placements.iter().find(|p| keeps(p, &is_required)));
                let best = best.with_context(|| format!("the instruction at {address} cannot be probed safely, and no site nearby still has these values"))?;
                Ok(placed(uprobe(module, best.address, None, false)?, *address, best))
            }
        }
    }
}
