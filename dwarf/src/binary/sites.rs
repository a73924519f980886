//! Where a probe may go, given what the rest of the binary says about the code there.

use super::Binary;
use crate::arch::{self, Code, Placement, Refusal, Register, ShadowStack, SiteQuery};
use crate::types::Language;
use crate::{Error, FileAddress, LocationExpr, Result};

impl Binary {
    /// The safe places for a probe that stands for `address`, best first.
    pub fn placements(
        &'static self,
        address: FileAddress,
        for_speed: bool,
    ) -> Result<Vec<Placement>> {
        self.placements_with(address, for_speed, ShadowStack::Possible)
    }

    /// As `placements`, where more is known of the threads' shadow stacks.
    pub fn placements_with(
        &'static self,
        address: FileAddress,
        for_speed: bool,
        shadow_stack: ShadowStack,
    ) -> Result<Vec<Placement>> {
        let code = self.code_at(address)?;
        let uses_frame_pointer = |cfa: LocationExpr| {
            cfa.any(&mut |expr| *expr == LocationExpr::Register(Register::FRAME_POINTER))
        };
        // A compiler enters a function only at its start, but assembly jumps into its neighbours.
        let is_compiled =
            self.subprogram_at(address).is_some_and(|die| die.unit.language != Language::Assembly)
                || self.go_record_at(address).is_some_and(|record| !record.is_assembly());
        // A cold part that is found alone hides the jump tables of its function.
        let is_open = (!is_compiled && self.is_cold_part(FileAddress(code.entry)))
            || self.landing_pads(address.0).is_none();
        let cfa = |at| self.unwind_row(FileAddress(at)).map(|row| row.cfa);
        let query = SiteQuery {
            for_speed,
            shadow_stack,
            has_frame_pointer: self.cfa_at(address).is_some_and(uses_frame_pointer),
            is_entered: &|at| is_open || (!is_compiled && self.may_be_entered(&code, at)),
            frames_differ: &|a, b| cfa(a).zip(cfa(b)).is_some_and(|(a, b)| a != b),
        };
        code.placements(address.0, &query).map_err(|refusal| error_at(address, refusal))
    }

    fn is_cold_part(&'static self, start: FileAddress) -> bool {
        self.holds_frame_at(start)
            || self.symbol_table().starting_at(start).any(|symbol| symbol.name.contains(".cold"))
    }

    /// Whether a probe can sit at an address that is known to be called, such as an initializer.
    pub fn is_safe_entry(&self, address: FileAddress) -> bool {
        let code = Code::decode(
            self.elf,
            std::iter::once(address.0..address.0.saturating_add(1)).collect(),
            &[],
            false,
        );
        let in_place = SiteQuery {
            for_speed: false,
            shadow_stack: ShadowStack::Possible,
            has_frame_pointer: false,
            is_entered: &|_| true,
            frames_differ: &|_, _| false,
        };
        self.elf.is_code(address) && code.placements(address.0, &in_place).is_ok()
    }

    fn may_be_entered(&self, code: &Code, address: u64) -> bool {
        let far = self.jump_targets.get_or_init(|| {
            let branches =
                self.elf.code_segments().flat_map(|(start, bytes)| arch::branches_in(bytes, start));
            let mut targets: Vec<u64> = branches
                .map(|branch| branch.to)
                .filter(|to| self.elf.is_code(FileAddress(*to)))
                .collect();
            targets.sort_unstable();
            targets.dedup();
            targets
        });
        far.binary_search(&address).is_ok()
            || self.symbol_table().starting_at(FileAddress(address)).next().is_some()
            || arch::short_jumps_to(self.elf, address).any(|from| !code.contains(from))
    }
}

fn error_at(address: FileAddress, refusal: Refusal) -> Error {
    match refusal {
        Refusal::NotBoundary(around) => {
            let inside = around.map(|(text, at)| format!(": it is inside `{text}` at {at:#x}"));
            Error::NotBoundary(address, inside.unwrap_or_default())
        }
        Refusal::Unsafe { instruction, why } => Error::Unsafe { address, instruction, why },
    }
}
