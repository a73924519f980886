//! Runs DWARF expressions symbolically, turning them into [`LocationExpr`]s.

mod attribute;
#[cfg(test)]
mod tests;

use gimli::{AttributeValue, Encoding, Operation, Reader as _, UnitOffset, constants as dw};

use super::{Die, Unit};
use crate::arch::Register;
use crate::{FileAddress, Location, LocationExpr, Operator, Piece, Reader, Storage, Unavailable};

/// Operations run for one expression, over all its branches.
const MAX_STEPS: usize = 512;
/// `DW_OP_dup` can double an expression at each step.
const MAX_EXPR_SIZE: usize = 512;
const MAX_NESTING: usize = 4;

const MALFORMED: Unavailable = Unavailable::Other("malformed debug information");
const TOO_COMPLEX: Unavailable = Unavailable::Other("too complex to compute");

type Outcome<T> = Result<T, Unavailable>;

pub(crate) type FrameBase = Outcome<LocationExpr>;

#[derive(Clone)]
pub(crate) struct Evaluator {
    unit: Option<&'static Unit>,
    encoding: Encoding,
    address: u64,
    /// Which of the statements at `address` is about to run; without it, all have.
    view: Option<u32>,
    frame_base: FrameBase,
    nesting: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum BaseType {
    Generic,
    Integer {
        bits: u8,
        signed: bool,
    },
    /// Its bits can be moved, but not computed with.
    Float,
}

#[derive(Clone)]
struct Entry {
    expr: LocationExpr,
    ty: BaseType,
    size: usize,
    /// Whether it combines typed and untyped values, which the specification forbids.
    is_ill_typed: bool,
}

impl Entry {
    fn new(expr: LocationExpr) -> Entry {
        Entry { expr, ty: BaseType::Generic, size: 1, is_ill_typed: false }
    }

    fn derive(expr: LocationExpr, ty: BaseType, size: usize) -> Outcome<Entry> {
        let expr = match ty {
            BaseType::Integer { bits, signed } => expr.extend(bits, signed),
            _ => expr,
        };
        if size > MAX_EXPR_SIZE {
            Err(TOO_COMPLEX)
        } else {
            Ok(Entry { expr, ty, size: size + 1, is_ill_typed: false })
        }
    }
}

fn register_expr(register: gimli::Register) -> LocationExpr {
    match Register(register.0) {
        register if register.is_readable() => LocationExpr::Register(register),
        register => LocationExpr::Unavailable(Unavailable::InRegister(register)),
    }
}

/// LLVM rounds the size of a type that it computes in up to whole bytes, but names the true width.
fn width_in_name(name: &str) -> Option<u8> {
    let (_, bits) = name.strip_prefix("DW_ATE_")?.rsplit_once('_')?;
    bits.parse().ok().filter(|bits| (1..=64).contains(bits))
}

fn pop(stack: &mut Vec<Entry>) -> Outcome<Entry> {
    stack.pop().ok_or(MALFORMED)
}

fn arithmetic(operation: &Operation<Reader>, stack: &mut Vec<Entry>) -> Outcome<Entry> {
    use Operation as Op;
    let right = pop(stack)?;
    let is_unary = matches!(operation, Op::Abs | Op::Neg | Op::Not | Op::PlusConstant { .. });
    let left = if is_unary { right.clone() } else { pop(stack)? };
    let (bits, signed) = match left.ty {
        BaseType::Generic => (64, true),
        BaseType::Integer { bits, signed } => (bits, signed),
        BaseType::Float => return Err(Unavailable::Other("computed in floating point")),
    };
    let is_ill_typed = left.is_ill_typed || right.is_ill_typed || left.ty != right.ty;
    // LLVM does much of that harmlessly. But this is how it recovers a loop's counter from a
    // rewritten one, and it then takes the starting value from a register that has moved on.
    if is_ill_typed && matches!(operation, Op::Div) {
        return Err(Unavailable::Other("described by an ill-typed expression"));
    }
    // GCC can describe a shift by a negative count, which means nothing.
    let is_shift = matches!(operation, Op::Shl | Op::Shr | Op::Shra);
    if is_shift && matches!(right.expr, LocationExpr::Const(count) if (count as i64) < 0) {
        return Err(MALFORMED);
    }
    let (a, b, size) = (left.expr, right.expr, left.size + right.size);
    let less = |a: LocationExpr, b| a.binary(Operator::Less { signed }, b);
    let not = |a: LocationExpr| a.binary(Operator::Xor, LocationExpr::Const(1));
    let negated = |a| LocationExpr::Const(0).binary(Operator::Subtract, a);
    let truth = |expr| Entry::derive(expr, BaseType::Generic, size);
    let expr = match operation {
        Op::Abs => less(a.clone(), LocationExpr::Const(0)).select(negated(a), b),
        Op::Neg => negated(a),
        Op::Not => a.binary(Operator::Xor, LocationExpr::Const(u64::MAX)),
        Op::PlusConstant { value } => a.offset(*value as i64),
        Op::And => a.binary(Operator::And, b),
        Op::Or => a.binary(Operator::Or, b),
        Op::Xor => a.binary(Operator::Xor, b),
        Op::Plus => a.binary(Operator::Add, b),
        Op::Minus => a.binary(Operator::Subtract, b),
        Op::Mul => a.binary(Operator::Multiply, b),
        Op::Div => a.binary(Operator::Divide { signed }, b),
        Op::Mod => {
            a.binary(Operator::Remainder { signed: signed && left.ty != BaseType::Generic }, b)
        }
        Op::Shl => a.binary(Operator::ShiftLeft, b),
        Op::Shr => a.extend(bits, false).binary(Operator::ShiftRight { signed: false }, b),
        Op::Shra => a.extend(bits, true).binary(Operator::ShiftRight { signed: true }, b),
        Op::Eq => return truth(a.binary(Operator::Equal, b)),
        Op::Ne => return truth(not(a.binary(Operator::Equal, b))),
        Op::Lt => return truth(less(a, b)),
        Op::Gt => return truth(less(b, a)),
        Op::Le => return truth(not(less(b, a))),
        Op::Ge => return truth(not(less(a, b))),
        _ => return Err(Unavailable::Other("described by an unsupported DWARF operation")),
    };
    Ok(Entry { is_ill_typed, ..Entry::derive(expr, left.ty, size)? })
}

impl Evaluator {
    /// For expressions of call frame information, which belong to no unit.
    pub fn for_unwinding(encoding: Encoding) -> Evaluator {
        Evaluator {
            unit: None,
            encoding,
            address: 0,
            view: None,
            frame_base: Err(MALFORMED),
            nesting: 0,
        }
    }

