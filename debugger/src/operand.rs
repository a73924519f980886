//! An object: its type, and where its bits are.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use nsdb_dwarf::types::{Kind, Language, Member, MemberRole, Type};
use nsdb_ebpf::plan::{Expr, Text};

#[derive(Clone, Debug)]
pub struct Operand {
    pub ty: Type,
    pub place: Place,
    /// The number of elements of an array whose type does not say.
    pub length: Option<Expr>,
    /// The lengths of the variable-length arrays that it holds or points to, outermost first.
    pub inner_lengths: Vec<Expr>,
    /// The width of a bitfield, which decides how C promotes it.
    pub bit_size: Option<u64>,
}

#[derive(Clone, Debug)]
pub enum Place {
    Memory(Expr),
    /// The low 64 bits. An object that is nowhere is a value that fails.
    Value(Expr),
    Bytes(Arc<[u8]>),
    Pieces(Arc<[Piece]>),
    /// A pointer that has no address, although its target has a place.
    PointerTo(Arc<Place>),
    /// A string that is not an object of the program, such as `str(p, n)`.
    Text(Text),
}

#[derive(Clone, Debug)]
pub struct Piece {
    pub place: Place,
    /// Where the piece starts within `place`.
    pub bit_offset: u64,
    pub bits: u64,
}

const MAX_SEARCH: usize = 2000;

fn optimized_out() -> Expr {
    Expr::fail("optimized out")
}

/// Up to eight bytes, in as few loads as never touch a byte beyond them.
fn load_bytes(address: Expr, bytes: u64) -> Expr {
    let first = 1 << bytes.max(1).ilog2();
    let low = address.clone().load(first as u8);
    if first >= bytes {
        low
    } else {
        low.merge(load_bytes(address.plus(first), bytes - first).shift_left(first * 8))
    }
}

impl Place {
    pub fn unavailable(why: impl Into<Arc<str>>) -> Place {
        Place::Value(Expr::fail(why))
    }

    /// Why the whole object is nowhere, if it is.
    pub fn failure(&self) -> Option<&Arc<str>> {
        if let Place::Memory(Expr::Fail(why)) | Place::Value(Expr::Fail(why)) = self {
            Some(why)
        } else {
            None
        }
    }

    /// Whether some part of the object is nowhere.
    pub fn has_failure(&self) -> bool {
        self.failure().is_some()
            || matches!(self, Place::Pieces(pieces) if pieces.iter().any(|piece| piece.place.has_failure()))
    }

    /// Up to 64 bits from `offset`, zero-extended.
    pub fn bits(&self, offset: u64, count: u64) -> Expr {
        let bits = match self {
            Place::Memory(address) => {
                let (address, skip) = (address.clone().plus(offset / 8), offset % 8);
                let low = load_bytes(address.clone(), (skip + count).div_ceil(8).min(8))
                    .shift_right(skip);
                if skip + count > 64 {
                    low.merge(address.plus(8).load(1).shift_left(64 - skip))
                } else {
                    low
                }
            }
            Place::Value(value @ Expr::Fail(_)) => value.clone(),
            Place::Value(value) if offset + count <= 64 => value.clone().shift_right(offset),
            Place::Bytes(bytes) if offset + count <= bytes.len() as u64 * 8 => {
                let from = bytes[offset as usize / 8..].iter().take(16).rev();
                Expr::Const(
                    (from.fold(0, |all, byte| (all << 8) | u128::from(*byte)) >> (offset % 8))
                        as u64,
                )
            }
            Place::Pieces(pieces) => {
                let (mut gathered, mut start, mut done) = (Expr::Const(0), 0u64, 0);
                for piece in pieces.iter() {
                    let within = (offset + done).wrapping_sub(start);
                    if done < count && within < piece.bits {
                        let taken = (piece.bits - within).min(count - done);
                        gathered = gathered.merge(
                            piece
                                .place
                                .bits(piece.bit_offset.saturating_add(within).min(1 << 60), taken)
                                .shift_left(done),
                        );
                        done += taken;
                    }
                    start = start.saturating_add(piece.bits);
                }
                return if done == count { gathered } else { optimized_out() };
            }
            Place::PointerTo(_) => Expr::fail("synthetic pointer"),
            Place::Value(_) | Place::Bytes(_) | Place::Text(_) => optimized_out(),
        };
        bits.extend(count as u8, false)
    }

    /// The part that starts `bytes` in.
    pub fn at(&self, bytes: u64) -> Place {
        let mut skip = bytes.min(1 << 56) * 8;
        match self {
            Place::Memory(address) => Place::Memory(address.clone().plus(bytes)),
            Place::Bytes(all) => Place::Bytes(all.get(bytes as usize..).unwrap_or_default().into()),
            Place::Pieces(pieces) => {
                let mut rest = Vec::new();
                for piece in pieces.iter() {
                    let skipped = skip.min(piece.bits);
                    skip -= skipped;
                    let bit_offset = piece.bit_offset.saturating_add(skipped);
                    rest.extend((skipped < piece.bits).then(|| Piece {
                        place: piece.place.clone(),
                        bit_offset,
                        bits: piece.bits - skipped,
                    }));
                }
                Place::Pieces(rest.into())
            }
            _ if bytes == 0 || self.failure().is_some() => self.clone(),
            _ => Place::Pieces(
                [Piece { place: self.clone(), bit_offset: skip, bits: 64u64.saturating_sub(skip) }]
                    .into(),
            ),
        }
    }

