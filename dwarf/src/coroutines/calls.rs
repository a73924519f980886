//! The life of one call of an async function: its first poll, and its completion or its drop.
//!
//! A future is pinned from its first poll on, so the address of its state names the call in
//! whichever thread it goes on.

use std::collections::HashSet;

use super::future::{RETURNED, UNRESUMED};
use super::machine::Machine;

use crate::arch::{ExitKind, PointerFlow};
use crate::languages::rust;

use crate::types::{Member, MemberRole, Type};
use crate::{
    Binary, FileAddress, Function, Location, LocationExpr, Operator, Storage, Unavailable,
};

const MAX_EPILOGUE: usize = 32;

/// A place that a call of an async function passes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AsyncPoint {
    pub address: FileAddress,
    /// Non-zero when the point applies; absent if it always does.
    pub guard: Option<LocationExpr>,
    /// The same number at every point of one call, and at those of no other in progress.
    pub identity: LocationExpr,
}

#[non_exhaustive]
pub struct AsyncCall {
    pub start: AsyncPoint,
    /// Where it completes, each with the place of its `Poll`. Absent if not all are known.
    pub ends: Option<Vec<(AsyncPoint, Location)>>,
    /// The result, as a member of the `Poll`. Absent for `()`.
    pub result: Option<Member>,
    /// False if it is known to have no await, so that no call of it can be cancelled.
    pub may_suspend: bool,
}

fn equals(value: LocationExpr, state: u8) -> LocationExpr {
    value.binary(Operator::Equal, LocationExpr::Const(state.into()))
}

fn unknown(why: &'static str) -> Location {
    Location::unavailable(Unavailable::Other(why))
}

/// What `Poll::Ready` holds.
fn ready_member(poll: &Type) -> Option<Member> {
    let cases = &poll.composite()?.variants.as_ref()?.cases;
    let (_, ready) = cases.iter().find(|(_, case)| case.name.as_deref() == Some("Ready"))?;
    let inner = ready.ty.composite()?.members.first()?;
    Some(Member { bit_offset: ready.bit_offset.checked_add(inner.bit_offset)?, ..inner.clone() })
}

impl Machine {
    fn writes_state(&self, address: u64) -> bool {
        self.state.is_some_and(|state| self.uses(address, state, 1).1)
    }

    /// What an instruction that writes the state, and nothing else, makes it.
    fn new_state(&self, address: u64) -> Option<LocationExpr> {
        let access = self.flow.code.access(address).filter(|own| own.size == 1)?;
        access.stored.filter(|_| self.writes_state(address))
    }

    /// The instructions that run straight up to `address`, last first.
    fn leading_to(&self, address: u64) -> impl Iterator<Item = u64> {
        let only_before = |at: &u64| match self.flow.before(*at) {
            [only] if self.flow.after(*only).len() == 1 => Some(*only),
            _ => None,
        };
        std::iter::successors(Some(address), only_before).take(MAX_EPILOGUE)
    }

    fn poll_at(&self, address: u64) -> Location {
        let has_hidden_argument =
            self.state.is_some_and(|state| state.minus(PointerFlow::argument(true)).is_some());
        if has_hidden_argument {
            let place = self.flow.holder(address, PointerFlow::argument(false));
            return place.map_or(Location::unavailable(Unavailable::OptimizedOut), |place| {
                Location::Whole(Storage::Memory(place))
            });
        }
        // The convention is rustc's own, which only a function that is called directly may lose.
        let is_bound = self.binary.slots_holding(self.function.entry).next().is_some()
            || self.binary.keeps_convention(&self.function, &self.die);
        match rust::result_registers(&self.die.ty(), false, &|| true) {
            Some(own) if is_bound || self.binary.callers_read(&self.function, &self.die, &own) => {
                own
            }
            Some(_) => unknown("the compiler may have changed how this function returns"),
            None => unknown("Rust's calling convention is unspecified for this type"),
        }
    }

