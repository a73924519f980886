//! libstdc++ and libc++: strings, arrays, tuples, optionals and smart pointers.

mod nodes;

use std::rc::Rc;

use nsdb_dwarf::names;
use nsdb_dwarf::types::{Kind, Language, Type, TypeInfo};
use nsdb_ebpf::plan::{Expr, Op, Text, Vars};

use super::view::{Payload, View};
use super::wide::{WideText, is_wide_character};
use crate::operand::{Operand, Place};

const MAX_ALTERNATIVES: u64 = 64;

/// `vector` for `std::__1::vector<int>`.
pub(super) fn standard_name(ty: &Type) -> Option<&str> {
    let name = ty.resolved().name.as_deref().filter(|name| name.starts_with("std::"))?;
    match names::components(name)[1..] {
        [own] | ["__cxx11" | "__1" | "__detail", own] => Some(names::without_arguments(own)),
        _ => None,
    }
}

/// A `std::chrono::duration` that counts in integers, by a whole number of nanoseconds.
pub(super) fn nanoseconds(operand: &Operand) -> Option<Expr> {
    let name = operand.ty.resolved().name.as_deref()?;
    let (_, ratio) = name
        .split_once("chrono::duration<")
        .filter(|(path, _)| ["std::", "std::__1::"].contains(path))?
        .1
        .split_once("ratio<")?;
    let mut terms =
        ratio.split(',').map(|term| term.trim_matches([' ', '>', 'l', 'L']).parse::<u64>().ok());
    let scaled = terms.next()??.checked_mul(super::notations::SECOND)?;
    let denominator =
        terms.next().unwrap_or(Some(1)).filter(|own| scaled.checked_rem(*own) == Some(0))?;
    let count = operand.find(&["__r", "__rep_"]).filter(|own| own.ty.signedness().is_some())?;
    Some(count.word().times(scaled / denominator))
}

pub(super) fn view(operand: &Operand, vars: &mut Vars) -> Option<View> {
    match standard_name(&operand.ty)? {
        "basic_string" => string(operand),
        "basic_string_view" => sequence(
            operand.find(&["_M_str", "__data", "__data_"])?,
            operand.find(&["_M_len", "__size", "__size_"])?.word(),
        ),
        "span" => span(operand),
        "vector" => vector(operand),
        "deque" => deque(operand),
        "queue" | "stack" | "priority_queue" => operand.member("c").map(View::Same),
        "array" => operand
            .find(&["_M_elems", "__elems_"])
            .filter(|elements| elements.array().is_some())
            .map(View::Same),
        "atomic" => operand.find(&["_M_i", "_M_p", "__a_value"]).map(View::Same),
        "tuple" => tuple(operand),
        "optional" => {
            let (is_engaged, value) = (
                operand.find(&["_M_engaged", "__engaged_"])?,
                operand.find(&["_M_value", "__val_"])?,
            );
            Some(View::Choice(vec![
                (is_engaged.word(), Payload::Plain(value)),
                (1.into(), Payload::Nothing("nullopt")),
            ]))
        }
        "variant" => variant(operand),
        "unique_ptr" => {
            let owned = operand.ty.composite()?.arguments.first()?.1.get();
            let is_owner = |ty: &Type| {
                ty.pointee()
                    .is_some_and(|target| owned.to_string().starts_with(&target.to_string()))
            };
            operand
                .search(&|_| true, &|member| is_owner(&member.ty))
                .or_else(|| operand.find_pointer())
                .map(View::Pointer)
        }
        "shared_ptr" => operand.find(&["_M_ptr", "__ptr_"]).map(View::Pointer),
        name => nodes::view(name, operand, vars),
    }
}

fn sequence(pointer: Operand, count: Expr) -> Option<View> {
    let element = pointer.ty.pointee()?;
    Some(match element.is_character() {
        true => View::Text(Text::Counted { address: pointer.word(), length: count }),
        false if is_wide_character(&element) => {
            View::WideText(WideText::counted(element, pointer.word(), count))
        }
        false => View::Slice { element, address: pointer.word(), count },
    })
}

