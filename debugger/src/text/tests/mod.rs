mod printf;
mod value;

use crate::model::{Integer, Value};

fn number(value: i128, size: u8, signed: bool) -> Integer {
    Integer { bits: value as u128, size, signed }
}

fn int(value: i32) -> Value {
    Value::Integer(number(value.into(), 4, true))
}

fn double(value: f64) -> Value {
    Value::Float { value, is_single: false }
}