    /// The same place, with `change` applied to each address and value that it is made of.
    pub fn mapped(&self, change: &mut dyn FnMut(Expr) -> Expr) -> Place {
        match self {
            Place::Memory(address) => Place::Memory(change(address.clone())),
            Place::Value(value) => Place::Value(change(value.clone())),
            Place::Pieces(pieces) => Place::Pieces(
                pieces
                    .iter()
                    .map(|piece| Piece { place: piece.place.mapped(change), ..*piece })
                    .collect(),
            ),
            Place::PointerTo(target) => Place::PointerTo(target.mapped(change).into()),
            Place::Text(Text::Terminated { address, capacity }) => Place::Text(Text::Terminated {
                address: change(address.clone()),
                capacity: capacity.clone().map(change),
            }),
            Place::Text(Text::Counted { address, length }) => Place::Text(Text::Counted {
                address: change(address.clone()),
                length: change(length.clone()),
            }),
            Place::Bytes(_) | Place::Text(Text::ThreadName) => self.clone(),
        }
    }

    /// Whether `test` holds for some expression that the place is made of.
    pub fn any(&self, test: &dyn Fn(&Expr) -> bool) -> bool {
        let mut found = false;
        self.mapped(&mut |part| {
            found |= part.any(test);
            part
        });
        found
    }

    /// The first `size` bytes, last first.
    fn reversed(&self, size: u64) -> Place {
        let byte = |at: u64| Piece { place: self.clone(), bit_offset: at * 8, bits: 8 };
        match self.failure() {
            Some(_) => self.clone(),
            None => Place::Pieces((0..size.min(16)).rev().map(byte).collect()),
        }
    }

    /// A big-endian bitfield, whose `offset` counts from the top bit of the first byte.
    fn big_endian_bits(&self, offset: u64, count: u64) -> Expr {
        let bytes = (offset % 8 + count).div_ceil(8);
        self.at(offset / 8).reversed(bytes).bits(bytes * 8 - offset % 8 - count, count)
    }

    /// The simplest place for an object of `size` bytes that starts here.
    fn narrowed(self, size: Option<u64>) -> Place {
        match &self {
            Place::Pieces(pieces) => match (pieces.first(), size) {
                (Some(first), Some(size))
                    if first.bits / 8 >= size && first.bit_offset % 8 == 0 =>
                {
                    first.place.at(first.bit_offset / 8)
                }
                _ => self,
            },
            _ => self,
        }
    }
}

impl Operand {
    pub fn new(ty: Type, place: Place) -> Operand {
        let (ty, place) = match ty.in_native_order() {
            Some(native) => (native.clone(), place.reversed(native.size.unwrap_or(0))),
            None => (ty, place),
        };
        let place = place.narrowed(ty.size);
        Operand { place, ty, length: None, inner_lengths: Vec::new(), bit_size: None }
    }

    pub fn value(ty: Type, value: impl Into<Expr>) -> Operand {
        Operand::new(ty, Place::Value(value.into()))
    }

    pub fn in_memory(ty: Type, address: Expr) -> Operand {
        Operand::new(ty, Place::Memory(address))
    }

    pub fn text(text: Text) -> Operand {
        Operand::new(Type::char().array_of(None), Place::Text(text))
    }

    pub fn literal(bytes: &[u8]) -> Operand {
        Operand::new(
            Type::char().array_of(Some(bytes.len() as u64 + 1)),
            Place::Bytes([bytes, &[0]].concat().into()),
        )
    }

    pub fn address(&self) -> Option<Expr> {
        match &self.place {
            Place::Memory(address) => Some(address.clone()),
            other => other.failure().cloned().map(Expr::Fail),
        }
    }

    /// An integer or pointer, extended to 64 bits according to its sign; the bits of anything else.
    pub fn word(&self) -> Expr {
        let bits = self.ty.size.unwrap_or(8).clamp(1, 8) * 8;
        self.place.bits(0, bits).extend(bits as u8, self.ty.signedness() == Some(true))
    }

    pub fn retyped(&self, ty: Type) -> Operand {
        Operand::new(ty, self.place.clone())
    }

    /// What a pointer or reference points to.
    pub fn target(&self) -> Option<Operand> {
        let place = match &self.place {
            Place::PointerTo(place) => Place::clone(place),
            _ => Place::Memory(self.word()),
        };
        Some(self.inner(self.ty.pointee()?, place))
    }

    /// An element of this array or a target of this pointer, which has the type `ty`, at `place`.
    pub fn inner(&self, ty: Type, place: Place) -> Operand {
        let mut lengths = self.inner_lengths.iter().cloned();
        let length = ty.variable_length().and_then(|_| lengths.next());
        Operand { length, inner_lengths: lengths.collect(), ..Operand::new(ty, place) }
    }

