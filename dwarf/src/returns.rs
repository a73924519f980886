//! Every way out of a function.

use crate::arch::ExitKind;
use crate::{Binary, FileAddress, Function, LocationExpr, Result, names};

/// A place that a call passes on its way to returning. At each, the stack pointer is as it was at
/// entry, which is what ties it to that call.
#[derive(Clone, Debug)]
pub struct CallPoint {
    pub address: FileAddress,
    /// Non-zero when the point applies, as for a conditional jump; absent if it always does.
    pub guard: Option<LocationExpr>,
    pub kind: CallPointKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CallPointKind {
    Return,
    /// A jump to code whose return is not watched, which is named if it is known.
    TailCall(Option<String>),
    /// A jump to code where the same call goes on: a tail call that is followed, or a loop.
    TailCallOut,
    /// Where a followed tail call lands. Arriving here in any other way is an unrelated call.
    TailCallIn,
}

impl Binary {
    /// The points to watch for the end of a call. Up to `follow` functions reached by tail calls
    /// are watched too, so that their result is the call's.
    pub fn call_points(
        &'static self,
        function: &Function,
        follow: usize,
    ) -> Result<Vec<CallPoint>> {
        let mut points = Vec::new();
        let mut entries = vec![function.entry.0];
        let mut next = 0;
        while let Some(entry) = entries.get(next).copied() {
            next += 1;
            for exit in self.code_at(FileAddress(entry))?.exits() {
                let address = FileAddress(exit.address);
                let kind = match exit.kind {
                    ExitKind::Return => CallPointKind::Return,
                    _ if self.holds_frame_at(address) => continue,
                    // Go restarts a function after growing its stack, before the entry probe.
                    ExitKind::Jump(target) if self.is_go() && target == entry => continue,
                    ExitKind::IndirectJump => CallPointKind::TailCall(None),
                    // Another function's jump back to the first is a call of its own, in the same frame.
                    ExitKind::Jump(target) if target == function.entry.0 && entry != target => {
                        CallPointKind::TailCall(Some(function.name.to_string()))
                    }
                    ExitKind::Jump(target) if entries.contains(&target) => {
                        CallPointKind::TailCallOut
                    }
                    ExitKind::Jump(target) => {
                        let symbol =
                            self.symbol_at(FileAddress(target)).filter(|symbol| symbol.is_code());
                        let is_part = symbol.is_some_and(|symbol| names::is_fragment(symbol.name));
                        if (is_part || entries.len() <= follow)
                            && self.can_follow_tail_call(FileAddress(target))
                        {
                            entries.push(target);
                            points.push(CallPoint {
                                address: FileAddress(target),
                                guard: None,
                                kind: CallPointKind::TailCallIn,
                            });
                            CallPointKind::TailCallOut
                        } else {
                            CallPointKind::TailCall(symbol.map(crate::functions::symbol_name))
                        }
                    }
                };
                points.push(CallPoint { address, guard: exit.guard, kind });
            }
        }
        Ok(points)
    }

    /// Whether a call that jumps to `entry` can be watched there.
    pub fn can_follow_tail_call(&'static self, entry: FileAddress) -> bool {
        // A body that is one jump would be both points at once, in no certain order.
        let is_function = self.code_at(entry).is_ok_and(|code| {
            code.entry == entry.0 && code.exits().iter().all(|exit| exit.address != entry.0)
        });
        !self.is_plt(entry) && !self.is_go() && is_function && self.placements(entry, false).is_ok()
    }
}
