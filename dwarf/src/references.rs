//! What in a binary calls a function, jumps to it or takes its address.

use crate::arch::{self, Reference, ReferenceKind, StepKind};
use crate::{Binary, FileAddress, LocationExpr};

/// The result of one scan of a binary's code and data.
pub struct References {
    binary: &'static Binary,
    /// By target. Some are bytes that only look like instructions.
    in_code: Vec<Reference>,
    /// The addresses of code that words of data hold, sorted.
    in_data: Vec<u64>,
}

/// The ways into a function from one binary.
#[derive(Default)]
#[non_exhaustive]
pub struct Callers {
    /// Where each call returns to.
    pub return_addresses: Vec<FileAddress>,
    /// The entries of the other functions that end in a jump to it.
    pub tail_callers: Vec<FileAddress>,
    /// Whether it may be called through a pointer too.
    pub is_address_taken: bool,
}

impl References {
    pub fn of(binary: &'static Binary) -> References {
        let elf = binary.elf();
        let scan = |(start, bytes)| arch::references_in(bytes, start);
        let mut in_code: Vec<Reference> = elf.code_segments().flat_map(scan).collect();
        in_code.retain(|reference| elf.contains(FileAddress(reference.to)));
        in_code.sort_unstable_by_key(|reference| reference.to);
        let mut in_data: Vec<u64> =
            elf.stored_addresses().filter(|at| elf.is_code(FileAddress(*at))).collect();
        in_data.sort_unstable();
        References { binary, in_code, in_data }
    }

    fn to(&self, address: u64) -> impl Iterator<Item = &Reference> {
        let first = self.in_code.partition_point(|reference| reference.to < address);
        self.in_code[first..].iter().take_while(move |reference| reference.to == address)
    }

    /// The ways to the function at `entry`, without those through the dynamic linker.
    pub fn callers(&self, entry: FileAddress) -> Callers {
        let mut callers = Callers::default();
        self.add_branches(entry.0, &mut callers);
        for from in arch::short_jumps_to(self.binary.elf(), entry.0) {
            self.add_jump(from.wrapping_add(arch::SHORT_JUMP_SIZE), entry.0, &mut callers);
        }
        callers.tail_callers.retain(|caller| *caller != entry);
        callers
    }

    /// Adds the ways to whatever the dynamic linker binds `name` to.
    pub fn add_importers(&self, name: &str, callers: &mut Callers) {
        callers.is_address_taken |= self.binary.relocations().pointed_to.contains(&name);
        for reference in self.binary.binding_slots(name).flat_map(|slot| self.to(slot.0)) {
            match reference.kind {
                ReferenceKind::CallThrough => self.add_call(reference.end, None, callers),
                ReferenceKind::JumpThrough if self.binary.is_plt(FileAddress(reference.from)) => {
                    let stubs = arch::stub_starts(self.binary.elf(), reference.from);
                    stubs.for_each(|stub| self.add_branches(stub, callers));
                }
                ReferenceKind::JumpThrough => {
                    let code = self.binary.code_at(FileAddress(reference.from));
                    callers.tail_callers.extend(code.map(|code| FileAddress(code.entry)));
                }
                _ => callers.is_address_taken = true,
            }
        }
    }

    fn add_branches(&self, to: u64, callers: &mut Callers) {
        callers.is_address_taken |= self.is_address_taken(to);
        for reference in self.to(to) {
            match reference.kind {
                ReferenceKind::Call => self.add_call(reference.end, Some(to), callers),
                ReferenceKind::Jump => self.add_jump(reference.end, to, callers),
                _ => {}
            }
        }
    }

    /// The function with an instruction of this kind that ends at `end`.
    fn owner(&self, end: u64, kind: StepKind) -> Option<FileAddress> {
        let code = self.binary.code_at(FileAddress(end.wrapping_sub(1))).ok()?;
        (code.step_before(end)?.kind == kind).then_some(FileAddress(code.entry))
    }

    fn add_call(&self, end: u64, to: Option<u64>, callers: &mut Callers) {
        callers
            .return_addresses
            .extend(self.owner(end, StepKind::Call(to)).map(|_| FileAddress(end)));
    }