    /// A pointer to this object, which is at `address`.
    pub fn pointer(&self, address: Expr) -> Operand {
        let own = self.length.iter().filter(|_| self.ty.variable_length().is_some());
        let inner_lengths = own.chain(&self.inner_lengths).cloned().collect();
        Operand { inner_lengths, ..Operand::value(self.ty.pointer_to(), address) }
    }

    /// In bytes, if it is known.
    pub fn size(&self) -> Option<Expr> {
        self.ty.size.map(Expr::Const).or_else(|| {
            let (element, length) = self.array()?;
            Some(length?.times(self.inner(element, self.place.clone()).size()?))
        })
    }

    /// The object itself, if this is a C++ reference to one.
    pub fn dereferenced(self) -> Operand {
        match self.ty.resolved().kind {
            Kind::Pointer { reference: true, .. } => self.target().unwrap_or(self),
            _ => self,
        }
    }

    pub fn part(&self, member: &Member) -> Operand {
        let ty = member.ty.clone();
        match (member.bit_size, member.role) {
            (Some(bits @ 1..=128), _) if ty.size == Some(16) && ty.signedness().is_some() => {
                let (offset, signed) = (member.bit_offset, ty.signedness() == Some(true));
                let part = |skip: u64| {
                    let count = (bits - skip).min(64);
                    self.place.bits(offset + skip, count).extend(count as u8, signed)
                };
                let high = match (bits > 64, signed) {
                    (true, _) => part(64),
                    (_, true) => part(0).is_negative().negated(),
                    _ => 0.into(),
                };
                let half = |word| Piece { place: Place::Value(word), bit_offset: 0, bits: 64 };
                let place = Place::Pieces([part(0), high].map(half).into());
                Operand { bit_size: Some(bits), ..Operand::new(ty, place) }
            }
            (Some(bits @ ..=64), _) => {
                let (offset, count) = (member.bit_offset, bits.max(1));
                let (ty, value) = match ty.in_native_order() {
                    Some(native) => (native.clone(), self.place.big_endian_bits(offset, count)),
                    None => (ty, self.place.bits(offset, count)),
                };
                let value = value.extend(bits as u8, ty.signedness() == Some(true));
                Operand { bit_size: Some(bits), ..Operand::value(ty, value) }
            }
            (Some(_), _) => Operand::new(ty, Place::unavailable("a bitfield wider than 64 bits")),
            (_, MemberRole::VirtualBase(slot)) => {
                let start = self.address().unwrap_or_else(optimized_out);
                Operand::in_memory(ty, start.clone().plus(start.load(8).offset(slot).load(8)))
            }
            _ => Operand::new(ty, self.place.at(member.bit_offset / 8)),
        }
    }

    pub fn members(&self) -> &[Member] {
        self.ty.composite().map_or(&[], |composite| &composite.members)
    }

    /// Breadth first, through the members that `enters` accepts.
    pub fn search(
        &self,
        enters: &dyn Fn(&Member) -> bool,
        wanted: &dyn Fn(&Member) -> bool,
    ) -> Option<Operand> {
        let mut level = vec![self.clone()];
        for next in 0..MAX_SEARCH {
            let holder = level.get(next)?.clone();
            if let Some(member) = holder.members().iter().find(|member| wanted(member)) {
                return Some(holder.part(member));
            }
            let inner = holder
                .members()
                .iter()
                .filter(|member| member.ty.composite().is_some() && enters(member));
            level.extend(inner.map(|member| holder.part(member)));
        }
        None
    }

    /// The member that the language finds under `name`: in a base class or an unnamed member too.
    pub fn member(&self, name: &str) -> Option<Operand> {
        let positional = format!("__{name}");
        let is_named = |member: &Member| {
            member.name.as_deref().is_some_and(|own| {
                own == name || (own == positional && name.starts_with(char::is_numeric))
            })
        };
        // Go promotes the fields of an embedded struct, which is named after its type.
        let is_embedded = |member: &Member| {
            let type_name = member.ty.name.as_deref().and_then(|name| name.rsplit('.').next());
            member.ty.language == Language::Go && type_name == member.name.as_deref()
        };
        self.search(&|member| member.name.is_none() || is_embedded(member), &is_named)
    }

    /// The nearest member with one of these names, however deeply it is wrapped.
    pub fn find(&self, names: &[&str]) -> Option<Operand> {
        self.search(&|_| true, &|member| {
            member.name.as_deref().is_some_and(|own| names.contains(&own))
        })
    }

    /// The nearest pointer, however deeply it is wrapped.
    pub fn find_pointer(&self) -> Option<Operand> {
        if self.ty.is_pointer() {
            Some(self.clone())
        } else {
            self.search(&|_| true, &|member| member.ty.is_pointer())
        }
    }

    /// The element type and length of an array.
    pub fn array(&self) -> Option<(Type, Option<Expr>)> {
        let Kind::Array { element, length } = &self.ty.resolved().kind else { return None };
        Some((element.clone(), self.length.clone().or(length.map(Expr::Const))))
    }
}
