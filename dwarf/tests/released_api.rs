//! Code written against version 0.1 still compiles, and means the same.
#![allow(deprecated)]

use nsdb_dwarf::arch::Register;
use nsdb_dwarf::types::Type;
use nsdb_dwarf::{
    CallPointKind, FileAddress, Function, Location, LocationExpr, Position, Term, Unavailable,
};

const _: fn(&Position, FileAddress, &Function, &Term) -> Option<Term> = Position::passed_value;

#[test]
fn terms_are_location_expressions() {
    use Term::{Cfa, Load};
    let term: LocationExpr = Term::Cfa.load(4);
    assert!(matches!(&term, Load { address, size: 4 } if **address == Cfa));
    assert!(matches!(Term::Register(Register::RAX), Term::Register(Register::RAX)));
}

#[test]
fn old_call_point_kinds_match_exhaustively() {
    let name = |kind| match kind {
        CallPointKind::Return => "return",
        CallPointKind::TailCall(_) => "tail call",
        CallPointKind::Handover => "out",
        CallPointKind::Takeover => "in",
    };
    assert_eq!([CallPointKind::TailCallOut, CallPointKind::TailCallIn].map(name), ["out", "in"]);
}

#[test]
fn old_methods_forward() {
    let why = Unavailable::OptimizedOut;
    assert_eq!(Location::unavailable(why.clone()).obstacle(), Some(why));
    assert!(Type::char().is_letter() && !Type::bool().is_letter());
}
