//! How one resolved location is probed: where to attach, and what is in scope there.

use std::rc::Rc;
use std::sync::Arc;

use nsdb_dwarf::{FileAddress, SourceLine, UsdtProbe};
use nsdb_ebpf::plan::{Call, Expr, Hook, Role};

use super::{Scope, StackSource};
use crate::model::{Line, Place};
use crate::target::{Frames, Module};

/// What a hit says of where it came from.
#[derive(Clone)]
pub struct Origin {
    pub function: Arc<str>,
    pub source: Option<SourceLine>,
    pub is_inlined: bool,
    pub module: Option<Rc<Module>>,
}

impl Origin {
    pub fn place(&self) -> Place {
        Place {
            function: self.function.clone(),
            source: self.source.as_ref().map(Line::of),
            module: self.module.as_ref().map(|module| module.file_name()),
        }
    }
}

/// What a probe is attached to.
#[derive(Clone)]
pub enum AttachTarget {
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
pub struct AttachPoint {
    pub target: AttachTarget,
    pub guard: Option<Expr>,
    pub call: Option<Call>,
}

/// A place where something is reported.
pub struct CaptureSite {
    pub point: AttachPoint,
    pub scope: Rc<Scope>,
    pub stack: StackSource,
    /// The frames at the capture site's address, if that is known before the hit.
    pub frames: Option<Rc<Frames>>,
}

pub struct ProbeLayout {
    pub origin: Origin,
    pub start: CaptureSite,
    /// The ways out, when the probe reports at the return.
    pub exits: Vec<CaptureSite>,
    /// The two ends of tail calls, which keep track of a call between its start and its exits.
    pub tail_calls: Vec<(AttachPoint, Role)>,
    /// The function's entry, where its registers can be kept if the start turns out to need them.
    pub entry: Option<AttachPoint>,
    /// Where a native call's return address is, by which a call that was left is recognized.
    pub return_address: Option<Expr>,
}

impl CaptureSite {
    pub fn has_returned(&self) -> bool {
        matches!(self.point.target, AttachTarget::Uretprobe { .. })
    }
}