/// The type of character in the name of a string class that has no members to tell it.
fn character_in(name: &str) -> Option<Type> {
    let own = name.split_once('<')?.1.split(',').next()?;
    let (size, kind) = match own {
        "char" => return Some(Type::char()),
        "wchar_t" => (4, Kind::Integer { signed: true }),
        "char16_t" => (2, Kind::Char { signed: false }),
        "char32_t" => (4, Kind::Char { signed: false }),
        _ => return None,
    };
    let (name, size) = (Some(own.into()), Some(size));
    Some(Type::new(TypeInfo { name, size, language: Language::Cpp, kind }))
}

fn string(operand: &Operand) -> Option<View> {
    if let (Some(data), Some(length)) =
        (operand.find(&["_M_p"]), operand.find(&["_M_string_length"]))
    {
        return sequence(data, length.word());
    }
    let (name, start) = (operand.ty.resolved().name.as_deref()?, operand.address()?);
    let word = |index: u64| start.clone().plus(index * 8).load(8);
    let pointer = |character: Type, address| Operand::value(character.pointer_to(), address);
    let (character, long_data, long_length, short_data) =
        match (operand.find(&["__l"]), operand.find(&["__s"])) {
            (Some(long), Some(short)) if long.member("__data_")?.address()? != start => (
                long.member("__data_")?.ty.pointee()?,
                long.member("__data_")?.word(),
                long.member("__size_")?.word(),
                short.member("__data_")?.address()?,
            ),
            // Clang leaves `std::string` to the library's own debug information. The inline namespace
            // in its name is a promise that the layout will never change.
            _ if operand.ty.size.is_some() => return None,
            _ if name.starts_with("std::__cxx11::basic_string<") => {
                return sequence(pointer(character_in(name)?, word(0)), word(1));
            }
            _ if name.starts_with("std::__1::basic_string<") => {
                let character = character_in(name)?;
                let short_data = start.clone().plus(character.size?);
                (character, word(2), word(1), short_data)
            }
            _ => return None,
        };
    let first_byte = start.load(1);
    let is_long = first_byte.clone().mask(1);
    let data = pointer(character, is_long.clone().select(long_data, short_data));
    sequence(data, is_long.select(long_length, first_byte.shift_right(1)))
}

fn span(operand: &Operand) -> Option<View> {
    let data = operand.find(&["_M_ptr", "__data", "__data_"])?;
    let fixed = || {
        let extent = operand.ty.resolved().name.as_deref()?.rsplit_once(',')?.1;
        extent.trim_matches(|c: char| !c.is_ascii_digit()).parse().ok().map(Expr::Const)
    };
    let count = operand
        .find(&["_M_extent_value", "__size", "__size_"])
        .map(|size| size.word())
        .or_else(fixed)?;
    Some(View::Slice { element: data.ty.pointee()?, address: data.word(), count })
}

fn vector(operand: &Operand) -> Option<View> {
    let start = operand.find(&["_M_start", "__begin_"])?;
    let Some(end) = operand.find(&["_M_finish", "__end_"]).filter(|end| end.ty.is_pointer()) else {
        return bit_vector(operand, &start);
    };
    let element = start.ty.pointee()?;
    let count = end.word().minus(start.word()).binary(Op::Divide { signed: false }, element.size?);
    Some(View::Slice { element, address: start.word(), count })
}

fn bit_vector(operand: &Operand, start: &Operand) -> Option<View> {
    let words = start.find_pointer()?.word();
    let count = match operand.find(&["_M_finish"]) {
        Some(end) => end
            .find_pointer()?
            .word()
            .minus(words.clone())
            .times(8)
            .plus(end.find(&["_M_offset"])?.word()),
        None => operand.find(&["__size_"])?.word(),
    };
    let bit = move |index: Expr| {
        words.clone().plus(index.clone().shift_right(3)).load(1).shift_right(index.mask(7)).mask(1)
    };
    Some(View::Indexed {
        count,
        item: Rc::new(move |index| Operand::value(Type::bool(), bit(index))),
    })
}

