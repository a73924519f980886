//! The lengths of C's variable-length arrays, which are known only at a position.

use gimli::{AttributeValue, constants as dw};

use crate::info::{Die, Evaluator};
use crate::types::{Kind, LazyType, Representation, Type, TypeInfo};
use crate::{LocationExpr, Operator};

const MAX_LAYERS: usize = 16;

/// The type of `variable` with the length of each such array in it, if there is one.
pub(crate) fn with_lengths(variable: &Die, evaluator: &Evaluator) -> Option<Type> {
    rebuilt(&variable.entry_with(dw::DW_AT_type)?.own_reference(dw::DW_AT_type)?, evaluator, 0)
}

fn rebuilt(die: &Die, evaluator: &Evaluator, depth: usize) -> Option<Type> {
    let inner = || {
        let target = die.own_reference(dw::DW_AT_type).filter(|_| depth < MAX_LAYERS)?;
        rebuilt(&target, evaluator, depth + 1)
    };
    match die.tag() {
        dw::DW_TAG_array_type => array(die, inner(), evaluator),
        dw::DW_TAG_typedef
        | dw::DW_TAG_const_type
        | dw::DW_TAG_volatile_type
        | dw::DW_TAG_restrict_type
        | dw::DW_TAG_pointer_type
        | dw::DW_TAG_reference_type => {
            let (inner, ty) = (inner()?, die.as_type());
            let kind = match ty.kind {
                Kind::Qualified(qualifier, _) => Kind::Qualified(qualifier, inner),
                Kind::Pointer { reference, .. } => {
                    Kind::Pointer { target: LazyType::Ready(inner), reference }
                }
                _ => Kind::Typedef(inner),
            };
            Some(Type::new(TypeInfo { name: ty.name.clone(), kind, ..*ty }))
        }
        _ => None,
    }
}

/// `element` is given if it has a variable length itself.
fn array(die: &Die, element: Option<Type>, evaluator: &Evaluator) -> Option<Type> {
    let mut dimensions = die.children();
    dimensions.retain(|child| child.tag() == dw::DW_TAG_subrange_type);
    dimensions.truncate(MAX_LAYERS);
    if element.is_none() && dimensions.iter().all(|own| computed_length(own, evaluator).is_none()) {
        return None;
    }
    let wrap = |element: Type, dimension: &Die| match computed_length(dimension, evaluator) {
        Some(length) => {
            let array = element.array_of(None);
            let info = TypeInfo { name: None, kind: array.kind.clone(), ..*array };
            Type::represented(info, Representation::VariableLength(length))
        }
        None => element.array_of(dimension.constant_length()),
    };
    Some(dimensions.iter().rev().fold(element.unwrap_or_else(|| die.ty()), wrap))
}

fn computed_length(dimension: &Die, evaluator: &Evaluator) -> Option<LocationExpr> {
    let bound = |name| match dimension.own(name)? {
        AttributeValue::Exprloc(expression) => Some(evaluator.value(expression.0, None)),
        _ => {
            let holder = dimension.own_reference(name)?;
            Some(evaluator.variable(&holder).into_value(holder.ty().size?.clamp(1, 8) as u8))
        }
    };
    bound(dw::DW_AT_count).or_else(|| {
        Some(bound(dw::DW_AT_upper_bound)?.binary(Operator::Add, LocationExpr::Const(1)))
    })
}
