//! A container as its programmers think of it, and the pieces that its walk is built from.

use std::rc::Rc;

use nsdb_dwarf::types::{Composite, Kind, Language, Member, MemberRole, Type, TypeInfo};
use nsdb_ebpf::plan::{Expr, Stmt, Text, Var, Vars};

use super::wide::WideText;
use crate::operand::{Operand, Piece, Place};

#[expect(clippy::large_enum_variant, reason = "a view is matched at once and never stored")]
pub enum View {
    /// A mere wrapper around this.
    Same(Operand),
    /// A smart pointer, as the raw one.
    Pointer(Operand),
    Tuple(Vec<Operand>),
    Text(Text),
    WideText(WideText),
    Slice {
        element: Type,
        address: Expr,
        count: Expr,
    },
    Indexed {
        count: Expr,
        item: Rc<dyn Fn(Expr) -> Operand>,
    },
    Walk(Walk),
    Channel(Channel),
    /// The first case whose condition holds.
    Choice(Vec<(Expr, Payload)>),
}

/// A Go channel, which is nil unless `header` is set.
pub struct Channel {
    pub header: Expr,
    pub length: Expr,
    pub capacity: Expr,
    pub is_closed: Expr,
    /// The buffered items, in the order in which they will be received.
    pub item: Rc<dyn Fn(Expr) -> Operand>,
}

/// Gives `None` if the words make no such value.
pub type Writer = fn(&[u64]) -> Option<String>;

/// A value that people write in a notation of its own, such as a time or an IP address.
pub struct Notation {
    pub words: Vec<Expr>,
    pub write: Writer,
    /// Whether its own fields are the better form for a program.
    pub keeps_raw: bool,
}

/// A container whose items are found one after another: after `setup`, each `step` finds the next.
pub struct Walk {
    pub count: Expr,
    pub setup: Vec<Stmt>,
    pub step: Vec<Stmt>,
    /// Present for a map.
    pub key: Option<Operand>,
    pub item: Operand,
}

/// The statements that copy an object, and its strings up to a length.
pub type Guess = Rc<dyn Fn(u32, &mut Vars) -> Vec<Stmt>>;

/// A value whose type is looked up only when it is shown.
pub struct Unforeseen {
    /// What `find` takes.
    pub key: Expr,
    /// The one word that the object is found from.
    pub data: Expr,
    pub guess: Guess,
    pub find: Rc<dyn Fn(u64) -> Option<Operand>>,
    /// Whether it is followed even inside another such value, as a wrapped error is.
    pub is_chained: bool,
    pub otherwise: Box<Payload>,
}

pub enum Payload {
    Nothing(&'static str),
    Plain(Operand),
    /// The container's own fields.
    Raw(Operand),
    /// Shown with the name of its type.
    Dynamic(Operand),
    /// Of a type that no earlier case has.
    Unforeseen(Unforeseen),
    /// A case of a Rust enum, and the struct that holds its fields.
    Variant(String, Operand),
}

impl View {
    /// The number of bytes or items.
    pub fn length(&self, vars: &mut Vars) -> Option<Expr> {
        match self {
            View::Text(text) => Some(text.length(vars)),
            View::WideText(text) => Some(text.length(vars)),
            View::Slice { count, .. } | View::Indexed { count, .. } => Some(count.clone()),
            View::Walk(walk) => Some(walk.count.clone()),
            View::Channel(channel) => Some(channel.header.clone().and(channel.length.clone())),
            View::Tuple(items) => Some((items.len() as u64).into()),
            View::Same(operand) => operand.array()?.1,
            View::Pointer(_) | View::Choice(_) => None,
        }
    }
}

/// Runs `body` until it breaks, at most `limit` times.
pub(super) fn repeat(limit: u32, vars: &mut Vars, body: Vec<Stmt>) -> Stmt {
    Stmt::Loop { times: u64::from(limit).into(), limit, index: vars.fresh(), body }
}

pub(super) fn break_if(condition: Expr) -> Stmt {
    Stmt::when(condition, vec![Stmt::Break])
}

/// The word that is `offset` bytes into what `var` points to.
pub(super) fn word_at(var: Var, offset: u64) -> Expr {
    var.get().plus(offset).load(8)
}

/// How far into `ty` the nearest member with one of these names is.
pub(super) fn offset_of(ty: &Type, names: &[&str]) -> Option<u64> {
    Operand::in_memory(ty.clone(), 0.into()).find(names)?.address()?.constant()
}

/// A struct that is in no debug information. Each member has a name, an offset and a type.
pub(super) fn made_up(language: Language, name: &str, members: Vec<(&str, u64, Type)>) -> Type {
    let size = members.iter().map(|(_, at, ty)| at.saturating_add(ty.size.unwrap_or(0))).max();
    let member = |(name, offset, ty): (&str, u64, Type)| Member {
        name: Some(name.into()),
        ty,
        bit_offset: offset.saturating_mul(8),
        bit_size: None,
        role: MemberRole::Field,
    };
    let composite =
        Composite { members: members.into_iter().map(member).collect(), ..Composite::default() };
    let (name, size) = (Some(name.into()), size.or(Some(0)));
    Type::new(TypeInfo { name, size, language, kind: Kind::Composite(composite) })
}

pub(super) fn alias(name: &str, ty: &Type) -> Type {
    let (name, kind) = (Some(name.into()), Kind::Typedef(ty.clone()));
    Type::new(TypeInfo { name, size: ty.size, language: ty.language, kind })
}

pub(super) fn pair_of_words(words: [Expr; 2]) -> Place {
    let piece = |word| Piece { place: Place::Value(word), bit_offset: 0, bits: 64 };
    Place::Pieces(words.map(piece).into())
}