    /// The last moment of each poll that may complete, when it has both the future and the result.
    fn returns(&self) -> Option<Vec<(AsyncPoint, Location)>> {
        let mut ends = Vec::new();
        for exit in self.flow.code.exits() {
            let is_pending = || {
                let last = self.leading_to(exit.address).find(|at| self.writes_state(*at));
                matches!(last.and_then(|at| self.new_state(at)),
                    Some(LocationExpr::Const(state)) if state != RETURNED.into())
            };
            let is_switch = !self.flow.after(exit.address).is_empty();
            let is_reached = !self.flow.before(exit.address).is_empty();
            if is_switch || !is_reached || is_pending() {
                continue;
            }
            matches!(exit.kind, ExitKind::Return).then_some(())?;
            let mut epilogue = self
                .leading_to(exit.address)
                .take_while(|at| *at == exit.address || self.flow.is_epilogue(*at));
            let (address, identity) = epilogue.find_map(|at| Some((at, self.state_at(at)?)))?;
            let guard = Some(equals(identity.clone().load(1), RETURNED));
            let point = AsyncPoint { address: FileAddress(address), guard, identity };
            ends.push((point, self.poll_at(address)));
        }
        Some(ends)
    }

    /// The stores that mark the future as complete. The optimizer removes one that is overwritten
    /// at once, so every way through a poll must be seen to set a state of its own.
    fn completions(&self, start: u64, why: &'static str) -> Option<Vec<(AsyncPoint, Location)>> {
        let (resumes, uncut) = (self.resume_points(&|_| true), HashSet::new());
        let writes_state = |at| self.writes_state(at);
        let roots = [self.flow.after(start), &resumes].concat();
        let reached = self.reach(&roots, &uncut, &writes_state);
        // A start that one call can pass twice would restart its clock.
        if reached.contains(&start) || reached.iter().any(|at| self.flow.is_return(*at)) {
            return None;
        }
        // Where it is awaited directly, whatever takes its place at once shows that it is over.
        let is_outside_call = |at: &u64| self.flow.is_call(*at) && !self.contains(*at);
        let is_replaced =
            !self.resumes_of_owner().is_empty() && !reached.iter().any(is_outside_call);
        let mut ends = Vec::new();
        for store in reached.into_iter().chain([start]).filter(|at| writes_state(*at)) {
            let guard = match self.new_state(store) {
                Some(LocationExpr::Const(state)) if state == RETURNED.into() => None,
                Some(LocationExpr::Const(state)) if state != UNRESUMED.into() => continue,
                Some(LocationExpr::Const(_)) | None if is_replaced && store != start => None,
                Some(LocationExpr::Const(_)) | None => return None,
                Some(state) => Some(equals(state, RETURNED)),
            };
            let distance = self.state?.minus(self.flow.accessed(store)?)?;
            let identity = self.flow.code.access(store)?.address.offset(distance);
            ends.push((AsyncPoint { address: FileAddress(store), guard, identity }, unknown(why)));
        }
        Some(ends)
    }

    fn call(&self) -> Option<AsyncCall> {
        let address = self.function.entry;
        let identity = self.state_at(address.0);
        let is_followed = self.flow.is_complete && self.future.is_some() && identity.is_some();
        let (guard, ends) = if self.function.is_inlined {
            let why = "optimized out: the function is inlined";
            let is_sole = is_followed && self.starts() == [address.0];
            (None, is_sole.then(|| self.completions(address.0, why)).flatten())
        } else {
            let why = "the future is out of reach by the time that its result is in place";
            let by_stores = || self.completions(address.0, why).filter(|_| is_followed);
            let ends = self.flow.is_complete.then(|| self.returns().or_else(by_stores));
            (Some(equals(identity.clone()?.load(1), UNRESUMED)), ends.flatten())
        };
        let untyped = || Member {
            name: None,
            ty: Type::integer(8, true),
            bit_offset: 0,
            bit_size: None,
            role: MemberRole::Field,
        };
        let (result, ends) = match ready_member(&self.die.ty()) {
            Some(result) => (Some(result).filter(|own| own.ty.size != Some(0)), ends),
            None => {
                let why = "the debug information has no types; build with `-C debuginfo=2`";
                let blind = |ends: Vec<_>| ends.into_iter().map(|(at, _)| (at, unknown(why)));
                (Some(untyped()), ends.map(|ends| blind(ends).collect()))
            }
        };
        let identity = identity.unwrap_or(LocationExpr::Unavailable(Unavailable::OptimizedOut));
        let may_suspend = self.future.as_ref().is_none_or(|own| !own.suspensions.is_empty());
        Some(AsyncCall {
            start: AsyncPoint { address, guard, identity },
            ends,
            result,
            may_suspend,
        })
    }
}

impl Binary {
    /// How the calls that begin at this copy of an async function are followed. Nothing if its first
    /// polls cannot be told from its others.
    pub fn async_call(&'static self, function: &Function) -> Option<AsyncCall> {
        Machine::of(self, function).filter(|_| function.is_async())?.call()
    }
}
