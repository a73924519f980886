//! Where the future of an async function is dropped, which cancels a call that is in progress.

use super::calls::AsyncPoint;
use super::future::FIRST_SUSPENDED;
use super::machine::Machine;
use super::names::DROP_GLUE;
use crate::position::inlined_calls;
use crate::{Binary, FileAddress, Function, LocationExpr, Operator, arch};

const MAX_OWNERS: usize = 16;
/// In the vtable of a `dyn Future`, how far `poll` is from the drop glue.
const POLL_OFFSET: u64 = 24;

impl Machine {
    fn drop_glue(&self) -> Vec<Function> {
        let Some((future, info)) = self.die.future_name().zip(self.binary.info()) else {
            return Vec::new();
        };
        let names = DROP_GLUE.map(|glue| format!("{glue}<{future}>"));
        let nodes = info.search_with_completions(|node| {
            node.kind.is_function() && names.iter().any(|name| name.as_bytes() == node.name)
        });
        let copies = nodes.into_iter().filter(|(_, node)| node.defined);
        copies.filter_map(|(lazy, node)| Function::from_die(lazy.die(node)?)).collect()
    }

    /// Where one copy of the drop glue reads the state, to find what there is to drop.
    fn state_reads(&self, glue: &Function) -> Vec<AsyncPoint> {
        let (Some(die), Ok(code)) = (&glue.die, self.binary.code_at(glue.entry)) else {
            return Vec::new();
        };
        let (ranges, lines) = (die.ranges(), die.unit.lines());
        let nested: Vec<_> = inlined_calls(die).iter().flat_map(|call| call.ranges()).collect();
        let is_own = |at: &u64| {
            ranges.iter().any(|range| range.contains(at))
                && !nested.iter().any(|range| range.contains(at))
                && (lines.rows_in(0..at.saturating_add(1)).last())
                    .is_some_and(|row| row.line == self.head.line)
        };
        let read = |at: u64| {
            let identity = code.access(at).filter(|own| own.size == 1 && !own.writes)?.address;
            let last_idle = LocationExpr::Const(u64::from(FIRST_SUSPENDED) - 1);
            let state = identity.clone().load(1);
            let guard = Some(last_idle.binary(Operator::Less { signed: false }, state));
            Some(AsyncPoint { address: FileAddress(at), guard, identity })
        };
        code.steps().map(|step| step.address).filter(is_own).filter_map(read).collect()
    }

    /// Glue with nothing to free reads nothing, and may be merged with another type's and lose its
    /// name. The vtable still leads to it. What it is passed may then be no future, so is not read.
    fn drops_by_vtable(&self) -> Vec<AsyncPoint> {
        let Some(future) = self.future.as_ref().filter(|_| !self.function.is_inlined) else {
            return Vec::new();
        };
        let point = |slot: u64| {
            let address = self.binary.stored_address(slot.checked_sub(POLL_OFFSET)?)?;
            let size = self.binary.elf().bytes_at(FileAddress(slot - POLL_OFFSET + 8))?;
            (u64::from_le_bytes(*size.first_chunk()?) == future.size).then_some(())?;
            let identity = arch::integer_argument(0).offset(future.state_offset);
            Some(AsyncPoint { address, guard: None, identity })
        };
        self.binary.slots_holding(self.function.entry).filter_map(point).collect()
    }

    fn drops(&self) -> Vec<AsyncPoint> {
        let glue = self.drop_glue();
        let mut points: Vec<_> = glue.iter().flat_map(|own| self.state_reads(own)).collect();
        let reads_state = |entry: FileAddress| {
            glue.iter().any(|own| own.entry == entry && !self.state_reads(own).is_empty())
        };
        points.extend(self.drops_by_vtable().into_iter().filter(|own| !reads_state(own.address)));
        points
    }
}

impl Binary {
    /// Where a future of this async function may be dropped while it is suspended. Its own glue may
    /// be optimized away, so the drop of a future that it is a part of counts too.
    pub fn async_drops(&'static self, function: &Function) -> Vec<AsyncPoint> {
        let Some(machine) = Machine::of(self, function) else { return Vec::new() };
        let (mut points, state) = (machine.drops(), machine.state);
        let owner = |inner: &Machine| Some(inner.owner()?.0);
        for owner in std::iter::successors(owner(&machine), owner).take(MAX_OWNERS) {
            let is_inside = |offset: i64| {
                owner.future.as_ref().is_some_and(|own| (0..own.size as i64).contains(&offset))
            };
            let (Some(state), Some(start), Some(outer)) = (state, owner.field(0), owner.state)
            else {
                break;
            };
            let Some(distance) =
                state.minus(outer).filter(|_| state.minus(start).is_some_and(is_inside))
            else {
                break;
            };
            let shifted =
                |own: AsyncPoint| AsyncPoint { identity: own.identity.offset(distance), ..own };
            points.extend(owner.drops().into_iter().map(shifted));
        }
        points.sort_by_key(|point| point.address);
        points.dedup_by(|a, b| a.address == b.address && a.identity == b.identity);
        points
    }
}
