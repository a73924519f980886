//! Questions about the target's binaries, which need no process and no privileges.

mod completion;
mod definitions;
mod listings;
mod scopes;
mod source;

use nsdb_commands::{Diagnostic, Location};
use nsdb_dwarf::{FileAddress, Location as Whereabouts, LocationExpr, Storage};

use crate::model::{Result, Settings};
use crate::plan::{Resolution, ResolvedLocation, resolve};
use crate::target::{Module, Target};

/// What the target's binaries say: their modules, names, lines, scopes and source.
pub struct Symbols<'a> {
    target: &'a Target,
    settings: &'a Settings,
    is_recording: bool,
}

impl<'a> Symbols<'a> {
    pub(crate) fn new(target: &'a Target, settings: &'a Settings, is_recording: bool) -> Self {
        Symbols { target, settings, is_recording }
    }

    fn resolve(&self, location: &Location) -> Result<Vec<ResolvedLocation>> {
        match resolve(location, self.target, None, &|_| false, &mut Vec::new())? {
            Resolution::Found(found) => Ok(found),
            Resolution::Missing { why, .. } => Err(Diagnostic::new(location.span, why).into()),
        }
    }

    /// Where an address of a module is in the process or, without one, in the file.
    fn actual(&self, module: &Module, address: FileAddress) -> u64 {
        let bias = self.target.last_space().and_then(|space| space.bias(module.number));
        address.0.wrapping_add(bias.unwrap_or(0))
    }
}

/// Where a variable is, in words.
fn describe(location: &Whereabouts) -> String {
    let storage = |storage: &Storage| match storage {
        Storage::Unavailable(why)
        | Storage::Value(LocationExpr::Unavailable(why))
        | Storage::Memory(LocationExpr::Unavailable(why)) => format!("unavailable: {why}"),
        Storage::Value(LocationExpr::Register(register)) => format!("in {register}"),
        Storage::Value(LocationExpr::Const(_)) | Storage::Bytes(_) => "a constant".into(),
        Storage::Value(expr)
            if expr.any(&mut |part| matches!(part, LocationExpr::EntryRegister(_))) =>
        {
            "from the function's entry, which takes a second probe".into()
        }
        Storage::Value(_) => "computed".into(),
        Storage::Memory(LocationExpr::Address(address)) => format!("static, at {address}"),
        Storage::Memory(LocationExpr::ThreadLocal(_)) => "thread-local".into(),
        Storage::Memory(_) => "in memory".into(),
        Storage::ImplicitPointer { .. } => {
            "a pointer that was optimized away; its target is readable".into()
        }
    };
    match (location, location.unavailable_reason()) {
        (Whereabouts::Whole(_), Some(why)) => format!("unavailable: {why}"),
        _ => location.storages().into_iter().map(storage).collect::<Vec<_>>().join(" + "),
    }
}
