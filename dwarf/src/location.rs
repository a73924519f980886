//! Where a value is, as an expression over registers and memory that someone else evaluates.

use std::fmt;
use std::sync::Arc;

use crate::FileAddress;
use crate::register::Register;

/// A 64-bit quantity.
#[derive(Clone, Debug, PartialEq)]
pub enum LocationExpr {
    Const(u64),
    /// The run-time address of this place in the binary.
    Address(FileAddress),
    Register(Register),
    /// What the register held when the function was entered.
    EntryRegister(Register),
    /// A parameter that the compiler removed; the caller's call site may still describe it.
    CallerParameter(u64),
    /// The canonical frame address.
    Cfa,
    ThreadPointer,
    /// This offset in the binary's thread-local block.
    ThreadLocal(Arc<LocationExpr>),
    /// Zero-extended.
    Load {
        address: Arc<LocationExpr>,
        size: u8,
    },
    Binary(Operator, Arc<LocationExpr>, Arc<LocationExpr>),
    /// The low `bits`, extended.
    Extend {
        value: Arc<LocationExpr>,
        bits: u8,
        signed: bool,
    },
    Select {
        condition: Arc<LocationExpr>,
        then: Arc<LocationExpr>,
        otherwise: Arc<LocationExpr>,
    },
    Unavailable(Unavailable),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide { signed: bool },
    Remainder { signed: bool },
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight { signed: bool },
    Equal,
    Less { signed: bool },
}

impl LocationExpr {
    pub fn binary(self, operator: Operator, right: LocationExpr) -> LocationExpr {
        LocationExpr::Binary(operator, self.into(), right.into())
    }

    pub fn offset(self, bytes: i64) -> LocationExpr {
        if bytes == 0 {
            self
        } else {
            self.binary(Operator::Add, LocationExpr::Const(bytes as u64))
        }
    }

    pub fn load(self, size: u8) -> LocationExpr {
        LocationExpr::Load { address: self.into(), size }
    }

    pub fn extend(self, bits: u8, signed: bool) -> LocationExpr {
        if bits >= 64 { self } else { LocationExpr::Extend { value: self.into(), bits, signed } }
    }

    pub fn select(self, then: LocationExpr, otherwise: LocationExpr) -> LocationExpr {
        LocationExpr::Select {
            condition: self.into(),
            then: then.into(),
            otherwise: otherwise.into(),
        }
    }

    /// Whether `test` holds for this expression or one inside it.
    pub fn any(&self, test: &mut dyn FnMut(&LocationExpr) -> bool) -> bool {
        test(self)
            || match self {
                LocationExpr::ThreadLocal(a)
                | LocationExpr::Load { address: a, .. }
                | LocationExpr::Extend { value: a, .. } => a.any(test),
                LocationExpr::Binary(_, a, b) => a.any(test) || b.any(test),
                LocationExpr::Select { condition, then, otherwise } => {
                    condition.any(test) || then.any(test) || otherwise.any(test)
                }
                _ => false,
            }
    }
}

/// Why a value cannot be had.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unavailable {
    OptimizedOut,
    /// In a register that BPF cannot read.
    InRegister(Register),
    NotInitialized,
    Other(&'static str),
}

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Unavailable::OptimizedOut => f.write_str("optimized out"),
            Unavailable::InRegister(register) => write!(f, "in {register}"),
            Unavailable::NotInitialized => f.write_str("not yet initialized"),
            Unavailable::Other(why) => f.write_str(why),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Storage {
    Memory(LocationExpr),
    /// A register's content or a computed value.
    Value(LocationExpr),
    Bytes(Vec<u8>),
    /// A pointer that was optimized away, although what it points to can be found.
    ImplicitPointer {
        target: Box<Location>,
        offset: i64,
    },
    Unavailable(Unavailable),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Piece {
    pub storage: Storage,
    /// Where the piece starts within its storage.
    pub bit_offset: u64,
    pub bits: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    Whole(Storage),
    /// From the lowest bit of the object upward.
    Pieces(Vec<Piece>),
}

impl Location {
    pub fn unavailable(why: Unavailable) -> Location {
        Location::Whole(Storage::Unavailable(why))
    }

    /// The integer of `size` bytes that is here.
    pub(crate) fn into_value(self, size: u8) -> LocationExpr {
        match self {
            Location::Whole(Storage::Value(expr)) => expr.extend(size * 8, false),
            Location::Whole(Storage::Memory(address)) => address.load(size),
            other => LocationExpr::Unavailable(
                other.unavailable_reason().unwrap_or(Unavailable::OptimizedOut),
            ),
        }
    }

    pub fn storages(&self) -> Vec<&Storage> {
        match self {
            Location::Whole(storage) => vec![storage],
            Location::Pieces(pieces) => pieces.iter().map(|piece| &piece.storage).collect(),
        }
    }

    pub fn mentions(&self, test: &mut dyn FnMut(&LocationExpr) -> bool) -> bool {
        self.storages().into_iter().any(|storage| match storage {
            Storage::Memory(expr) | Storage::Value(expr) => expr.any(test),
            Storage::ImplicitPointer { target, .. } => target.mentions(test),
            Storage::Bytes(_) | Storage::Unavailable(_) => false,
        })
    }

    /// Why some part cannot be read, if one cannot.
    pub fn unavailable_reason(&self) -> Option<Unavailable> {
        let mut found = self.storages().into_iter().find_map(|storage| match storage {
            Storage::Unavailable(why) => Some(why.clone()),
            _ => None,
        });
        self.mentions(&mut |expr| {
            if let LocationExpr::Unavailable(why) = expr {
                found.get_or_insert(why.clone());
            }
            found.is_some()
        });
        found
    }

    /// Whether the object is found without a frame: a global, a static or a constant.
    pub fn is_static(&self) -> bool {
        use LocationExpr::{CallerParameter, Cfa, EntryRegister, Register};
        self.unavailable_reason().is_none()
            && !self.mentions(&mut |t| {
                matches!(t, Register(_) | EntryRegister(_) | CallerParameter(_) | Cfa)
            })
    }
}
