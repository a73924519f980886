//! Go's interfaces, and the type descriptors that they point to.

use std::rc::Rc;

use nsdb_dwarf::types::{Language, Type};
use nsdb_ebpf::plan::{Expr, Stmt, Text, Vars};

use crate::language::dynamic::{
    Erased, GUESSED_BYTES, LOWEST_POINTER, Subtypes, attempt_copy, is_length, next_word,
};
use crate::language::view::{
    Guess, Payload, View, alias, break_if, made_up, pair_of_words, repeat, word_at,
};
use crate::operand::Operand;

/// Offsets in a type descriptor, which have not moved since Go 1.14. Its size comes first.
const POINTER_BYTES: u64 = 8;
const FLAGS: u64 = 20;
const KIND: u64 = 23;
const POINTER_MASK: u64 = 32;
const ELEMENT: u64 = 48;
/// In a descriptor, and also in the method table that points to it.
const HASH: u64 = 16;
const TYPE_IN_TABLE: u64 = 8;

const KIND_BITS: u64 = 0x1f;
const KIND_POINTER: u64 = 22;
const KIND_STRING: u64 = 24;
/// In the kind or in the flags, by version.
const IS_DIRECT: u64 = 1 << 5;
/// A flag: two values are equal if their bytes are.
const IS_PLAIN_MEMORY: u64 = 1 << 3;

/// How many errors that wrap one another are captured.
const CHAIN_LENGTH: u32 = 5;
/// What the compiler calls every pointer type in the code that generic functions share.
pub(super) const POINTER_SHAPE: &str = "go.shape.*uint8";

pub(in crate::language) fn interface(operand: &Operand) -> Option<Erased> {
    let head = operand.part(operand.members().first()?);
    let table = match operand.ty.resolved().name.as_deref()? {
        "runtime.eface" => head.word(),
        "runtime.iface" => head.word().and(head.word().plus(TYPE_IN_TABLE).load(8)),
        _ => return None,
    };
    Some(Erased { table, data: operand.member("data")?.word() })
}

pub(super) fn view(operand: &Operand, types: Subtypes) -> Option<View> {
    let held = interface(operand)?;
    let nil = vec![(operand.place.bits(0, 64).equals(0), Payload::Nothing("nil"))];
    Some(held.clone().view(nil, (operand, &operand.ty), guess(held), types))
}

fn kind(descriptor: Expr) -> Expr {
    descriptor.plus(KIND).load(1).mask(KIND_BITS)
}