    /// For the locations of entries in `unit` while the program is at `address`.
    pub fn new(unit: &'static Unit, address: u64, frame_base: FrameBase) -> Evaluator {
        Evaluator {
            unit: Some(unit),
            encoding: unit.entries.encoding(),
            address,
            view: None,
            frame_base,
            nesting: 0,
        }
    }

    pub fn at_view(self, view: Option<u32>) -> Evaluator {
        Evaluator { view, ..self }
    }

    /// The value of an expression that leaves one on the stack.
    pub fn value(&self, expression: Reader, initial: Option<LocationExpr>) -> LocationExpr {
        let stack = initial.map(Entry::new).into_iter().collect();
        match self.run(expression, 0, stack, &mut 0) {
            Ok(Location::Whole(Storage::Memory(expr) | Storage::Value(expr))) => expr,
            Ok(other) => LocationExpr::Unavailable(other.unavailable_reason().unwrap_or(MALFORMED)),
            Err(why) => LocationExpr::Unavailable(why),
        }
    }

    fn base_type(&self, base_type: UnitOffset) -> Outcome<BaseType> {
        if base_type.0 == 0 {
            return Ok(BaseType::Generic);
        }
        let die = self.unit.and_then(|unit| Die::at(unit, base_type)).ok_or(MALFORMED)?;
        let bits = match die.own_number(dw::DW_AT_byte_size) {
            _ if let Some(bits) = die.name().as_deref().and_then(width_in_name) => bits,
            Some(size @ 1..=8) => size as u8 * 8,
            _ => return Err(Unavailable::Other("computed in more than 64 bits")),
        };
        Ok(match die.own(dw::DW_AT_encoding) {
            Some(AttributeValue::Encoding(dw::DW_ATE_float)) => BaseType::Float,
            Some(AttributeValue::Encoding(dw::DW_ATE_signed | dw::DW_ATE_signed_char)) => {
                BaseType::Integer { bits, signed: true }
            }
            _ => BaseType::Integer { bits, signed: false },
        })
    }

