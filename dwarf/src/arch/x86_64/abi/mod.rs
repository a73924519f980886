//! The System V calling convention: where arguments are at entry, and results at return.

mod classify;
#[cfg(test)]
mod tests;
mod win64;

use classify::{Class, Passing, passing};
pub(crate) use win64::{WIN64_HOMES, win64, win64_home};

use super::Register;
use crate::types::{Kind, Type};
use crate::{Location, LocationExpr, Piece, Storage, Unavailable};

const INTEGER_ARGUMENTS: [Register; 6] =
    [Register::RDI, Register::RSI, Register::RDX, Register::RCX, Register(8), Register(9)];
const VECTOR_ARGUMENTS: u16 = 8;
const UNKNOWN: Unavailable = Unavailable::Other("its place in the call is unknown");

pub struct CallLayout {
    /// Valid at the function's first instruction.
    pub parameters: Vec<Location>,
    /// Valid at a `ret`.
    pub results: Vec<Location>,
}

/// What a compiler does with an `__int128` argument that does not fit in the registers left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Int128 {
    /// As the ABI says: all of it goes on the stack, aligned to 16 bytes.
    Standard,
    /// As two `long`s, the first of which takes the last register.
    Split,
    /// On the stack, but a last register may or may not stay free for later arguments.
    MayTakeRegister,
}

impl Int128 {
    pub fn of_clang(major: u32) -> Int128 {
        if major < 18 { Int128::Split } else { Int128::MayTakeRegister }
    }
}

fn in_vector_register(index: u16) -> Storage {
    Storage::Unavailable(Unavailable::InRegister(Register(Register::XMM0.0 + index)))
}

fn in_registers(
    classes: &[Class],
    integers: &mut dyn Iterator<Item = Register>,
    vectors: &mut u16,
) -> Location {
    let mut storages: Vec<Storage> = Vec::new();
    for class in classes {
        storages.push(match class {
            Class::Padding => Storage::Bytes(vec![0; 8]),
            Class::Integer => integers.next().map_or(Storage::Unavailable(UNKNOWN), |r| {
                Storage::Value(LocationExpr::Register(r))
            }),
            Class::X87 | Class::X87Up => {
                Storage::Unavailable(Unavailable::InRegister(Register::ST0))
            }
            Class::Sse | Class::SseUp => {
                *vectors += u16::from(*class == Class::Sse);
                in_vector_register(vectors.saturating_sub(1))
            }
            Class::Memory => Storage::Unavailable(UNKNOWN),
        });
    }
    match <[Storage; 1]>::try_from(storages) {
        Ok([only]) => Location::Whole(only),
        Err(many) => Location::Pieces(
            many.into_iter().map(|storage| Piece { storage, bit_offset: 0, bits: 64 }).collect(),
        ),
    }
}

/// Where the integer argument with this zero-based index is at entry, if all are integers.
pub fn integer_argument(index: usize) -> LocationExpr {
    match INTEGER_ARGUMENTS.get(index) {
        Some(register) => LocationExpr::Register(*register),
        None => LocationExpr::Cfa.offset(8 * (index - INTEGER_ARGUMENTS.len()) as i64).load(8),
    }
}

/// Whether some convention could put one word at this offset from the canonical frame address, for
/// the parameter at `index`, which at most `words_before` words of arguments precede.
pub(crate) fn may_be_word_at(index: usize, words_before: usize, offset: i64) -> bool {
    let word = offset as usize / 8;
    word + INTEGER_ARGUMENTS.len() <= words_before
        || (offset >= WIN64_HOMES && (index..=index + 1).contains(&word))
}

/// Whether the compiler's flags decide if the type travels in a vector register or in memory.
pub(crate) fn is_wide_vector(ty: &Type) -> bool {
    matches!(passing(ty), Passing::WideVector)
}

/// The registers and stack that the arguments so far have left.
struct Free {
    integers: std::array::IntoIter<Register, 6>,
    vectors_used: u16,
    /// Unknown after an argument that may or may not be on the stack.
    stack: Option<u64>,
    /// Set once not even the integer registers can be followed.
    is_lost: bool,
}

impl Free {
    fn on_stack(&mut self, size: u64, alignment: u64) -> Option<LocationExpr> {
        let start = self.stack?.next_multiple_of(alignment.max(8));
        self.stack = Some(start + size.min(1 << 32));
        Some(LocationExpr::Cfa.offset(start as i64))
    }