/// The descriptor gives the object's size, and which of its words are pointers. The first
/// interface in it is captured next.
fn guess(held: Erased) -> Guess {
    Rc::new(move |limit, vars| {
        let [ty, data, object, size, words, mask, index, pointer, word] =
            std::array::from_fn(|_| vars.fresh());
        let limit = u64::from(limit);
        let slot = || object.get().plus(index.get().times(8));
        let is_pointer = |at: Expr| mask.get().shift_right(at).mask(1);
        let hash = |table: Expr| table.plus(HASH).load(4);
        let is_table = hash(word.get()).equals(hash(word_at(word, TYPE_IN_TABLE)));
        let next = vec![ty.set(word_at(word, TYPE_IN_TABLE)), data.set(pointer)];
        let in_interface = vec![
            attempt_copy(pointer.get(), 16, 16),
            Stmt::when(is_table.and(ty.get().equals(0)), next),
        ];
        let follows_plain_word = index.get().and(is_pointer(index.get().minus(1)).equals(0));
        let follow = vec![
            word.set(next_word(object, size, index)),
            // A slice's elements may be as wide as two words, but a string may end its page.
            Stmt::when(
                is_length(word),
                vec![
                    attempt_copy(pointer.get(), word.get().at_most(limit), limit),
                    Stmt::when(
                        index
                            .get()
                            .times(8)
                            .plus(16)
                            .below(size)
                            .and(is_pointer(index.get().plus(2)).equals(0)),
                        vec![attempt_copy(
                            pointer.get(),
                            word.get().times(16).at_most(GUESSED_BYTES),
                            GUESSED_BYTES,
                        )],
                    ),
                ],
            ),
            word.set(follows_plain_word.and(slot().offset(-8).load(8))),
            Stmt::when(Expr::Const(LOWEST_POINTER).below(word), in_interface),
        ];
        let each_word = vec![Stmt::Try(vec![
            pointer.set(is_pointer(index.get()).and(slot().load(8))),
            Stmt::when(pointer.get(), follow),
        ])];
        let each_object = vec![
            break_if(ty.get().and(data.get()).equals(0)),
            Stmt::when(kind(ty.get()).equals(KIND_POINTER), vec![ty.set(word_at(ty, ELEMENT))]),
            object.set(data),
            size.set(word_at(ty, 0)),
            size.set(size.get().at_most(GUESSED_BYTES)),
            attempt_copy(object.get(), size, GUESSED_BYTES),
            words.set(word_at(ty, POINTER_BYTES).shift_right(3)),
            mask.set(words.get().and(word_at(ty, POINTER_MASK).load(4))),
            ty.set(0),
            Stmt::Loop {
                times: words.get(),
                limit: GUESSED_BYTES as u32 / 8,
                index,
                body: each_word,
            },
        ];
        vec![
            ty.set(held.table.clone()),
            data.set(held.data.clone()),
            repeat(CHAIN_LENGTH, vars, each_object),
        ]
    })
}

/// Go's `==` on two interfaces. Values that only their own type's code can compare fail.
pub fn are_equal(left: Erased, right: Erased, vars: &mut Vars) -> Expr {
    let [ty, first, second, size] = std::array::from_fn(|_| vars.fresh());
    let byte = |offset| ty.get().plus(offset).load(1);
    let text = |data| Text::Counted { address: word_at(data, 0), length: word_at(data, 8) };
    let too_hard = || Expr::fail("values of its type cannot be compared; compare their members");
    let by_bytes = [1, 2, 4, 8].into_iter().fold(too_hard(), |rest, width: u8| {
        let is_same = first.get().load(width).equals(second.get().load(width));
        size.get().equals(u64::from(width)).select(is_same, rest)
    });
    let by_value = kind(ty.get()).equals(KIND_STRING).select(
        text(first).equals(&text(second), vars),
        byte(FLAGS).mask(IS_PLAIN_MEMORY).select(by_bytes, too_hard()),
    );
    let by_value = Expr::block(vec![size.set(word_at(ty, 0))], size.get().equals(0).or(by_value));
    let is_indirect = byte(FLAGS).merge(byte(KIND)).mask(IS_DIRECT).equals(0);
    let has_same_value =
        ty.get().equals(0).or(first.get().equals(second)).or(is_indirect.and(by_value));
    Expr::block(
        vec![ty.set(left.table), first.set(left.data), second.set(right.data)],
        ty.get().equals(right.table).and(has_same_value),
    )
}

/// A generic function's variable of a pointer type, as an interface that holds it. Its real type
/// is in the function's dictionary, at the index that its typedef is named after.
pub fn with_real_type(variable: &Operand, dictionary: &Expr) -> Option<Operand> {
    let index: u64 = variable.ty.name.as_deref()?.rsplit_once(".param")?.1.parse().ok()?;
    variable.ty.resolved().name.as_deref().filter(|name| name.starts_with(POINTER_SHAPE))?;
    let descriptor = dictionary.clone().plus(index.wrapping_mul(8)).load(8);
    let words = ["_type", "data"].into_iter().zip([0, 8]);
    let members = words.map(|(name, offset)| (name, offset, Type::void().pointer_to())).collect();
    let any = alias("interface {}", &made_up(Language::Go, "runtime.eface", members));
    let place = pair_of_words([variable.word().and(descriptor), variable.word()]);
    Some(Operand::new(any, place)).filter(|own| !own.place.has_failure())
}
