//! The variables of a coroutine. Those that live across an await are fields of its future, and
//! the others are gone once it has been resumed.

use std::collections::HashSet;

use super::future::{Suspension, offset_of};
use super::machine::Machine;
use super::scopes::{Declared, HIDDEN, declared_in, line_of, variables_of};
use crate::info::Evaluator;
use crate::types::Member;
use crate::{Location, LocationExpr, Moment, Position, Role, Storage, Unavailable, Variable};

const NOT_KEPT: Unavailable = Unavailable::Other("not kept across an await");
const MOVED: Unavailable = Unavailable::Other("moved, and its place in the future is reused");
const CHANGING: Unavailable = Unavailable::Other("optimized code is about to write it");

struct Frame<'a> {
    machine: &'a Machine,
    evaluator: Evaluator,
    /// The instruction that is next, or the call that is in progress.
    address: u64,
    line: u32,
    /// Whether the line has begun.
    is_in_line: bool,
    /// Its variables, and those of them that are in scope. Outermost first, without the captures.
    all: Vec<Declared>,
    declared: Vec<Declared>,
}

impl Frame<'_> {
    fn awaits_of(&self, variable: &Declared) -> Vec<&Suspension> {
        let all = self.machine.suspensions().iter();
        all.filter(|own| !own.is_placed || variable.awaits.contains(&own.line)).collect()
    }

    /// The fields that an await keeps under the variable's name and type, and the variables that
    /// they may be, outermost first.
    fn namesakes<'f>(
        &'f self,
        variable: &Declared,
        suspension: &'f Suspension,
    ) -> Option<(Vec<&'f Member>, Vec<&'f Declared>)> {
        let fields: Vec<_> = suspension.saved.iter().filter(|own| variable.is_like(own)).collect();
        let first = fields.first()?;
        let is_rival =
            |own: &&Declared| own.is_like(first) && own.awaits.contains(&suspension.line);
        let rivals: Vec<_> = self.all.iter().filter(is_rival).collect();
        Some((fields, rivals))
    }

    /// Fields have only names. One that is shadowed is known by its rank if all of its namesakes
    /// were saved, or else by what other awaits show of them.
    fn field_of(&self, variable: &Declared) -> Option<&Member> {
        let by_rank = |variable: &Declared| {
            self.awaits_of(variable).into_iter().find_map(|suspension| {
                let (fields, rivals) = self.namesakes(variable, suspension)?;
                let rank = rivals.iter().position(|own| own.key == variable.key)?;
                fields.get(rank).copied().filter(|_| rivals.len() == fields.len())
            })
        };
        let by_elimination = |suspension| {
            let (mut fields, rivals) = self.namesakes(variable, suspension)?;
            for rival in rivals.into_iter().filter(|own| own.key != variable.key) {
                let taken = by_rank(rival)?.bit_offset;
                fields.retain(|own| own.bit_offset != taken);
            }
            fields.pop().filter(|_| fields.is_empty())
        };
        by_rank(variable).or_else(|| self.awaits_of(variable).into_iter().find_map(by_elimination))
    }

    /// Whether an await that has been passed kept something else in the field's bytes.
    fn is_reused(&self, variable: &Declared, field: &Member) -> bool {
        let end = |own: &Member| offset_of(own).saturating_add(own.ty.size.unwrap_or(0) as i64);
        let overlaps = |own: &Member| offset_of(own) < end(field) && offset_of(field) < end(own);
        let is_same = |own: &Member| variable.is_like(own) && own.bit_offset == field.bit_offset;
        self.awaits_of(variable).into_iter().any(|suspension| {
            !suspension.saved.iter().any(is_same)
                && suspension.saved.iter().any(overlaps)
                && ((self.is_in_line && suspension.line == self.line)
                    || self.follows(variable, suspension))
        })
    }

    /// Whether a poll that resumes at the await can get here without declaring the variable anew.
    fn follows(&self, variable: &Declared, suspension: &Suspension) -> bool {
        let (machine, line, ranges) =
            (self.machine, line_of(&variable.die), variable.block.ranges());
        let declares = |at| {
            line > machine.head.line
                && line != suspension.line
                && machine.line_at(at) == Some(line)
                && !ranges.iter().any(|range| range.contains(&at))
        };
        let resumes = machine.resume_points(&|own| own.state == suspension.state);
        let is_unknown = !machine.flow.is_complete || resumes.is_empty();
        (is_unknown && (suspension.line <= self.line || !suspension.is_placed))
            || machine.reach(&resumes, &machine.cuts(), &declares).contains(&self.address)
    }

    /// Memory is up to date at a call. Between calls, a store may be late, or left out because
    /// another follows. A read for this line or a later one shows that neither has happened.
    fn in_future(&self, field: &Member, is_start: bool) -> Option<Location> {
        let (machine, size) = (self.machine, field.ty.size?);
        let place = machine.field(offset_of(field))?;
        let address = machine.flow.holder(self.address, place)?;
        let writes = |at| machine.uses(at, place, size).1;
        let confirms = |at| {
            machine.uses(at, place, size) == (true, false)
                && (is_start || machine.line_at(at).is_some_and(|line| line >= self.line))
        };
        let stops = |at| machine.flow.is_call(at) || writes(at) || confirms(at);
        Some(
            match machine.reach(&[self.address], &HashSet::new(), &stops).into_iter().any(writes) {
                true => Location::unavailable(CHANGING),
                false => Location::Whole(Storage::Memory(address)),
            },
        )
    }

    /// Whether code past the last await still uses the field, which shows that it is in scope.
    fn is_used_later(&self, field: &Member) -> bool {
        let machine = self.machine;
        let uses = |at: u64| {
            let distance = machine.flow.accessed(at)?.minus(machine.field(offset_of(field))?)?;
            Some(
                (0..field.ty.size? as i64).contains(&distance) && machine.line_at(at)? >= self.line,
            )
        };
        let leaves = |at| machine.line_at(at).is_some_and(|line| line < self.line);
        machine.suspensions().iter().all(|own| own.line < self.line)
            && (machine.reach(&[self.address], &machine.cuts(), &leaves).into_iter())
                .any(|at| uses(at) == Some(true))
    }

    fn locate(&self, variable: &Declared) -> Location {
        let stated = self.evaluator.variable(&variable.die);
        let is_stated = stated.unavailable_reason().is_none();
        if let Some(field) = self.field_of(variable) {
            return match is_stated {
                _ if !variable.is_certain && !self.is_used_later(field) => {
                    Location::unavailable(Unavailable::OptimizedOut)
                }
                _ if self.is_reused(variable, field) => Location::unavailable(MOVED),
                true => stated,
                false => self.in_future(field, false).unwrap_or(stated),
            };
        }
        // A slot in the frame is described for all of a scope, but lasts for only one poll.
        let is_saved = stated.mentions(&mut |part| matches!(part, LocationExpr::Load { .. }))
            && (self.awaits_of(variable).into_iter().flat_map(|own| &own.saved))
                .any(|own| variable.is_like(own));
        let is_in_slot = is_stated && variable.die.has_fixed_location() && !stated.is_static();
        match is_in_slot
            && !is_saved
            && self.awaits_of(variable).into_iter().any(|own| self.follows(variable, own))
        {
            true => Location::unavailable(NOT_KEPT),
            false => stated,
        }
    }

    /// The variable that an async function's body moves an argument to.
    fn rebinding(&self, name: &str) -> Option<&Declared> {
        self.declared.iter().find(|own| {
            (own.name == name || (name == "self" && own.name == "__self"))
                && line_of(&own.die) <= self.machine.head.line
        })
    }

    /// An argument as a first poll finds it.
    fn passed(&self, field: &Member) -> Location {
        let is_entry = self.address == self.machine.flow.code.entry;
        let at_entry = || {
            let address =
                self.machine.flow.holder(self.address, self.machine.field(offset_of(field))?)?;
            Some(Location::Whole(Storage::Memory(address)))
        };
        let stored = if is_entry { at_entry() } else { self.in_future(field, true) };
        let rebound = || {
            let stated = self.evaluator.variable(&self.rebinding(field.name.as_ref()?)?.die);
            let is_in_memory =
                stated.storages().iter().any(|own| matches!(own, Storage::Memory(_)))
                    || stated.mentions(&mut |part| matches!(part, LocationExpr::Load { .. }));
            (!is_in_memory).then_some(stated)
        };
        let stored = stored.filter(|own| own.unavailable_reason().is_none());
        stored.or_else(rebound).unwrap_or(Location::unavailable(Unavailable::OptimizedOut))
    }
}

