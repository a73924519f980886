//! The names that an expression can use, for completion.

use nsdb_commands::{Location, parse_expression};

use super::Debugger;
use crate::engine::Frame;
use crate::plan::{Lowerer, Scope, member_names};

const DOLLAR_NAMES: [&str; 9] =
    ["$retval", "$latency", "$pid", "$tid", "$comm", "$uid", "$gid", "$cpu", "$func"];
/// How many pointers and wrappers are looked through for members.
const MAX_UNWRAPPED: usize = 4;

/// The names that are known at one place.
pub struct Names(Scope);

impl Debugger {
    /// The names in a frame or, without one, the globals.
    pub fn names_in(&self, frame: Option<Frame>) -> Names {
        Names(frame.map_or_else(|| self.global_scope(), |frame| frame.variable_source().0.clone()))
    }

    /// The names that a probe at this location could use, if the location is found.
    pub fn names_at(&self, location: &Location) -> Option<Names> {
        self.symbols().first_scope(location).map(Names)
    }
}

impl Names {
    /// The variables and `$` names that start with `prefix`; only the locals if that is empty.
    pub fn variables(&self, prefix: &str) -> Vec<String> {
        let mut names: Vec<String> =
            self.0.locals.iter().map(|local| local.name.to_string()).collect();
        if !prefix.is_empty() {
            names.extend(self.0.specials.iter().map(|(name, _)| format!("${name}")));
            names.extend(DOLLAR_NAMES.map(String::from));
            names.extend(self.0.globals.variable_names(&|name| name.starts_with(prefix)));
        }
        names.retain(|name| name.starts_with(prefix));
        names
    }

    /// The members of the object that an expression is or points to.
    pub fn members(&self, expression: &str) -> Vec<String> {
        let (mut lowerer, mut names) = (Lowerer::new(&self.0), Vec::new());
        let phrase = parse_expression(expression, &|_| false);
        if let Ok(operand) = phrase.and_then(|phrase| lowerer.lower(&phrase.expr)) {
            let object =
                (0..MAX_UNWRAPPED).fold(operand, |own, _| lowerer.unwrap(&own).unwrap_or(own));
            member_names(&object.ty, &mut names);
        }
        names
    }
}
