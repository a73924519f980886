//! What a probe at a location could read.

use nsdb_commands::Location;
use nsdb_dwarf::{Position, Role};

use super::{Symbols, describe};
use crate::model::{Line, Result, ScopeCode, ScopeInfo, VariableInfo, VariableRole};
use crate::plan::{ProgramGlobals, ResolvedLocation, Scope, scope_at};

fn code(position: &Position) -> ScopeCode {
    let function = position.function.as_ref();
    ScopeCode {
        function: function.map_or("??".into(), |own| own.name.to_string()),
        is_inlined: function.is_some_and(|own| own.is_inlined),
        address: position.address.0,
        source: position.source.as_ref().map(Line::of),
    }
}

fn scope_info(location: &ResolvedLocation) -> ScopeInfo {
    let mut variables = Vec::new();
    let mut add =
        |declaration, role, location| variables.push(VariableInfo { declaration, role, location });
    if let ResolvedLocation::Kernel(location) = location {
        for local in location.scope().locals {
            add(local.operand.ty.declare(&local.name), VariableRole::Argument, String::new());
        }
    } else if let ResolvedLocation::Usdt(module, probe) = location {
        for (number, own) in (1..).zip(module.binary().usdt_arguments(probe)) {
            add(
                own.ty.declare(&format!("$arg{number}")),
                VariableRole::UsdtArgument,
                describe(&own.location),
            );
        }
    }
    let position = location.position();
    for variable in position.iter().flat_map(Position::variables) {
        let role = match variable.role {
            Role::Parameter => VariableRole::Argument,
            Role::Local => VariableRole::Local,
            _ => VariableRole::Static,
        };
        add(variable.ty.declare(&variable.name), role, describe(&variable.location));
    }
    let undescribed = location.module().filter(|module| !module.binary().has_debug_info());
    ScopeInfo {
        code: position.as_ref().map(code),
        variables,
        advice: undescribed.map(|module| module.debug_info_advice()),
    }
}

impl Symbols<'_> {
    /// The variables at each place that a location names. Each place is read when it is reached.
    pub fn scopes(
        &self,
        location: &Location,
    ) -> Result<impl ExactSizeIterator<Item = ScopeInfo> + use<>> {
        Ok(self.resolve(location)?.into_iter().map(|found| scope_info(&found)))
    }

    pub(crate) fn first_scope(&self, location: &Location) -> Option<Scope> {
        match self.resolve(location).ok()?.first()? {
            ResolvedLocation::Kernel(found) => Some(found.scope()),
            found => Some(scope_at(
                found.module()?,
                &found.position()?,
                &ProgramGlobals::new(self.target.modules()),
            )),
        }
    }
}
