//! Reading a read plan's value from a machine.

use std::sync::Arc;

use nsdb_ebpf::plan::{Expr, Stmt, Text};
use nsdb_ebpf::{Fault, Interpreter, Machine, Outcome};

use super::ReadPlan;
use super::read_plan::PointerTarget;
use crate::language::{WideText, decode_wide};
use crate::model::{Extent, Integer, ListKind, Pointee, Unavailable, Value};

/// Nested containers multiply, so one value has a limit of its own.
const MAX_ITEMS: usize = 100_000;

/// Names the function at a run-time address.
pub type SymbolNames<'a> = &'a dyn Fn(u64) -> Option<String>;

/// A wide string as text or, if its code units spell none, as their numbers.
pub fn wide_value(units: &[u32], size: u8, is_cut: bool) -> Value {
    let extent = if is_cut { Extent::Cut(None) } else { Extent::Whole };
    let number = |unit: &u32| Value::Integer(Integer { bits: (*unit).into(), size, signed: false });
    match decode_wide(units, size, is_cut) {
        Some(text) => Value::Text { bytes: text.into(), extent, address: None },
        None => {
            Value::List { kind: ListKind::Array, items: units.iter().map(number).collect(), extent }
        }
    }
}

/// The text that the characters spell or, if one that is needed is unavailable, their list.
fn characters(items: Vec<Value>, trims_zeros: bool) -> Value {
    let all = items.iter().map(|item| item.integer().map(|number| number.bits as u8));
    match all.take_while(|byte| trims_zeros || *byte != Some(0)).collect::<Option<Vec<u8>>>() {
        Some(bytes) => Value::Text { bytes: trimmed(bytes), extent: Extent::Whole, address: None },
        None => Value::List { kind: ListKind::Array, items, extent: Extent::Whole },
    }
}

fn trimmed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
    bytes
}

pub struct Decoder<'a> {
    interpreter: Interpreter<'a>,
    symbols: SymbolNames<'a>,
    /// The objects that are being shown around the current one.
    ancestors: Vec<(u64, Arc<str>)>,
    items: usize,
}

impl<'a> Decoder<'a> {
    pub fn new(machine: &'a dyn Machine, symbols: SymbolNames<'a>) -> Self {
        Decoder { interpreter: Interpreter::new(machine), symbols, ancestors: Vec::new(), items: 0 }
    }

    pub fn decode(&mut self, read_plan: &ReadPlan) -> Value {
        self.try_decode(read_plan)
            .unwrap_or_else(|fault| Value::Unavailable(Unavailable::of(fault)))
    }

    fn try_decode(&mut self, read_plan: &ReadPlan) -> Outcome<Value> {
        Ok(match read_plan {
            ReadPlan::Constant(value) => value.clone(),
            ReadPlan::Scalar { scalar, low, high, .. } => {
                let high = high.as_ref().map_or(Ok(0), |high| self.interpreter.evaluate(high))?;
                scalar.decode(u128::from(high) << 64 | u128::from(self.interpreter.evaluate(low)?))
            }
            ReadPlan::Text { text, limit, trims_zeros, .. } => {
                self.text(text, *limit as usize, *trims_zeros)?
            }
            ReadPlan::WideText { text, limit, .. } => self.wide_text(text, (*limit).into())?,
            ReadPlan::Pointer { address, var, target, .. } => {
                let address = self.interpreter.evaluate(address)?;
                self.interpreter.set(*var, address);
                self.pointer(address, target)
            }
            ReadPlan::Record { name, fields } => {
                let fields =
                    fields.iter().map(|(name, field)| (name.clone(), self.decode(field))).collect();
                Value::Record { name: name.clone(), fields }
            }
            ReadPlan::Items(kind, items) => Value::List {
                kind: *kind,
                items: items.iter().map(|item| self.decode(item)).collect(),
                extent: Extent::Whole,
            },
            ReadPlan::Characters { items, trims_zeros } => {
                characters(items.iter().map(|item| self.decode(item)).collect(), *trims_zeros)
            }
            ReadPlan::Sequence { kind, count, limit, index, step, item } => {
                let count = self.interpreter.evaluate(count)?;
                self.sequence(*kind, count, (*limit).into(), &mut |decoder, number| {
                    decoder.interpreter.set(*index, number);
                    decoder.interpreter.run(step)?.then(|| decoder.try_decode(item)).transpose()
                })?
            }
            ReadPlan::Choice(cases) => {
                for (condition, case) in cases {
                    if self.interpreter.evaluate(condition)? != 0 {
                        return self.try_decode(case);
                    }
                }
                Value::unavailable("none of its type's cases")
            }
            ReadPlan::Variant { name, payload } => Value::Variant {
                name: name.clone(),
                payload: payload.as_ref().map(|inner| self.decode(inner).into()),
            },
            ReadPlan::Dynamic { type_name, value } => Value::Dynamic {
                type_name: type_name.clone(),
                value: self.try_decode(value)?.into(),
            },
            ReadPlan::Written { words, write, raw, .. } => {
                let words = words
                    .iter()
                    .map(|word| self.interpreter.evaluate(word))
                    .collect::<Outcome<Vec<u64>>>()?;
                let raw = raw.as_ref().map(|raw| self.decode(raw));
                match (write(&words), raw) {
                    (Some(text), raw) => {
                        Value::Written { text: text.into(), raw: raw.map(Box::new) }
                    }
                    (None, raw) => {
                        raw.unwrap_or_else(|| Value::unavailable("it is out of its type's range"))
                    }
                }
            }
            ReadPlan::Late { key, planner, otherwise, .. } => {
                self.items += 1;
                match planner.0(self.interpreter.evaluate(key)?).filter(|_| self.items < MAX_ITEMS)
                {
                    Some(found) => Value::Dynamic {
                        type_name: found.0.clone(),
                        value: self.decode(&found.1).into(),
                    },
                    None => self.try_decode(otherwise)?,
                }
            }
            ReadPlan::Prepared(statements, inner) => {
                self.interpreter.run(statements)?;
                self.check_captures(statements)?;
                self.try_decode(inner)?
            }
        })
    }

