//! Values whose types are known only at run time: Go's interfaces and Rust's trait objects.
//!
//! A few likely types get code of their own in a probe. For any other, the probe copies the object
//! and what look like its strings, and the type is looked up when the hit is shown. A bad guess
//! costs only a part that is not captured.

use std::rc::Rc;

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Stmt, Var};

use super::view::{Guess, Payload, Unforeseen, View};
use crate::operand::Operand;

/// How much of an object of an unforeseen type is copied.
pub(super) const GUESSED_BYTES: u64 = 256;
pub(super) const LOWEST_POINTER: u64 = 4096;
const HIGHEST_POINTER: u64 = 1 << 47;
const LONGEST_STRING: u64 = 1 << 26;

/// A type that an object may turn out to have, and the addresses of the table that marks it.
pub struct Candidate {
    pub ty: Type,
    pub table: Expr,
    pub table_size: u64,
    /// Whether a Go interface holds the value itself rather than its address.
    pub is_direct: bool,
}

/// What a program says of the types that are told apart at run time. A plain number is an address
/// in the file of the module that is being looked at.
pub trait DynamicTypes {
    /// The likeliest types behind a C++ base class, a Go interface or a Rust trait object.
    fn subtypes(&self, _ty: &Type) -> Vec<Candidate> {
        Vec::new()
    }

    /// The types with tables whose names `wanted` accepts.
    fn with_tables(&self, _wanted: &dyn Fn(&str) -> bool) -> Vec<Candidate> {
        Vec::new()
    }

    fn load_bias(&self) -> Expr {
        0.into()
    }

    fn marked_by(&self, _table: u64) -> Option<Candidate> {
        None
    }

    /// What the closure with this code has captured.
    fn closure(&self, _code: u64) -> Option<Type> {
        None
    }
}

/// For values that hold no such thing.
impl DynamicTypes for () {}

pub type Subtypes<'a> = &'a Rc<dyn DynamicTypes>;

/// An interface or a trait object.
#[derive(Clone)]
pub struct Erased {
    /// The address of its type's descriptor or vtable; zero for nil.
    pub table: Expr,
    pub data: Expr,
}

impl Erased {
    /// What it holds, if that has this type.
    pub fn holding(&self, candidate: &Candidate) -> Operand {
        match candidate.is_direct {
            true => Operand::value(candidate.ty.clone(), self.data.clone()),
            false => Operand::in_memory(candidate.ty.clone(), self.data.clone()),
        }
    }

    /// The cases that follow those in `first`. `declared` is the interface or the unsized type.
    pub(super) fn view(
        self,
        mut first: Vec<(Expr, Payload)>,
        (raw, declared): (&Operand, &Type),
        guess: Guess,
        types: Subtypes,
    ) -> View {
        for candidate in types.subtypes(declared) {
            let value = Payload::Dynamic(self.holding(&candidate));
            first.push((self.table.clone().equals(candidate.table), value));
        }
        let (key, data) = (self.table.clone().minus(types.load_bias()), self.data.clone());
        let types = types.clone();
        let unforeseen = Unforeseen {
            key,
            data,
            guess,
            find: Rc::new(move |table| Some(self.holding(&types.marked_by(table)?))),
            is_chained: declared.name.as_deref() == Some("error"),
            otherwise: Payload::Raw(raw.clone()).into(),
        };
        first.push((1.into(), Payload::Unforeseen(unforeseen)));
        View::Choice(first)
    }
}

pub(super) fn attempt_copy(address: Expr, length: impl Into<Expr>, limit: u64) -> Stmt {
    Stmt::Try(vec![Stmt::Capture { address, length: length.into(), limit: limit as u32 }])
}

pub(super) fn is_length(word: Var) -> Expr {
    word.get().minus(1).below(LONGEST_STRING)
}

/// The word after the one at `index` in an object of `size` bytes, or zero after its end.
pub(super) fn next_word(object: Var, size: Var, index: Var) -> Expr {
    let offset = index.get().times(8).plus(8);
    offset.clone().below(size).and(object.get().plus(offset).load(8))
}

/// For an object of which only the size is known: any word may point to a string or to a word.
pub(super) fn guess_by_words(data: Expr, size: Expr) -> Guess {
    Rc::new(move |limit, vars| {
        let [object, bytes, index, pointer, length] = std::array::from_fn(|_| vars.fresh());
        let is_pointer = pointer.get().minus(LOWEST_POINTER).below(HIGHEST_POINTER);
        let most = u64::from(limit).max(8);
        let follow = vec![
            length.set(next_word(object, bytes, index)),
            length.set(is_length(length).select(length.get().at_most(most), 8)),
            attempt_copy(pointer.get(), length, most),
        ];
        let body = vec![
            pointer.set(object.get().plus(index.get().times(8)).load(8)),
            Stmt::when(is_pointer, follow),
        ];
        vec![
            object.set(data.clone()),
            bytes.set(size.clone()),
            bytes.set(bytes.get().at_most(GUESSED_BYTES)),
            attempt_copy(object.get(), bytes, GUESSED_BYTES),
            Stmt::Loop {
                times: bytes.get().shift_right(3),
                limit: GUESSED_BYTES as u32 / 8,
                index,
                body,
            },
        ]
    })
}
