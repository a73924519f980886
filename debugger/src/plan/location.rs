//! What a location or a watched expression turns out to name.

use std::rc::Rc;

use nsdb_dwarf::{Function, Position, UsdtProbe};
use nsdb_ebpf::plan::{Builtin, Expr, Hook};

use super::kernel::KernelLocation;
use super::layout::{AttachPoint, AttachTarget, CaptureSite, Origin, ProbeLayout};
use super::{Registers, Scope, StackSource};
use crate::operand::Operand;
use crate::target::Module;

/// One thing that a location names.
#[derive(Clone)]
pub enum ResolvedLocation {
    /// One copy of a function.
    Function(Rc<Module>, Function),
    /// A line or an address.
    Code(Rc<Module>, Position),
    Usdt(Rc<Module>, UsdtProbe),
    Kernel(Rc<KernelLocation>),
    Data(Rc<Watched>),
}

/// An object whose address has been found, and what its condition can name.
pub struct Watched {
    /// The aligned bytes that hold the object.
    pub address: u64,
    pub size: u8,
    pub object: Operand,
    pub scope: Scope,
}

impl Watched {
    /// The object's bytes as one word.
    pub fn bits(&self) -> Expr {
        self.object.place.bits(0, self.object.ty.size.unwrap_or(8) * 8).extend(
            self.object.bit_size.unwrap_or(64) as u8,
            self.object.ty.signedness() == Some(true),
        )
    }

    pub(super) fn layout(&self) -> ProbeLayout {
        let mut scope = Scope { registers: Registers::probed(), ..self.scope.clone() };
        for (name, value) in [("old", Builtin::Old), ("new", Builtin::New)] {
            scope.set_special(name, Operand::value(self.object.ty.clone(), value));
        }
        let point = AttachPoint {
            target: AttachTarget::Hook(Hook::Watchpoint { address: self.address, size: self.size }),
            guard: None,
            call: None,
        };
        ProbeLayout {
            origin: Origin { function: "??".into(), source: None, is_inlined: false, module: None },
            start: CaptureSite {
                point,
                scope: scope.into(),
                stack: StackSource::User { top: None },
                frames: None,
            },
            exits: Vec::new(),
            tail_calls: Vec::new(),
            entry: None,
            return_address: None,
        }
    }
}

impl ResolvedLocation {
    pub fn module(&self) -> Option<&Rc<Module>> {
        match self {
            ResolvedLocation::Function(module, _)
            | ResolvedLocation::Code(module, _)
            | ResolvedLocation::Usdt(module, _) => Some(module),
            ResolvedLocation::Kernel(_) | ResolvedLocation::Data(_) => None,
        }
    }

    /// Whether calls begin here and can be seen to return.
    pub fn has_returns(&self) -> bool {
        match self {
            ResolvedLocation::Function(module, function) if function.is_async() => {
                module.binary().async_call(function).is_some_and(|call| call.ends.is_some())
            }
            ResolvedLocation::Function(_, function) => !function.is_inlined,
            ResolvedLocation::Kernel(location) => location.exit.is_some(),
            _ => false,
        }
    }

    /// Where a debugger would stop.
    pub fn position(&self) -> Option<Position> {
        match self {
            ResolvedLocation::Function(module, function) if function.is_async() => {
                Some(module.binary().entry_position(function))
            }
            ResolvedLocation::Function(module, function) => {
                Some(module.binary().body_position(function))
            }
            ResolvedLocation::Code(_, position) => Some(position.clone()),
            ResolvedLocation::Usdt(module, probe) => {
                Some(module.binary().position_at(probe.address))
            }
            ResolvedLocation::Kernel(_) | ResolvedLocation::Data(_) => None,
        }
    }
}
