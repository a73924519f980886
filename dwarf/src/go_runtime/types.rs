//! The runtime's descriptors of types, as the same types that Go's DWARF would give.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use super::image::{Image, u32_at, u64_at, varint};
use crate::types::{
    Composite, Kind, Language, LazyType, Member, MemberRole, Type, TypeInfo, TypeSource,
};

/// What every descriptor starts with. What is particular to its kind follows.
const COMMON_SIZE: u64 = 48;
const MAX_NESTING: usize = 64;
const AMBIGUOUS: &str = "several types have this name; write the path of its package";
const MAX_FIELDS: u64 = 4096;

const HAS_PACKAGE: u8 = 1;
const HAS_EXTRA_STAR: u8 = 2;
const IS_NAMED: u8 = 4;

// The kinds, as package reflect numbers them.
const BOOL: u8 = 1;
const INT: u8 = 2;
const INT64: u8 = 6;
const UINT: u8 = 7;
const UINTPTR: u8 = 12;
const FLOAT32: u8 = 13;
const FLOAT64: u8 = 14;
const COMPLEX64: u8 = 15;
const COMPLEX128: u8 = 16;
const ARRAY: u8 = 17;
const CHANNEL: u8 = 18;
const FUNCTION: u8 = 19;
const INTERFACE: u8 = 20;
const MAP: u8 = 21;
const POINTER: u8 = 22;
const SLICE: u8 = 23;
const STRING: u8 = 24;
const STRUCT: u8 = 25;
const UNSAFE_POINTER: u8 = 26;

pub(crate) struct RuntimeTypes {
    image: &'static Image,
    data: Range<u64>,
    release: u32,
    descriptors: OnceLock<Vec<Descriptor>>,
    read: Mutex<HashMap<u64, Type>>,
}

#[derive(Clone, Copy)]
struct Descriptor {
    address: u64,
    size: u64,
    flags: u8,
    kind: u8,
    /// With the names of packages, and not their paths.
    name: &'static str,
}

fn go_type(name: &str, size: u64, kind: Kind) -> Type {
    Type::new(TypeInfo { name: Some(name.into()), size: Some(size), language: Language::Go, kind })
}

fn pointer(target: LazyType) -> Kind {
    Kind::Pointer { target, reference: false }
}

fn unsafe_pointer() -> Type {
    go_type("unsafe.Pointer", 8, pointer(LazyType::Ready(Type::void())))
}

fn field(name: &str, ty: Type, offset: u64) -> Member {
    let (name, role) = (Some(name.into()), MemberRole::Field);
    Member { name, ty, bit_offset: offset * 8, bit_size: None, role }
}

fn words<const N: usize>(fields: [(&str, Type); N]) -> Composite {
    let members = fields.into_iter().zip(0..).map(|((name, ty), at)| field(name, ty, at * 8));
    Composite { members: members.collect(), ..Composite::default() }.aligned()
}

fn interface(has_methods: bool) -> Type {
    let word = unsafe_pointer;
    let table = words([("Inter", word()), ("Type", word()), ("Hash", word()), ("Fun", word())]);
    let (name, head) = match has_methods {
        true => (
            "runtime.iface",
            ("tab", go_type("runtime.itab", 32, Kind::Composite(table)).pointer_to()),
        ),
        false => ("runtime.eface", ("_type", word())),
    };
    go_type(name, 16, Kind::Composite(words([head, ("data", word())])))
}

impl TypeSource for RuntimeTypes {
    fn load(&'static self, address: u64) -> Type {
        self.nested(address, 0)
    }
}

impl RuntimeTypes {
    pub(super) fn new(image: &'static Image, data: &Range<u64>, release: u32) -> RuntimeTypes {
        let (descriptors, read) = Default::default();
        RuntimeTypes { image, data: data.clone(), release, descriptors, read }
    }

