//! The keys and measures of aggregates.

use std::rc::Rc;
use std::sync::Arc;

use nsdb_commands::{Diagnostic, Phrase};
use nsdb_dwarf::types::{Kind, Type};
use nsdb_ebpf::KeyValue;
use nsdb_ebpf::plan::{Expr, Key, Measure};

use super::lower::refuse_function;
use super::{Lowerer, StringSource};
use crate::language::{self, DynamicTypes, Payload, View, code_units};
use crate::model::{Extent, Pointee, Value};
use crate::value::{Scalar, SymbolNames, wide_value};

/// How a key is shown.
#[derive(Clone, Debug)]
pub enum KeyStyle {
    Scalar(Scalar),
    Pointer {
        to_code: bool,
    },
    Text,
    /// Code units of this many bytes.
    WideText(u8),
    /// The same for every hit at a site, so the row's label carries it.
    Constant(Value),
    /// The names of a Rust enum's cases, by number.
    Cases(Vec<Arc<str>>),
    /// The type that an interface holds, by the address of its table in the file; or nil.
    HeldType(TypeNames),
}

#[derive(Clone)]
pub struct TypeNames(Rc<dyn DynamicTypes>);

impl PartialEq for TypeNames {
    fn eq(&self, other: &TypeNames) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl std::fmt::Debug for TypeNames {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("TypeNames")
    }
}

impl KeyStyle {
    pub fn decode(&self, key: &KeyValue, symbols: SymbolNames) -> Value {
        match (self, key) {
            (KeyStyle::Constant(value), _) => value.clone(),
            (KeyStyle::Scalar(scalar), KeyValue::Integer(bits)) => scalar.decode((*bits).into()),
            (KeyStyle::Pointer { to_code }, KeyValue::Integer(address)) => {
                let symbol = to_code.then(|| symbols(*address)).flatten();
                Value::Pointer {
                    address: *address,
                    target: symbol.map_or(Pointee::NotFollowed, Pointee::Symbol),
                }
            }
            (KeyStyle::Cases(names), KeyValue::Integer(number))
                if let Some(name) = names.get(*number as usize) =>
            {
                Value::Variant { name: name.clone(), payload: None }
            }
            (KeyStyle::HeldType(types), KeyValue::Integer(table)) => {
                let unknown = if *table == 0 { "nil" } else { "another type" };
                let name = types
                    .0
                    .marked_by(*table)
                    .map_or(unknown.into(), |own| own.ty.to_string().into());
                Value::Variant { name, payload: None }
            }
            (KeyStyle::WideText(size), KeyValue::Text { bytes, is_cut }) => {
                wide_value(&code_units(bytes, *size), *size, *is_cut)
            }
            (_, KeyValue::Text { bytes, is_cut }) => Value::Text {
                bytes: bytes.clone(),
                extent: if *is_cut { Extent::Cut(None) } else { Extent::Whole },
                address: None,
            },
            _ => Value::unavailable("none of its type's cases"),
        }
    }
}

/// Refuses what would need floating-point arithmetic in BPF.
pub(super) fn for_kernel(expr: Expr, phrase: &Phrase) -> Result<Expr, Diagnostic> {
    let computes = |part: &Expr| match part {
        Expr::AtEntry { value, .. } => value.any(&|inner| matches!(inner, Expr::Float(..))),
        other => matches!(other, Expr::Float(..)),
    };
    match expr.any(&computes) {
        true => Err(Diagnostic::new(
            phrase.expr.span,
            "this runs in the kernel, which can compare floats but not compute with them",
        )),
        false => Ok(expr),
    }
}

pub fn key_of(lowerer: &mut Lowerer, phrase: &Phrase) -> Result<(Key, KeyStyle), Diagnostic> {
    let operand = lowerer.lower(&phrase.expr)?;
    refuse_function(&operand, phrase.expr.span)?;
    if let Some(text) = lowerer.wide_string_of(&operand) {
        return Ok((
            Key::Text(text.bytes(&mut lowerer.vars)),
            KeyStyle::WideText(text.unit_size()),
        ));
    }
    match lowerer.string_of(&operand, false) {
        Some(StringSource::Read(text)) => return Ok((Key::Text(text), KeyStyle::Text)),
        Some(StringSource::Known(bytes)) => {
            return Ok((
                Key::Integer(0.into()),
                KeyStyle::Constant(Value::Text { bytes, extent: Extent::Whole, address: None }),
            ));
        }
        None => {}
    }
    let operand = lowerer.through_references(operand);
    if let Some(held) = language::erased(&operand) {
        let types = lowerer.dynamic_types();
        let table = held.table.clone().and(held.table.minus(types.load_bias()));
        return Ok((Key::Integer(table), KeyStyle::HeldType(TypeNames(types))));
    }
    if let Some(View::Choice(cases)) = lowerer.view(&operand).filter(|_| !operand.ty.is_pointer()) {
        let name = |payload: &Payload| match payload {
            Payload::Variant(name, _) => name.as_str().into(),
            Payload::Nothing(name) => (*name).into(),
            Payload::Plain(held) | Payload::Dynamic(held) => held.ty.to_string().into(),
            Payload::Raw(_) | Payload::Unforeseen(_) => "another type".into(),
        };
        let names = cases.iter().map(|(_, payload)| name(payload)).collect();
        let numbered = cases.into_iter().enumerate().rev();
        let number = numbered.fold(Expr::Const(u64::MAX), |rest, (number, (condition, _))| {
            condition.select(number as u64, rest)
        });
        return Ok((Key::Integer(number), KeyStyle::Cases(names)));
    }
    let scalar = lowerer.scalar(&phrase.expr)?;
    let to_code = scalar
        .ty
        .pointee()
        .is_some_and(|target| matches!(target.resolved().kind, Kind::Function { .. }));
    let style = Scalar::of(&scalar.ty).map_or(KeyStyle::Pointer { to_code }, KeyStyle::Scalar);
    Ok((Key::Integer(for_kernel(scalar.word(), phrase)?), style))
}

/// A float is measured by its whole part.
pub fn measure_of(lowerer: &mut Lowerer, phrase: &Phrase) -> Result<Measure, Diagnostic> {
    let operand = lowerer.lower(&phrase.expr)?;
    refuse_function(&operand, phrase.expr.span)?;
    let mut scalar = lowerer.scalar_of(operand, phrase.expr.span)?;
    if scalar.ty.pointee().is_some_and(|target| target.is_character()) {
        return Err(Diagnostic::new(
            phrase.expr.span,
            "a string cannot be measured; use `len(…)`, or `count LOC by …`",
        ));
    } else if scalar.ty.is_float() {
        scalar = lowerer.convert(&scalar, &Type::integer(8, true));
    }
    Ok(Measure {
        value: for_kernel(scalar.word(), phrase)?,
        signed: scalar.ty.signedness() == Some(true),
    })
}
