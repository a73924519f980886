//! Turning the bits of a scalar into its value.

use nsdb_dwarf::types::{Enumeration, Kind, Type};

use crate::arch;
use crate::model::{Integer, Value};

/// A type whose values fit in 128 bits and have no parts.
#[derive(Clone, Debug)]
pub struct Scalar {
    ty: Type,
    size: u8,
    is_letter: bool,
}

impl Scalar {
    pub fn of(ty: &Type) -> Option<Scalar> {
        let size = ty.size.filter(|size| (1..=16).contains(size))? as u8;
        let is_wide_letter = matches!(ty.resolved().kind, Kind::Char { .. }) && size > 1;
        let is_scalar = ty.signedness().is_some() || ty.is_float();
        is_scalar.then(|| Scalar {
            ty: ty.resolved().clone(),
            size,
            is_letter: ty.is_character() || is_wide_letter,
        })
    }

    pub fn size(&self) -> u8 {
        self.size
    }

    pub fn decode(&self, raw: u128) -> Value {
        let signed = self.ty.signedness() == Some(true);
        let mut number = Integer { bits: raw, size: self.size, signed };
        number.bits = if signed { number.as_signed() as u128 } else { number.unsigned() };
        match &self.ty.kind {
            Kind::Bool if number.bits <= 1 => Value::Bool(number.bits == 1),
            Kind::Enum(enumeration) => match enum_name(enumeration, number.bits as u64) {
                Some(name) => Value::Enum { name: name.into(), number },
                None => Value::Integer(number),
            },
            Kind::Float => match (self.size, self.ty.name.as_deref()) {
                (4, _) => {
                    Value::Float { value: f32::from_bits(raw as u32).into(), is_single: true }
                }
                (8, _) => Value::Float { value: f64::from_bits(raw as u64), is_single: false },
                (16, Some(name)) if arch::is_extended_float(name) => {
                    match arch::extended_float(raw) {
                        Some(value) => Value::Float { value, is_single: false },
                        None => Value::unavailable("beyond the range of a double"),
                    }
                }
                _ => Value::unavailable("a float of an unsupported format"),
            },
            _ if self.is_letter => Value::Char(number),
            _ => Value::Integer(number),
        }
    }
}

/// A constant's name or, for an enum of flags, the names of the bits that are set.
fn enum_name(enumeration: &Enumeration, value: u64) -> Option<String> {
    if let Some((name, _)) = enumeration.members.iter().find(|(_, own)| *own == value) {
        return Some(name.clone());
    }
    let flags = || enumeration.members.iter().filter(|(_, own)| own.is_power_of_two());
    let all_flags = flags().fold(0, |all, (_, flag)| all | flag);
    // Constants that merely count upward are no flags, although 1, 2 and 4 are among them.
    let counts_upward =
        [1, 2, 3].iter().all(|n| enumeration.members.iter().any(|(_, own)| own == n));
    let is_flags = flags().count() >= 2
        && !counts_upward
        && enumeration.members.iter().all(|(_, own)| own & !all_flags == 0);
    if !is_flags || value & all_flags == 0 {
        return None;
    }
    let mut rest = value;
    let mut names = Vec::new();
    for (name, flag) in flags() {
        if rest & flag != 0 {
            names.push(name.clone());
            rest &= !flag;
        }
    }
    names.extend((rest != 0).then(|| format!("{rest:#x}")));
    Some(names.join(" | "))
}
