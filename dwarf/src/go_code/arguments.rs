//! The registers that hold a Go function's arguments, for when its parameters are not described.

use crate::arch;
use crate::types::{Language, Type};
use crate::{LocationExpr, Moment, Position, Unavailable};

impl Position {
    /// Each integer register of Go's convention as it was at the entry, cut to the size of what it
    /// holds where that is known. Nothing if this is not Go code.
    pub fn go_argument_words(&self) -> Option<Vec<(Type, LocationExpr)>> {
        let binary = self.binary;
        let record = binary.go_record_at(self.address);
        let is_foreign = match self.function.as_ref().and_then(|function| function.language()) {
            Some(language) => language != Language::Go && record.is_none(),
            None => !binary.is_go() || (record.is_none() && binary.go_runtime().is_some()),
        };
        if is_foreign {
            return None;
        }
        let is_on_stack = record.is_some_and(|own| own.is_assembly())
            || binary.symbol_at(self.address).is_some_and(|own| own.name.ends_with(".abi0"));
        let obstacle = match &self.function {
            _ if !binary.is_known_go() => Some("the convention of this release of Go is not known"),
            Some(function) if function.is_inlined => Some("the call was inlined"),
            _ => is_on_stack.then_some("this function does not follow Go's register convention"),
        };
        let sizes = binary.code_at(self.address).ok().and_then(|code| {
            // A traceback's list leaves a generic function's dictionary out.
            let listed = record.filter(|own| code.is_integer_leaf() && !own.name().contains('['));
            code.spilled_argument_sizes().or_else(|| listed?.argument_sizes())
        });
        let word = |(index, register)| {
            let size = sizes.as_ref().map_or(Some(8), |sizes| sizes.get(index).copied());
            let missing = |why| LocationExpr::Unavailable(Unavailable::Other(why));
            let value = match (obstacle, size) {
                (Some(why), _) => missing(why),
                (_, None) => missing("no argument is in this register"),
                _ if self.moment == Moment::Entry => LocationExpr::Register(register),
                _ => LocationExpr::EntryRegister(register),
            };
            let size = size.filter(|size| matches!(size, 1 | 2 | 4)).unwrap_or(8);
            (Type::integer(size.into(), size >= 4), value)
        };
        Some(arch::go_argument_registers().into_iter().enumerate().map(word).collect())
    }
}