impl Position {
    /// The address of the future, if this is in a coroutine and the code still has it.
    pub fn future_address(&self) -> Option<LocationExpr> {
        let machine = Machine::of(self.binary, self.function.as_ref()?)?;
        machine.flow.holder(machine.flow.code.instruction_start(self.address.0), machine.field(0)?)
    }

    /// As [`Position::variables`], if this is in a coroutine whose future is described.
    pub(crate) fn coroutine_variables(&self) -> Option<Vec<Variable>> {
        let function = self.function.as_ref()?;
        let machine = Machine::of(self.binary, function)?;
        let (future, body) = (machine.future.as_ref()?, &machine.die);
        let is_function = body.is_async_body();
        if is_function && !function.is_async() {
            return None;
        }
        let all = declared_in(body);
        let frame = Frame {
            machine: &machine,
            evaluator: self.evaluator()?,
            address: machine.flow.code.instruction_start(self.address.0),
            line: self.source.as_ref().map_or(0, |source| source.line),
            is_in_line: self.moment == Moment::Within,
            declared: self.in_scope(body, &all, machine.head.line),
            all,
        };
        let is_start = match self.moment {
            Moment::Entry => is_function,
            Moment::LineStart => machine.starts().contains(&frame.address),
            Moment::Within => false,
        };
        let variable = |name: &str, ty, location, role| Variable {
            name: name.to_string(),
            ty,
            location,
            role,
            length: None,
        };
        let (mut variables, mut rebound) = (Vec::new(), Vec::new());
        // A block uses what it captured in place, and so does a method under `#[async_trait]`.
        let uses_captures = !is_function || body.is_async_trait_body();
        for field in future.captures.iter().filter(|_| is_function) {
            let Some(name) = field.name.as_deref() else { continue };
            let rebinding = frame.rebinding(name);
            rebound.extend(rebinding.map(|own| own.die.key()));
            let location = match rebinding {
                _ if is_start => Some(frame.passed(field)),
                Some(own) => Some(frame.locate(own)),
                None => frame.in_future(field, false).filter(|_| uses_captures),
            };
            let location = location.unwrap_or(Location::unavailable(Unavailable::OptimizedOut));
            variables.push(variable(name, field.ty.clone(), location, Role::Parameter));
        }
        for local in frame.declared.iter().rev().filter(|own| !rebound.contains(&own.die.key())) {
            let location = match is_start && !function.is_inlined {
                true => Location::unavailable(Unavailable::NotInitialized),
                false => frame.locate(local),
            };
            variables.push(variable(&local.name, local.die.ty(), location, Role::Local));
        }
        for die in body.completed(variables_of).into_iter().filter(|_| !is_function) {
            let Some(name) = die.name().filter(|name| !HIDDEN.contains(&name.as_str())) else {
                continue;
            };
            let stated = frame.evaluator.variable(&die);
            let field = future.captures.iter().find(|own| own.name.as_ref() == Some(&name));
            let needs_field = stated.unavailable_reason().is_some() || self.moment == Moment::Entry;
            let stored = field.filter(|_| needs_field).and_then(|own| frame.in_future(own, false));
            let stated = Some(stated).filter(|_| self.moment != Moment::Entry);
            let location =
                stored.or(stated).unwrap_or(Location::unavailable(Unavailable::NotInitialized));
            variables.push(variable(&name, die.ty(), location, Role::Local));
        }
        Some(variables)
    }
}
