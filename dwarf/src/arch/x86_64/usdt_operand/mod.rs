//! USDT arguments: `SIZE@OPERAND`, with the operand in AT&T syntax.

#[cfg(test)]
mod tests;

use super::Register;
use crate::types::Type;
use crate::{FileAddress, Location, LocationExpr, Operator, Storage, Unavailable};

type SymbolLookup<'a> = &'a dyn Fn(&str) -> Option<FileAddress>;
type Outcome<T> = Result<T, Unavailable>;

const NOT_UNDERSTOOD: Unavailable = Unavailable::Other("its USDT operand is not understood");

/// One argument for each operand; one that cannot be read does not affect the others.
pub(crate) fn usdt_operands(text: &str, symbol: SymbolLookup) -> Vec<(Type, Location)> {
    let mut depth = 0;
    let is_separator = |c: char| {
        depth += i32::from(c == '(') - i32::from(c == ')');
        c == ' ' && depth <= 0
    };
    text.split(is_separator)
        .filter(|operand| !operand.is_empty())
        .map(|operand| argument(operand, symbol))
        .collect()
}

fn argument(text: &str, symbol: SymbolLookup) -> (Type, Location) {
    let has_size = |(size, _): &(&str, &str)| size.trim_matches(['-', 'f']).parse::<u8>().is_ok();
    let (size, operand) = text.split_once('@').filter(has_size).unwrap_or(("8", text));
    let (ty, storage) = match size.trim_matches(['-', 'f']).parse() {
        Ok(bytes @ (4 | 8 | 16)) if size.contains('f') => {
            (Type::float(bytes), storage(operand, symbol))
        }
        Ok(bytes @ (1 | 2 | 4 | 8 | 16)) => {
            (Type::integer(bytes, size.starts_with('-')), storage(operand, symbol))
        }
        _ => (Type::integer(8, false), Err(NOT_UNDERSTOOD)),
    };
    (ty, Location::Whole(storage.unwrap_or_else(Storage::Unavailable)))
}

fn register(text: &str) -> Outcome<LocationExpr> {
    let (register, lowest, bits) =
        text.trim().strip_prefix('%').and_then(Register::named).ok_or(NOT_UNDERSTOOD)?;
    if !register.is_readable() {
        return Err(Unavailable::InRegister(register));
    }
    let whole = LocationExpr::Register(register);
    let shifted = match lowest {
        0 => whole,
        _ => {
            whole.binary(Operator::ShiftRight { signed: false }, LocationExpr::Const(lowest.into()))
        }
    };
    Ok(shifted.extend(bits, false))
}

fn storage(operand: &str, symbol: SymbolLookup) -> Outcome<Storage> {
    if let Some(immediate) = operand.strip_prefix('$') {
        return sum(immediate, symbol).map(Storage::Value);
    }
    let (segment, operand) = match operand.strip_prefix("%fs:") {
        Some(rest) => (Some(LocationExpr::ThreadPointer), rest),
        None if operand.starts_with('%') => return register(operand).map(Storage::Value),
        None => (None, operand),
    };
    let (displacement, registers) =
        operand.strip_suffix(')').and_then(|o| o.rsplit_once('(')).unwrap_or((operand, ""));
    let mut parts = vec![sum(displacement, symbol)?];
    parts.extend(segment);
    let mut fields = registers.split(',').map(str::trim);
    match fields.next() {
        // The assembler turns `symbol(%rip)` into the symbol's own address.
        Some("%rip") if parts[0].any(&mut |expr| matches!(expr, LocationExpr::Address(_))) => {}
        Some("%rip") => return Err(NOT_UNDERSTOOD),
        None | Some("") => {}
        Some(base) => parts.push(register(base)?),
    }
    if let Some(index) = fields.next() {
        parts.push(
            register(index)?.binary(Operator::Multiply, sum(fields.next().unwrap_or("1"), symbol)?),
        );
    }
    parts
        .into_iter()
        .reduce(|a, b| a.binary(Operator::Add, b))
        .map(Storage::Memory)
        .ok_or(NOT_UNDERSTOOD)
}

/// Numbers and symbols joined by `+` and `-`.
fn sum(text: &str, symbol: SymbolLookup) -> Outcome<LocationExpr> {
    let mut total = LocationExpr::Const(0);
    let mut operator = Operator::Add;
    for (index, part) in text.split_inclusive(['+', '-']).enumerate() {
        let atom = part.trim_end_matches(['+', '-']).trim();
        let number = match atom.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16),
            None => atom.parse(),
        };
        match number {
            _ if index > 8 || atom.contains('@') => return Err(NOT_UNDERSTOOD),
            _ if atom.is_empty() => {}
            Ok(number) => total = total.binary(operator, LocationExpr::Const(number)),
            Err(_) => {
                let address = symbol(atom)
                    .ok_or(Unavailable::Other("its symbol is stripped or ambiguous"))?;
                total = total.binary(operator, LocationExpr::Address(address));
            }
        }
        operator = if part.ends_with('-') { Operator::Subtract } else { Operator::Add };
    }
    Ok(total)
}
