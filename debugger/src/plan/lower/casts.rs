//! Casts and conversions between scalars.

use nsdb_commands::{self as syntax, TypeName};
use nsdb_dwarf::types::{Kind, Type};
use nsdb_ebpf::plan::{Expr, FloatOp};

use super::classes::{as_class, as_class_pointer};
use super::{Lowered, Lowerer, error};
use crate::operand::{Operand, Place};

impl Lowerer<'_> {
    /// Any scalar as the bits of a double.
    pub(super) fn double(&mut self, operand: &Operand) -> Expr {
        match (operand.ty.is_float(), operand.ty.size) {
            (true, Some(4)) => operand.word().widen_float(&mut self.vars),
            (true, Some(8)) => operand.word(),
            (true, _) => Expr::fail("a float of an unsupported format"),
            (false, _) => operand
                .word()
                .integer_to_float(operand.ty.signedness() == Some(true), &mut self.vars),
        }
    }

    /// From one scalar type of up to 64 bits to another.
    pub fn convert(&mut self, operand: &Operand, ty: &Type) -> Operand {
        let value = match (operand.ty.is_float(), &ty.resolved().kind) {
            (true, Kind::Float) if operand.ty.size == ty.size => operand.word(),
            (_, Kind::Float) if ty.size == Some(4) => {
                self.double(operand).float(FloatOp::Narrow, 0.into())
            }
            (_, Kind::Float) => self.double(operand),
            (true, Kind::Bool) => self.double(operand).shift_left(1).differs(0),
            (true, _) => self.double(operand).float_to_integer(&mut self.vars),
            (false, Kind::Bool) => operand.word().differs(0),
            (false, _) => operand.word(),
        };
        Operand::value(ty.clone(), Operand::value(ty.clone(), value).word())
    }

    pub(super) fn cast(&mut self, name: &TypeName, expr: &syntax::Expr) -> Lowered<Operand> {
        let (ty, operand) = (self.type_named(name)?, self.lower(expr)?);
        let is_scalar = ty.signedness().is_some() || ty.is_float() || ty.is_pointer();
        let is_wide = |ty: &Type| ty.size.is_some_and(|size| size > 8);
        match &operand.ty.resolved().kind {
            // A cast is what gives a variable without debug information its type.
            Kind::Opaque(_) => Ok(operand.retyped(ty)),
            _ if let Some(object) = as_class(&operand, &ty, name.span)? => Ok(object),
            _ if !is_scalar && matches!(operand.place, Place::Memory(_)) && !ty.is_void() => {
                Ok(operand.retyped(ty))
            }
            _ if !is_scalar || is_wide(&ty) => {
                error(name.span, format!("a value cannot be cast to {ty}; cast a pointer instead"))
            }
            Kind::Integer { .. } if is_wide(&operand.ty) && !ty.is_float() => {
                Ok(self.convert(&operand, &ty))
            }
            _ => {
                let scalar = self.scalar_of(operand, expr.span)?;
                let moved = as_class_pointer(&scalar, &ty, name.span)?;
                Ok(moved.unwrap_or_else(|| self.convert(&scalar, &ty)))
            }
        }
    }
}
