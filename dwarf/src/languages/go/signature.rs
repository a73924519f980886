//! Whether a Go function's debug information lists all of its parameters.
//!
//! It leaves out those that are unnamed or `_`, and a generic function's dictionary. The calling
//! convention, applied to the rest, would then find each in its neighbour's register.

use super::{is_result, stated_at_entry};
use crate::arch;
use crate::info::Die;
use crate::languages::parameters_of;
use crate::types::Type;
use crate::{Binary, Function, Location, LocationExpr, Storage};

impl Binary {
    pub(crate) fn lists_all_go_parameters(&self, function: &Function, die: &Die) -> bool {
        let (results, parameters): (Vec<Die>, Vec<Die>) =
            parameters_of(die).into_iter().partition(is_result);
        let [taken, given] =
            [&parameters, &results].map(|dies| dies.iter().map(Die::ty).collect::<Vec<Type>>());
        // A small parameter that is left out can hide in padding, but it still takes a register.
        let stated: Vec<Location> =
            parameters.iter().map(|own| stated_at_entry(own, function)).collect();
        let agrees = |(own, expected): (&Location, Location)| {
            let claims = |first| stated.iter().filter(|own| own.storages().contains(first)).count();
            match own.storages().first() {
                // One that is later assigned from another is given that one's register.
                Some(first) if claims(first) > 1 => true,
                Some(first @ Storage::Value(LocationExpr::Register(_))) => {
                    expected.storages().contains(first)
                }
                _ => true,
            }
        };
        self.go_record_at(function.entry).map(|record| record.argument_bytes())
            == Some(arch::go_argument_bytes(&taken, &given))
            && stated.iter().zip(arch::go_layout(&taken, &given).parameters).all(agrees)
    }
}