    fn indexed_address(&self, index: gimli::DebugAddrIndex) -> Outcome<u64> {
        self.unit.and_then(|unit| unit.dwarf.address(&unit.entries, index).ok()).ok_or(MALFORMED)
    }

    fn nested(&self) -> Outcome<Evaluator> {
        (self.nesting < MAX_NESTING)
            .then(|| Evaluator { nesting: self.nesting + 1, ..self.clone() })
            .ok_or(TOO_COMPLEX)
    }

    fn referenced_variable(&self, offset: gimli::DebugInfoOffset) -> Outcome<Location> {
        let unit = self.unit.ok_or(MALFORMED)?;
        let key = unit.reference(AttributeValue::DebugInfoRef(offset)).ok_or(MALFORMED)?;
        Ok(self.nested()?.variable(&unit.lazy.info.die(key).ok_or(MALFORMED)?))
    }

    fn entry_value(&self, expression: Reader) -> Outcome<LocationExpr> {
        match self.nested()?.value(expression, None) {
            LocationExpr::Register(register) => Ok(LocationExpr::EntryRegister(register)),
            LocationExpr::Unavailable(Unavailable::InRegister(register)) => {
                Err(Unavailable::InRegister(register))
            }
            _ => Err(Unavailable::OptimizedOut),
        }
    }

    /// The entry that an operation pushes, having taken its operands.
    fn compute(&self, operation: Operation<Reader>, stack: &mut Vec<Entry>) -> Outcome<Entry> {
        use Operation as Op;
        Ok(Entry::new(match operation {
            Op::UnsignedConstant { value } => LocationExpr::Const(value),
            Op::SignedConstant { value } => LocationExpr::Const(value as u64),
            Op::ConstantIndex { index } => LocationExpr::Const(self.indexed_address(index)?),
            Op::Address { address } => LocationExpr::Address(FileAddress(address)),
            Op::AddressIndex { index } => {
                LocationExpr::Address(FileAddress(self.indexed_address(index)?))
            }
            Op::FrameOffset { offset } => self.frame_base.clone()?.offset(offset),
            Op::CallFrameCFA => LocationExpr::Cfa,
            Op::EntryValue { expression } => {
                self.entry_value(expression).unwrap_or_else(LocationExpr::Unavailable)
            }
            Op::ParameterRef { offset } => {
                let key =
                    self.unit.and_then(|unit| unit.reference(AttributeValue::UnitRef(offset)));
                LocationExpr::CallerParameter(key.ok_or(MALFORMED)?)
            }
            Op::TLS => LocationExpr::ThreadLocal(match pop(stack)?.expr {
                LocationExpr::Address(offset) => LocationExpr::Const(offset.0).into(),
                offset => offset.into(),
            }),
            Op::RegisterOffset { register, offset, base_type } => {
                return Entry::derive(
                    register_expr(register).offset(offset),
                    self.base_type(base_type)?,
                    1,
                );
            }
            Op::Deref { base_type, size, space: false } if size <= 8 => {
                let address = pop(stack)?;
                return Entry::derive(
                    address.expr.load(size),
                    self.base_type(base_type)?,
                    address.size,
                );
            }
            Op::TypedLiteral { base_type, value } => {
                let bits =
                    value.slice().iter().rev().fold(0, |bits, byte| (bits << 8) | u64::from(*byte));
                return Entry::derive(LocationExpr::Const(bits), self.base_type(base_type)?, 1);
            }
            Op::Convert { base_type } | Op::Reinterpret { base_type } => {
                let (value, ty) = (pop(stack)?, self.base_type(base_type)?);
                if matches!(operation, Op::Convert { .. })
                    && [ty, value.ty].contains(&BaseType::Float)
                {
                    return Err(Unavailable::Other("computed in floating point"));
                }
                return Entry::derive(value.expr, ty, value.size);
            }
            Op::Pick { index } => {
                return stack.iter().rev().nth(index.into()).cloned().ok_or(MALFORMED);
            }
            Op::Uninitialized => return Err(Unavailable::NotInitialized),
            Op::VariableValue { .. } => return Err(Unavailable::OptimizedOut),
            other => return arithmetic(&other, stack),
        }))
    }