    fn word(&mut self) -> Option<Storage> {
        match self.integers.next() {
            Some(register) => Some(Storage::Value(LocationExpr::Register(register))),
            None => self.on_stack(8, 8).map(Storage::Memory),
        }
    }

    fn place(&mut self, ty: &Type, int128: Int128) -> Option<Location> {
        let passing = passing(ty);
        self.is_lost |= matches!(passing, Passing::Unknown);
        if self.is_lost {
            return None;
        }
        let is_int128 = ty.size == Some(16) && ty.signedness().is_some();
        match passing {
            Passing::HiddenPointer => {
                let register = self.integers.next().map(LocationExpr::Register);
                let address = register.or_else(|| Some(self.on_stack(8, 8)?.load(8)))?;
                return Some(Location::Whole(Storage::Memory(address)));
            }
            Passing::WideVector => self.stack = None,
            Passing::Eightbytes(classes) if !classes.contains(&Class::X87) => {
                let count = |class| classes.iter().filter(|own| **own == class).count();
                if count(Class::Sse) > 0 && self.stack.is_none() {
                    // The count of vector registers is as uncertain as the stack.
                    self.is_lost = count(Class::Integer) > 0;
                    return None;
                } else if count(Class::Integer) <= self.integers.len()
                    && self.vectors_used + count(Class::Sse) as u16 <= VECTOR_ARGUMENTS
                {
                    return Some(in_registers(
                        &classes,
                        &mut self.integers,
                        &mut self.vectors_used,
                    ));
                } else if is_int128 && int128 == Int128::Split {
                    let halves = [self.word()?, self.word()?];
                    return Some(Location::Pieces(
                        halves.map(|storage| Piece { storage, bit_offset: 0, bits: 64 }).into(),
                    ));
                }
                self.is_lost =
                    is_int128 && int128 == Int128::MayTakeRegister && self.integers.len() == 1;
            }
            _ => {}
        }
        let address = self.on_stack(ty.size.unwrap_or(0), stack_alignment(ty))?;
        Some(Location::Whole(Storage::Memory(address)))
    }
}

/// DWARF does not say that a struct is packed, but its layout can show it.
fn stack_alignment(ty: &Type) -> u64 {
    let members = ty.composite().map_or(&[][..], |composite| &composite.members);
    let is_packed = !ty.size.unwrap_or(0).is_multiple_of(ty.alignment())
        || (members.iter().any(|member| {
            member.ty.alignment() == ty.alignment()
                && member.bit_size.is_none()
                && !(member.bit_offset / 8).is_multiple_of(ty.alignment())
        }));
    if is_packed { 1 } else { ty.alignment() }
}

pub fn system_v(parameters: &[Type], returns: &Type) -> CallLayout {
    system_v_with(parameters, returns, Int128::Standard)
}

pub(crate) fn system_v_with(parameters: &[Type], returns: &Type, int128: Int128) -> CallLayout {
    let mut free = Free {
        integers: INTEGER_ARGUMENTS.into_iter(),
        vectors_used: 0,
        stack: Some(0),
        is_lost: false,
    };
    let is_x87_pair = matches!(returns.resolved().kind, Kind::Complex)
        && !returns.resolved().name.as_deref().is_some_and(|name| name.contains("128"));
    let result = match passing(returns) {
        _ if returns.is_void() => None,
        Passing::Eightbytes(classes) => {
            Some(in_registers(&classes, &mut Register::RESULTS.into_iter(), &mut 0))
        }
        Passing::Memory if is_x87_pair => {
            Some(Location::unavailable(Unavailable::InRegister(Register::ST0)))
        }
        Passing::Memory | Passing::HiddenPointer => {
            free.integers.next();
            Some(Location::Whole(Storage::Memory(LocationExpr::Register(Register::RAX))))
        }
        Passing::WideVector | Passing::Unknown => {
            free.is_lost = true;
            Some(Location::unavailable(UNKNOWN))
        }
    };
    let place = |ty| free.place(ty, int128).unwrap_or(Location::unavailable(UNKNOWN));
    CallLayout {
        parameters: parameters.iter().map(place).collect(),
        results: result.into_iter().collect(),
    }
}
