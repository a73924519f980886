//! Spots, and how each is laid out for probing.

use std::rc::Rc;
use std::sync::Arc;

use nsdb_dwarf::{FileAddress, Function, Position, SourceLine, UsdtProbe};
use nsdb_ebpf::plan::{Builtin, Call, Expr, Hook, Role};

use super::kernel_spots::KernelSpot;
use super::{Registers, Scope, StackSource};
use crate::target::{Frames, Module};
use crate::value::Operand;

/// One thing that a location names.
#[derive(Clone)]
pub enum Spot {
    /// One copy of a function.
    Function(Rc<Module>, Function),
    /// A line or an address.
    Code(Rc<Module>, Position),
    Usdt(Rc<Module>, UsdtProbe),
    Kernel(Rc<KernelSpot>),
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

    pub(super) fn course(&self) -> Course {
        let mut scope = Scope { registers: Registers::probed(), ..self.scope.clone() };
        for (name, value) in [("old", Builtin::Old), ("new", Builtin::New)] {
            scope.set_special(name, Operand::value(self.object.ty.clone(), value));
        }
        let anchor = Anchor {
            mount: Mount::Hook(Hook::Watchpoint { address: self.address, size: self.size }),
            guard: None,
            call: None,
        };
        Course {
            origin: Origin { function: "??".into(), source: None, is_inlined: false, module: None },
            start: Station {
                anchor,
                scope: scope.into(),
                stack: StackSource::User { top: None },
                frames: None,
            },
            exits: Vec::new(),
            relays: Vec::new(),
            entry: None,
            return_address: None,
        }
    }
}

impl Spot {
    pub fn module(&self) -> Option<&Rc<Module>> {
        match self {
            Spot::Function(module, _) | Spot::Code(module, _) | Spot::Usdt(module, _) => {
                Some(module)
            }
            Spot::Kernel(_) | Spot::Data(_) => None,
        }
    }

    /// Whether calls begin here and can be seen to return.
    pub fn has_returns(&self) -> bool {
        match self {
            Spot::Function(_, function) => !function.is_inlined,
            Spot::Kernel(spot) => spot.exit.is_some(),
            _ => false,
        }
    }

    /// Where a debugger would stop.
    pub fn position(&self) -> Option<Position> {
        match self {
            Spot::Function(module, function) => Some(module.binary().body_position(function)),
            Spot::Code(_, position) => Some(position.clone()),
            Spot::Usdt(module, probe) => Some(module.binary().position_at(probe.address)),
            Spot::Kernel(_) | Spot::Data(_) => None,
        }
    }
}

/// What a hit says of where it came from.
#[derive(Clone)]
pub struct Origin {
    pub function: Arc<str>,
    pub source: Option<SourceLine>,
    pub is_inlined: bool,
    pub module: Option<Rc<Module>>,
}

/// What a probe is attached to.
#[derive(Clone)]
pub enum Mount {
    /// This address, or one that is equivalent.
    Code {
        module: Rc<Module>,
        address: FileAddress,
        may_move: bool,
    },
    Usdt {
        module: Rc<Module>,
        probe: UsdtProbe,
    },
    /// Where the function at this address returns to.
    Uretprobe {
        module: Rc<Module>,
        entry: FileAddress,
    },
    Hook(Hook),
}

#[derive(Clone)]
pub struct Anchor {
    pub mount: Mount,
    pub guard: Option<Expr>,
    pub call: Option<Call>,
}

/// A place where something is reported.
pub struct Station {
    pub anchor: Anchor,
    pub scope: Rc<Scope>,
    pub stack: StackSource,
    /// The frames at the station's address, if that is known before the hit.
    pub frames: Option<Rc<Frames>>,
}

pub struct Course {
    pub origin: Origin,
    pub start: Station,
    /// The ways out, when the probe reports at the return.
    pub exits: Vec<Station>,
    /// Handovers and takeovers, which keep track of a call between its start and its exits.
    pub relays: Vec<(Anchor, Role)>,
    /// The function's entry, where its registers can be kept if the start turns out to need them.
    pub entry: Option<Anchor>,
    /// Where a native call's return address is, by which a call that was left is recognized.
    pub return_address: Option<Expr>,
}