    fn run(
        &self,
        code: Reader,
        start: usize,
        mut stack: Vec<Entry>,
        steps: &mut usize,
    ) -> Outcome<Location> {
        let mut rest = code;
        rest.skip(start).map_err(|_| MALFORMED)?;
        let mut pieces = Vec::new();
        let mut storage = None;
        let settle = |storage: Option<Storage>, stack: &mut Vec<Entry>| {
            let top = stack.pop().map(|address| Storage::Memory(address.expr));
            stack.clear();
            storage.or(top).unwrap_or(Storage::Unavailable(Unavailable::OptimizedOut))
        };
        while !rest.is_empty() {
            *steps += 1;
            if *steps > MAX_STEPS {
                return Err(TOO_COMPLEX);
            }
            let operation = Operation::parse(&mut rest, self.encoding).map_err(|_| MALFORMED)?;
            let next = code.len() - rest.len();
            let destination =
                |distance: i16| next.checked_add_signed(distance.into()).ok_or(MALFORMED);
            let depth = stack.len();
            match operation {
                Operation::Piece { size_in_bits: bits, bit_offset } => {
                    let storage = settle(storage.take(), &mut stack);
                    pieces.push(Piece { storage, bit_offset: bit_offset.unwrap_or(0), bits });
                }
                // A piece that cannot be computed does not spoil the others.
                _ if matches!(storage, Some(Storage::Unavailable(_))) => {}
                Operation::Nop => {}
                Operation::Drop => drop(pop(&mut stack)?),
                Operation::Swap if depth >= 2 => stack.swap(depth - 1, depth - 2),
                Operation::Rot if depth >= 3 => stack[depth - 3..].rotate_right(1),
                Operation::Register { register } => {
                    storage = Some(Storage::Value(register_expr(register)))
                }
                Operation::StackValue => storage = Some(Storage::Value(pop(&mut stack)?.expr)),
                Operation::ImplicitValue { data } => {
                    storage = Some(Storage::Bytes(data.slice().to_vec()))
                }
                Operation::ImplicitPointer { value, byte_offset: offset } => {
                    storage = Some(Storage::ImplicitPointer {
                        target: self.referenced_variable(value)?.into(),
                        offset,
                    });
                }
                Operation::Skip { target } => {
                    rest = code;
                    rest.skip(destination(target)?).map_err(|_| MALFORMED)?;
                }
                Operation::Bra { target } => {
                    let condition = pop(&mut stack)?.expr;
                    let taken = self.run(code, destination(target)?, stack.clone(), steps)?;
                    return merge(condition, taken, self.run(code, next, stack, steps)?, pieces);
                }
                other => match self.compute(other, &mut stack) {
                    Ok(entry) => stack.push(entry),
                    Err(why) => storage = Some(Storage::Unavailable(why)),
                },
            }
        }
        Ok(if pieces.is_empty() {
            Location::Whole(settle(storage, &mut stack))
        } else {
            Location::Pieces(pieces)
        })
    }
}

/// Joins the two outcomes of a branch, after the pieces that were finished before it.
fn merge(
    condition: LocationExpr,
    taken: Location,
    other: Location,
    mut pieces: Vec<Piece>,
) -> Outcome<Location> {
    let choose = |a: Storage, b: Storage| match (a, b) {
        (a, b) if a == b => a,
        (Storage::Value(a), Storage::Value(b)) => Storage::Value(condition.clone().select(a, b)),
        (Storage::Memory(a), Storage::Memory(b)) => Storage::Memory(condition.clone().select(a, b)),
        _ => Storage::Unavailable(TOO_COMPLEX),
    };
    match (taken, other) {
        (Location::Whole(a), Location::Whole(b)) if pieces.is_empty() => {
            Ok(Location::Whole(choose(a, b)))
        }
        (Location::Pieces(a), Location::Pieces(b))
            if a.iter().map(|p| p.bits).eq(b.iter().map(|p| p.bits)) =>
        {
            pieces.extend(
                a.into_iter()
                    .zip(b)
                    .map(|(a, b)| Piece { storage: choose(a.storage, b.storage), ..a }),
            );
            Ok(Location::Pieces(pieces))
        }
        _ => Err(TOO_COMPLEX),
    }
}