    /// A name is a byte of flags, a length and the text.
    fn name_at(&self, address: u64) -> Option<&'static str> {
        let mut rest = self.image.bytes(address)?.get(1..)?;
        let length = varint(&mut rest)?;
        std::str::from_utf8(rest.get(..length as usize)?).ok()
    }

    fn name_by_offset(&self, offset: u32) -> Option<&'static str> {
        let address = self.data.start.checked_add(offset.into())?;
        self.name_at(Some(address).filter(|address| offset != 0 && self.data.contains(address))?)
    }

    /// Nothing unless the bytes are consistent, since descriptors lie among other data.
    fn descriptor_in(&self, bytes: &[u8], address: u64) -> Option<Descriptor> {
        let [flags, alignment, field_alignment, kind] = *bytes.get(20..)?.first_chunk()?;
        let (size, pointer_bytes, kind) = (u64_at(bytes, 0)?, u64_at(bytes, 8)?, kind & 0x1f);
        let is_consistent = (BOOL..=UNSAFE_POINTER).contains(&kind)
            && matches!(alignment, 1 | 2 | 4 | 8)
            && alignment == field_alignment
            && size < 1 << 48
            && size.is_multiple_of(alignment.into())
            && pointer_bytes <= size
            && pointer_bytes.is_multiple_of(8);
        let name = self.name_by_offset(u32_at(bytes, 40).filter(|_| is_consistent)?)?;
        let name = if flags & HAS_EXTRA_STAR != 0 { name.strip_prefix('*')? } else { name };
        Some(Descriptor { address, size, flags, kind, name })
    }

    /// The runtime lists only the types that `reflect` may have to make, so all are searched for.
    fn descriptors(&self) -> &[Descriptor] {
        self.descriptors.get_or_init(|| {
            let start = self.data.start.checked_next_multiple_of(8).unwrap_or(self.data.end);
            let bytes = self.image.bytes(start).unwrap_or_default();
            let size = bytes.len().min(self.data.end.saturating_sub(start) as usize);
            let at = |offset| self.descriptor_in(&bytes[offset..], start + offset as u64);
            (0..size).step_by(8).filter_map(at).collect()
        })
    }

    /// With its package's path, as DWARF names it.
    fn full_name(&self, own: &Descriptor) -> String {
        let qualified = || {
            let particular = match own.kind {
                _ if own.flags & (IS_NAMED | HAS_PACKAGE) != IS_NAMED | HAS_PACKAGE => return None,
                // The size of a map's descriptor changes with most releases.
                MAP => return None,
                FUNCTION | POINTER | SLICE => 8,
                CHANNEL => 16,
                ARRAY => 24,
                INTERFACE | STRUCT => 32,
                _ => 0,
            };
            let package = self.image.bytes(own.address + COMMON_SIZE + particular)?;
            let path = self.name_by_offset(u32_at(package, 0)?)?;
            Some(format!("{path}.{}", own.name.split_once('.')?.1))
        };
        qualified().unwrap_or_else(|| own.name.into())
    }

    /// The type that `typed` names: with its package's path or name, or else with neither.
    pub fn named(&'static self, typed: &str) -> Option<Type> {
        let last = typed.rsplit('.').next()?;
        let similar = self.descriptors().iter().filter(|own| own.name.ends_with(last));
        let rank = |own: &Descriptor| {
            let bare = own.name.split_once('.').filter(|_| own.flags & IS_NAMED != 0);
            let tests = [
                self.full_name(own) == typed,
                own.name == typed,
                bare == Some(("main", typed)),
                bare.is_some_and(|(_, name)| name == typed),
            ];
            Some((tests.iter().position(|is_met| *is_met)?, own.address))
        };
        let mut ranked: Vec<(usize, u64)> = similar.filter_map(rank).collect();
        ranked.sort_unstable();
        match ranked[..] {
            [(best, _), (next, _), ..] if best == next => {
                Some(Type::opaque(Some(typed), AMBIGUOUS))
            }
            _ => Some(self.load(ranked.first()?.1)),
        }
    }

    fn nested(&'static self, address: u64, depth: usize) -> Type {
        if let Some(known) = self.read.lock().ok().and_then(|read| read.get(&address).cloned()) {
            return known;
        }
        let bytes = self.image.bytes(address).filter(|_| depth < MAX_NESTING);
        let descriptor = bytes.and_then(|bytes| self.descriptor_in(bytes, address));
        let ty = descriptor
            .and_then(|own| Some(go_type(&self.full_name(&own), own.size, self.kind(&own, depth)?)))
            .unwrap_or_else(|| Type::opaque(None, "its type's descriptor is damaged"));
        self.read.lock().map_or(ty.clone(), |mut read| read.entry(address).or_insert(ty).clone())
    }

    fn kind(&'static self, own: &Descriptor, depth: usize) -> Option<Kind> {
        let at = |word: u64| own.address + COMMON_SIZE + word * 8;
        let element = || self.image.pointer(at(0));
        let int = || go_type("int", 8, Kind::Integer { signed: true });
        let is_word = matches!(own.size, 1 | 2 | 4 | 8);
        Some(match own.kind {
            BOOL if is_word => Kind::Bool,
            INT..=INT64 if is_word => Kind::Integer { signed: true },
            UINT..=UINTPTR if is_word => Kind::Integer { signed: false },
            FLOAT32 | FLOAT64 if is_word => Kind::Float,
            COMPLEX64 | COMPLEX128 => Kind::Complex,
            ARRAY => Kind::Array {
                element: self.nested(element()?, depth + 1),
                length: Some(self.image.number(at(2))?),
            },
            POINTER => pointer(LazyType::Deferred(self, element()?)),
            CHANNEL | FUNCTION | MAP | UNSAFE_POINTER => pointer(LazyType::Ready(Type::void())),
            INTERFACE => Kind::Typedef(interface(self.image.number(at(2))? > 0)),
            SLICE => {
                let element = LazyType::Deferred(self, element()?);
                let name = format!("*{}", own.name.trim_start_matches("[]"));
                let array = go_type(&name, 8, pointer(element.clone()));
                let header = words([("array", array), ("len", int()), ("cap", int())]);
                Kind::Composite(Composite {
                    arguments: vec![("element".into(), element)],
                    ..header
                })
            }
            STRING => {
                let bytes = go_type("uint8", 1, Kind::Integer { signed: false }).pointer_to();
                Kind::Composite(words([("str", bytes), ("len", int())]))
            }
            STRUCT => {
                let count = self.image.number(at(2)).filter(|count| *count <= MAX_FIELDS)?;
                let member = |index: u64| {
                    self.member(self.image.pointer(at(1))?.checked_add(index * 24)?, own, depth)
                };
                let members = (0..count).map(member).collect::<Option<_>>()?;
                Kind::Composite(Composite { members, ..Composite::default() }.aligned())
            }
            _ => return None,
        })
    }

    fn member(&'static self, address: u64, owner: &Descriptor, depth: usize) -> Option<Member> {
        let name = self.name_at(self.image.pointer(address)?)?;
        // Go 1.18 says in the offset's lowest bit whether the field is embedded.
        let offset = self.image.number(address + 16)? >> u32::from(self.release == 18);
        let ty = self.nested(self.image.pointer(address + 8)?, depth + 1);
        (offset <= owner.size).then(|| field(name, ty, offset))
    }
}