    fn add_jump(&self, end: u64, to: u64, callers: &mut Callers) {
        callers.tail_callers.extend(self.owner(end, StepKind::Jump(Some(to))));
    }

    fn is_address_taken(&self, address: u64) -> bool {
        self.in_data.binary_search(&address).is_ok()
            || self.to(address).any(|reference| reference.kind == ReferenceKind::Address)
            || self.binary.elf().may_have_immediate(address)
    }

    /// The functions whose address is taken and that have the same type of result as the one at
    /// `entry`, which are those that it may well tail-call. `None` if there are over `most`.
    pub fn likely_pointees(&self, entry: FileAddress, most: usize) -> Option<Vec<FileAddress>> {
        /// Looking at a function parses its unit.
        const MOST_EXAMINED: usize = 2048;
        let binary = self.binary;
        let result = |entry: FileAddress| match &binary.function_at(entry)?.signature()?.kind {
            crate::types::Kind::Function { returns, .. } => Some(returns.to_string()),
            _ => None,
        };
        let functions = binary.symbols().iter().filter(|own| own.is_code() && own.name != "main");
        let mut entries: Vec<FileAddress> = functions.map(|own| own.address).collect();
        entries.dedup();
        if !binary.elf().is_position_independent() && entries.len() > MOST_EXAMINED {
            return None;
        }
        entries.retain(|other| *other != entry && self.is_address_taken(other.0));
        let wanted = (entries.len() <= MOST_EXAMINED).then(|| result(entry))?;
        entries.retain(|other| result(*other) == wanted);
        (entries.len() <= most).then_some(entries)
    }
}

/// Where a tail call goes.
#[non_exhaustive]
pub enum TailCallee {
    Function(FileAddress),
    /// Whatever the dynamic linker binds this name to.
    Import(&'static str),
    /// Whatever the IFUNC resolver at this address chooses.
    Resolver(FileAddress),
    /// The address that this gives at the jump.
    Pointer(LocationExpr),
}

impl Binary {
    /// Whether it has the dynamic linker look the name up.
    pub fn imports(&self, name: &str) -> bool {
        self.binding_slots(name).next().is_some() || self.relocations().pointed_to.contains(&name)
    }

    /// Where the call point at `address` jumps to.
    pub fn tail_callee(&'static self, address: FileAddress) -> Option<TailCallee> {
        let code = self.code_at(address).ok()?;
        let bound = |from: u64| {
            let (slot, relocations) =
                (FileAddress(arch::stub_slot(self.elf(), from)?), self.relocations());
            let import = relocations.symbol_slots.iter().find(|(_, own)| *own == slot);
            let resolver = || relocations.resolver_slots.iter().find(|(_, own)| *own == slot);
            import
                .map(|(name, _)| TailCallee::Import(name))
                .or_else(|| resolver().map(|(resolver, _)| TailCallee::Resolver(*resolver)))
        };
        match code.exits().into_iter().find(|exit| exit.address == address.0)?.kind {
            arch::ExitKind::Return => None,
            arch::ExitKind::Jump(to) => {
                let is_stub = self.symbol_at(FileAddress(to)).is_none();
                is_stub.then(|| bound(to)).flatten().or(Some(TailCallee::Function(FileAddress(to))))
            }
            arch::ExitKind::IndirectJump => {
                bound(address.0).or_else(|| code.destination(address.0).map(TailCallee::Pointer))
            }
        }
    }

    /// Whether a probe at this return address is passed by nothing but returns to it, and is safe
    /// whether or not the thread has a shadow stack.
    pub fn is_plain_return_address(&'static self, address: FileAddress) -> bool {
        let call = self.code_at(FileAddress(address.0.wrapping_sub(1)));
        call.is_ok_and(|code| code.contains(address.0) && !code.is_join(address.0))
            && self
                .placements_with(address, false, crate::arch::ShadowStack::InUse)
                .is_ok_and(|places| places.iter().any(|place| place.address == address))
    }
}