/// A table of pointers to blocks of one size, the first of which may be partly unused.
fn deque(operand: &Operand) -> Option<View> {
    let divided = |value: Expr, by: Expr| value.binary(Op::Divide { signed: false }, by);
    let table = operand.find(&["_M_node", "__begin_"])?;
    let element = table.ty.pointee()?.pointee()?;
    let size = element.size.filter(|size| *size > 0)?;
    let (skipped, per_block, count) = match operand.find(&["_M_start"]) {
        Some(start) => {
            let finish = operand.find(&["_M_finish"])?;
            let into_block = |end: &Operand, name: &str| {
                let bytes = end.member(name)?.word().minus(end.member("_M_first")?.word());
                Some(divided(bytes, size.into()))
            };
            let (skipped, per_block) =
                (into_block(&start, "_M_cur")?, into_block(&start, "_M_last")?);
            let blocks = finish.member("_M_node")?.word().minus(table.word()).shift_right(3);
            let used =
                blocks.binary(Op::Multiply, per_block.clone()).plus(into_block(&finish, "_M_cur")?);
            // libstdc++'s blocks are of 512 bytes, or of one element.
            let is_sound = per_block
                .clone()
                .equals((512 / size).max(1))
                .and(used.clone().minus(skipped.clone()).is_negative().equals(0));
            let count = is_sound.select(
                used.minus(skipped.clone()),
                Expr::fail("it is corrupt, or not yet constructed"),
            );
            (skipped, per_block, count)
        }
        None => {
            // libc++'s block size is part of its ABI, and is not stored.
            let per_block = if size < 256 { 4096 / size } else { 16 };
            let count = nodes::paired(operand, &["__size_"])?.word();
            (operand.find(&["__start_"])?.word(), per_block.into(), count)
        }
    };
    let item = move |index: Expr| {
        let position = skipped.clone().plus(index);
        let block =
            table.word().plus(divided(position.clone(), per_block.clone()).times(8)).load(8);
        let within = position.binary(Op::Remainder { signed: false }, per_block.clone());
        Operand::in_memory(element.clone(), block.plus(within.times(size)))
    };
    Some(View::Indexed { count, item: Rc::new(item) })
}

/// Each element is in a base class whose first template argument is its position.
fn tuple(operand: &Operand) -> Option<View> {
    let element = |position: usize| {
        let is_holder = |ty: &Type| {
            let arguments = ty
                .resolved()
                .name
                .as_deref()
                .and_then(|name| name.split_once('<'))
                .map_or("", |(_, rest)| rest);
            matches!(standard_name(ty), Some("_Head_base" | "__tuple_leaf"))
                && arguments.split(|c: char| !c.is_ascii_digit()).next()
                    == Some(&position.to_string())
        };
        let is_own = |member: &nsdb_dwarf::types::Member| {
            member.name.as_deref().is_none_or(|name| name == "__base_")
        };
        let holder = operand.search(&is_own, &|member| is_holder(&member.ty))?;
        Some(holder.part(holder.members().first()?))
    };
    Some((0..).map_while(element).collect::<Vec<_>>())
        .filter(|items| !items.is_empty())
        .map(View::Tuple)
}

/// The alternatives are a chain of unions, each with a first one and the rest.
fn variant(operand: &Operand) -> Option<View> {
    let index = operand.find(&["_M_index", "__index"])?.word();
    let mut rest = operand.find(&["_M_u", "__data"]);
    let mut cases = Vec::new();
    while let Some(union) = rest.filter(|_| (cases.len() as u64) < MAX_ALTERNATIVES) {
        let value = match (union.member("_M_first"), union.member("__head")) {
            (Some(first), _) => Operand::new(
                first.ty.composite()?.arguments.first()?.1.get(),
                Place::clone(&first.place),
            ),
            (_, Some(head)) => head.member("__value")?,
            _ => break,
        };
        cases.push((index.clone().equals(cases.len() as u64), Payload::Plain(value)));
        rest = union.member("_M_rest").or_else(|| union.member("__tail"));
    }
    cases.first()?;
    cases.push((1.into(), Payload::Nothing("valueless")));
    Some(View::Choice(cases))
}
