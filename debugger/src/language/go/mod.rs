//! Go: strings, slices, maps, channels, closures, interfaces, times and several results.

mod contexts;
mod interfaces;
mod maps;
pub mod moved_stack;
pub mod runtime;

use std::rc::Rc;

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Op, Text, Vars};

pub(super) use self::interfaces::interface;
pub use self::interfaces::{are_equal, with_real_type};
use super::dynamic::{Subtypes, guess_by_words};
use super::notations;
use super::view::{Channel, Notation, Payload, Unforeseen, View};
use crate::operand::Operand;

/// How much of a closure is copied, since its size is not known until its code is.
const CLOSURE_BYTES: u64 = 64;

pub(super) fn view(operand: &Operand, types: Subtypes, vars: &mut Vars) -> Option<View> {
    let name = operand.ty.resolved().name.as_deref().unwrap_or_default();
    if let Some(target) = operand.ty.pointee() {
        return match target.resolved().name.as_deref()? {
            // It points to some other type than the byte that it claims.
            _ if name.starts_with(interfaces::POINTER_SHAPE) => {
                Some(View::Pointer(operand.retyped(Type::void().pointer_to())))
            }
            "runtime.funcval" if target.is_void() => Some(closure(operand, types)),
            header if header.starts_with("hchan<") => channel(operand),
            header => maps::view(operand, header, vars),
        };
    }
    let members: Vec<&str> =
        operand.members().iter().filter_map(|member| member.name.as_deref()).collect();
    match (name, &members[..]) {
        (_, ["str", "len"]) => Some(View::Text(Text::Counted {
            address: operand.member("str")?.word(),
            length: operand.member("len")?.word(),
        })),
        (_, ["array", "len", "cap"]) => {
            let array = operand.member("array")?;
            Some(View::Slice {
                element: array.ty.pointee()?,
                address: array.word(),
                count: operand.member("len")?.word(),
            })
        }
        ("runtime.iface" | "runtime.eface", _) => match operand.ty.name.as_deref() {
            Some(contexts::CONTEXT) if let Some(view) = contexts::context(operand, types) => {
                Some(view)
            }
            Some(contexts::CHAIN) => contexts::chain(operand, types, vars),
            Some(contexts::LAYER) => contexts::layer(operand, types),
            _ => interfaces::view(operand, types),
        },
        (_, ["__0", ..]) => {
            Some(View::Tuple(operand.members().iter().map(|member| operand.part(member)).collect()))
        }
        _ => None,
    }
}

/// A function value points to its code's address, which is followed by what it has captured.
fn closure(operand: &Operand, types: Subtypes) -> View {
    let (data, types) = (operand.word(), types.clone());
    let code = Operand::value(Type::unknown_function().pointer_to(), data.clone().load(8));
    let captured = Unforeseen {
        key: code.word().minus(types.load_bias()),
        data: data.clone(),
        guess: guess_by_words(data.clone(), CLOSURE_BYTES.into()),
        find: Rc::new(move |code| Some(Operand::in_memory(types.closure(code)?, data.clone()))),
        is_chained: false,
        otherwise: Payload::Plain(code).into(),
    };
    let is_nil = operand.word().equals(0);
    View::Choice(vec![(is_nil, Payload::Nothing("nil")), (1.into(), Payload::Unforeseen(captured))])
}

fn channel(operand: &Operand) -> Option<View> {
    let header = operand.target()?;
    let word = |name| Some(header.member(name)?.word());
    // Only the record of a waiting goroutine has the type of the elements.
    let element =
        header.member("recvq")?.member("first")?.target()?.member("elem")?.ty.pointee()?;
    let (buffer, first, slots, size) =
        (word("buf")?, word("recvx")?, word("dataqsiz")?, element.size?);
    let item = move |index: Expr| {
        let slot = first.clone().plus(index).binary(Op::Remainder { signed: false }, slots.clone());
        Operand::in_memory(element.clone(), buffer.clone().plus(slot.times(size)))
    };
    Some(View::Channel(Channel {
        header: operand.word(),
        length: word("qcount")?,
        capacity: word("dataqsiz")?,
        is_closed: word("closed")?.differs(0),
        item: Rc::new(item),
    }))
}

/// With a monotonic reading, `wall` has the seconds since 1885. Otherwise `ext` has those since the
/// year 1.
fn time(words: &[u64]) -> Option<String> {
    const FROM_1885: i64 = -2_682_288_000;
    const FROM_YEAR_1: i64 = -62_135_596_800;
    const NANOSECOND_BITS: u32 = 30;
    let [wall, ext] = *words.first_chunk()?;
    let seconds = match wall >> 63 {
        1 => (wall << 1 >> (NANOSECOND_BITS + 1)) as i64 + FROM_1885,
        _ => (ext as i64).checked_add(FROM_YEAR_1)?,
    };
    notations::date(seconds, wall & ((1 << NANOSECOND_BITS) - 1))
}

pub(super) fn notation(operand: &Operand) -> Option<Notation> {
    Some(match operand.ty.resolved().name.as_deref()? {
        "time.Duration" => Notation {
            words: vec![operand.word()],
            write: |words| notations::signed_duration(words[0] as i64),
            keeps_raw: true,
        },
        "time.Time" => Notation {
            words: vec![operand.member("wall")?.word(), operand.member("ext")?.word()],
            write: time,
            keeps_raw: false,
        },
        _ => return None,
    })
}
