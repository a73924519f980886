//! The variables in scope at a position, and where each one is.

use gimli::constants as dw;

use crate::arch::Register;
use crate::go_variables::SlotCheck;
use crate::info::{Die, Evaluator, FrameBase};
use crate::languages::go::{self, is_result};
use crate::languages::parameters_of;
use crate::parameters::{IN_PROLOGUE, is_in_frame};
use crate::stack_arguments::Held;
use crate::types::{Language, Type};
use crate::variable_length::with_lengths;
use crate::{Function, Location, LocationExpr, Moment, Position, SourceLine, Storage, Unavailable};

const MAX_BLOCKS: usize = 10_000;

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub ty: Type,
    pub location: Location,
    pub role: Role,
    /// The number of elements of a variable-length array.
    pub length: Option<LocationExpr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Parameter,
    Local,
    /// A global, or a function's static variable.
    Static,
}

fn locals_of(scope: &Die) -> Vec<Die> {
    let is_local =
        |die: &Die| die.tag() == dw::DW_TAG_variable && !die.own_flag(dw::DW_AT_declaration);
    scope.children().into_iter().filter(is_local).collect()
}

fn locate(
    variable: &Die,
    function: &Function,
    evaluator: &Evaluator,
    slots: &SlotCheck,
) -> Location {
    let location = evaluator.variable(variable);
    if variable.unit.language != Language::Go || variable.has_fixed_location() {
        return location;
    }
    slots.checked(go::corrected(location, variable, function), variable, function)
}

impl Position {
    /// Parameters in order, then locals from the innermost block outward.
    pub fn variables(&self) -> Vec<Variable> {
        if let Some(variables) = self.coroutine_variables() {
            return variables;
        }
        let Some(function) = self.function.as_ref().filter(|function| function.is_described())
        else {
            return Vec::new();
        };
        let Some((die, evaluator)) = function.die.as_ref().zip(self.evaluator()) else {
            return Vec::new();
        };
        let (results, parameters): (Vec<Die>, Vec<Die>) =
            parameters_of(die).into_iter().partition(is_result);
        let in_prologue = self.is_in_prologue();
        let slots = SlotCheck::new(self);
        let is_untouched = self.precedes_all_statements(function);
        let held = self.binary.held_by(function, &parameters);
        let stated = |(parameter, held): (&Die, &Held)| {
            let location = held.object_at(locate(parameter, function, &evaluator, &slots));
            let is_silent = location.unavailable_reason() == Some(Unavailable::OptimizedOut);
            match self.moment {
                _ if is_untouched && is_silent => {
                    evaluator.empty_range_at_entry(parameter).unwrap_or(location)
                }
                Moment::Within
                    if in_prologue && parameter.has_fixed_location() && is_in_frame(&location) =>
                {
                    Location::unavailable(IN_PROLOGUE)
                }
                _ => location,
            }
        };
        let mut places: Vec<Location> = parameters.iter().zip(&held).map(stated).collect();
        if self.moment == Moment::Entry {
            let passed = self.parameters_at_entry(function, &parameters, &held, places.clone());
            for ((place, passed), die) in places.iter_mut().zip(passed).zip(&parameters) {
                // A statement that left no code may have assigned to it.
                if is_untouched || die.has_fixed_location() || place.unavailable_reason().is_none()
                {
                    *place = passed;
                }
            }
        }
        let mut variables: Vec<Variable> = (parameters.iter().zip(places))
            .filter_map(|(die, place)| self.describe(die, Role::Parameter, place, &evaluator))
            .collect();
        let blocks = self.blocks(die);
        let mut external = Vec::new();
        let locals = blocks.iter().rev().flat_map(|block| {
            // An `extern` declaration hides the locals of the blocks around its own.
            let mut own = block.completed(locals_of);
            own.retain(|local| !external.contains(&local.name()));
            let declared = block.children().into_iter().filter(|child| {
                child.tag() == dw::DW_TAG_variable && child.own_flag(dw::DW_AT_declaration)
            });
            external.extend(declared.map(|child| child.name()));
            own
        });
        for local in locals.chain(results) {
            let copied = go::copied_parameter(&local, &parameters)
                .and_then(|name| variables.iter().position(|own| own.name == name));
            if let Some(original) = copied {
                let location = locate(&local, function, &evaluator, &slots);
                let copy = self.describe(&local, Role::Parameter, location, &evaluator);
                copy.filter(|_| !in_prologue)
                    .into_iter()
                    .for_each(|copy| variables[original] = copy);
                continue;
            }
            let mut location = locate(&local, function, &evaluator, &slots);
            let is_static =
                location.is_static() && matches!(location, Location::Whole(Storage::Memory(_)));
            let is_unset =
                local.has_fixed_location() && (in_prologue || self.precedes(&local, &location));
            let is_unset = is_unset || go::is_undeclared(&local, self.source.as_ref());
            if !is_static && (is_unset || (in_prologue && is_in_frame(&location))) {
                location = Location::unavailable(Unavailable::NotInitialized);
            }
            variables.extend(self.describe(
                &local,
                if is_static { Role::Static } else { Role::Local },
                location,
                &evaluator,
            ));
        }
        variables
    }