    /// An object that is not there at all fails as one, rather than field by field.
    fn check_captures(&mut self, statements: &[Stmt]) -> Outcome<()> {
        for statement in statements {
            if let Stmt::Capture { address, length: length @ Expr::Const(1..), .. } = statement {
                let (start, machine) =
                    (self.interpreter.evaluate(address)?, self.interpreter.machine());
                let last = start.wrapping_add(self.interpreter.evaluate(length)? - 1);
                machine
                    .read(start, &mut [0])
                    .or_else(|fault| machine.read(last, &mut [0]).map_err(|_| fault))?;
            }
        }
        Ok(())
    }

    fn text(&mut self, text: &Text, limit: usize, trims_zeros: bool) -> Outcome<Value> {
        let mut bytes = Vec::new();
        self.interpreter.read_text(text, limit + 1, &mut bytes)?;
        let mut extent = Extent::Whole;
        if bytes.len() > limit {
            bytes.truncate(limit);
            extent = Extent::Cut(if let Text::Counted { length, .. } = text {
                self.interpreter.evaluate(length).ok()
            } else {
                None
            });
        } else if trims_zeros {
            bytes = trimmed(bytes);
        }
        Ok(Value::Text { bytes, extent, address: None })
    }

    fn wide_text(&mut self, text: &WideText, limit: u64) -> Outcome<Value> {
        let (start, size) = (self.interpreter.evaluate(&text.address)?, text.unit_size());
        let count =
            text.count.as_ref().map_or(Ok(u64::MAX), |own| self.interpreter.evaluate(own))?;
        let mut units = Vec::new();
        for index in 0..count.min(limit + 1) {
            let unit = Expr::Const(start.wrapping_add(index * u64::from(size))).load(size);
            match self.interpreter.evaluate(&unit)? {
                0 if text.is_terminated => break,
                unit => units.push(unit as u32),
            }
        }
        let is_cut = units.len() as u64 > limit;
        units.truncate(limit as usize);
        Ok(wide_value(&units, size, is_cut))
    }

    fn pointer(&mut self, address: u64, target: &PointerTarget) -> Value {
        let target = match target {
            _ if address == 0 => Pointee::NotFollowed,
            PointerTarget::None => Pointee::NotFollowed,
            PointerTarget::Code => {
                (self.symbols)(address).map_or(Pointee::NotFollowed, Pointee::Symbol)
            }
            PointerTarget::Text(text) => match self.decode(text) {
                Value::Text { bytes, extent, .. } => {
                    return Value::Text { bytes, extent, address: Some(address) };
                }
                Value::Unavailable(Unavailable::NotCaptured) => {
                    Pointee::Value(Value::Unavailable(Unavailable::NotCaptured).into())
                }
                numbers @ Value::List { .. } => Pointee::Value(numbers.into()),
                failure => return failure,
            },
            PointerTarget::Object(name, _)
                if self.ancestors.iter().any(|(at, ty)| *at == address && ty == name) =>
            {
                Pointee::Cycle
            }
            PointerTarget::Object(name, object) => {
                self.ancestors.push((address, name.clone()));
                let value = self.decode(object);
                self.ancestors.pop();
                match value {
                    Value::Unavailable(Unavailable::NotCaptured) => Pointee::NotFollowed,
                    value => Pointee::Value(value.into()),
                }
            }
        };
        Value::Pointer { address, target }
    }

    /// A container that is corrupt or changing ends where it stops making sense.
    fn sequence(
        &mut self,
        kind: ListKind,
        count: u64,
        limit: u64,
        item: &mut dyn FnMut(&mut Self, u64) -> Outcome<Option<Value>>,
    ) -> Outcome<Value> {
        let mut items = Vec::new();
        while (items.len() as u64) < count.min(limit) && self.items < MAX_ITEMS {
            self.items += 1;
            match item(self, items.len() as u64) {
                Ok(Some(value)) => items.push(value),
                Err(Fault::Other(why)) => items.push(Value::unavailable(why)),
                Err(fault) if items.is_empty() => return Err(fault),
                // This tells `print` that a later hit can supply the rest.
                Err(Fault::NotCaptured) => {
                    items.push(Value::Unavailable(Unavailable::NotCaptured));
                    break;
                }
                Ok(None) | Err(_) => break,
            }
        }
        let extent =
            if (items.len() as u64) < count { Extent::Cut(Some(count)) } else { Extent::Whole };
        Ok(Value::List { kind, items, extent })
    }
}