    /// Whether the function has a local of this name in any block, open here or not.
    pub fn declares(&self, name: &str) -> bool {
        let Some(die) = self.function.as_ref().and_then(|function| function.die.as_ref()) else {
            return false;
        };
        let mut scopes: Vec<Die> = die.origin_chain().collect();
        for _ in 0..MAX_BLOCKS {
            let Some(scope) = scopes.pop() else { break };
            if locals_of(&scope).iter().any(|local| local.name().as_deref() == Some(name)) {
                return true;
            }
            let children = scope.children().into_iter();
            scopes.extend(children.filter(|child| child.tag() == dw::DW_TAG_lexical_block));
        }
        false
    }

    fn describe(
        &self,
        die: &Die,
        role: Role,
        mut location: Location,
        evaluator: &Evaluator,
    ) -> Option<Variable> {
        let (mut name, mut ty) = (die.name()?, die.ty());
        let is_hidden = die.flag(dw::DW_AT_artificial) && role != Role::Parameter;
        // Go lists some parts of variables as variables, under names such as `order.len`.
        let is_part = die.unit.language == Language::Go && name.contains('.');
        if is_hidden || is_part || name.starts_with(['.', '~']) {
            return None;
        }
        // Go describes a variable that escaped to the heap by its address.
        if let (Some(plain), Some(target)) = (name.strip_prefix('&'), ty.pointee()) {
            (name, ty, location) = (
                plain.to_string(),
                target,
                Location::Whole(Storage::Memory(location.into_value(8))),
            );
        }
        if matches!(die.unit.language, Language::C | Language::Cpp) {
            ty = with_lengths(die, evaluator).unwrap_or(ty);
        }
        let length = ty.variable_length().cloned();
        Some(Variable { name, ty, location, role, length })
    }

    /// Whether this is the function's entry, and not a later line that shares its address.
    fn precedes_all_statements(&self, function: &Function) -> bool {
        let line = |source: &Option<SourceLine>| source.as_ref().map(|own| own.line);
        let is_first = || line(&self.source) <= line(&self.binary.entry_position(function).source);
        (self.address == function.entry || self.moment == Moment::Entry)
            && (self.view().is_none() || is_first())
    }

    fn is_in_prologue(&self) -> bool {
        let Some(function) = self.function.as_ref().filter(|function| !function.is_inlined) else {
            return false;
        };
        let before_end = || {
            self.binary
                .prologue_end(function)
                .is_some_and(|end| (function.entry..end).contains(&self.address))
        };
        self.moment == Moment::Entry
            || (self.moment == Moment::Within
                && self.binary.is_unoptimized(function)
                && before_end())
    }

    pub(crate) fn evaluator(&self) -> Option<Evaluator> {
        let outermost = self.with_outer_frames().pop()?.function?.die?;
        let evaluator = Evaluator::new(outermost.unit, self.address.0, self.frame_base(&outermost));
        Some(evaluator.at_view(self.view()))
    }

    /// The view of the statement that is about to run, among those that share this address.
    fn view(&self) -> Option<u32> {
        let function = self.function.as_ref().filter(|_| self.moment != Moment::Within)?;
        let die = function.die.as_ref()?;
        let lines = die.unit.lines();
        // Another copy of the same inlined function may have begun at this address.
        let is_stated_entry = die.own_address(dw::DW_AT_entry_pc) == Some(self.address.0);
        let earliest = die.own_number(dw::DW_AT_GNU_entry_view).filter(|_| is_stated_entry);
        let mut rows = lines.rows_in(self.address.0..self.address.0.saturating_add(1)).iter();
        let row = rows.find(|row| {
            row.is_statement
                && u64::from(row.view) >= earliest.unwrap_or(0)
                && lines.source_line(row) == self.source
        })?;
        Some(row.view)
    }

    fn frame_base(&self, function: &Die) -> FrameBase {
        let evaluator = Evaluator::new(function.unit, self.address.0, Err(IN_PROLOGUE));
        let base = evaluator.frame_base_of(function)?;
        let uses_base = |cfa: LocationExpr| cfa.any(&mut |expr| *expr == base);
        match &base {
            // Before the prologue and after the epilogue, the register belongs to the caller.
            LocationExpr::Register(Register::FRAME_POINTER)
                if !self.binary.cfa_at(self.address).is_none_or(uses_base) =>
            {
                Err(IN_PROLOGUE)
            }
            _ => Ok(base),
        }
    }
}
