//! The kernel's own type information, read into the same type model as DWARF.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::types::*;
use crate::{Error, Result, leak};

const INT: u8 = 1;
const POINTER: u8 = 2;
const ARRAY: u8 = 3;
const STRUCT: u8 = 4;
const UNION: u8 = 5;
const ENUM: u8 = 6;
const FORWARD: u8 = 7;
const TYPEDEF: u8 = 8;
const VOLATILE: u8 = 9;
const CONST: u8 = 10;
const RESTRICT: u8 = 11;
const FUNCTION: u8 = 12;
const PROTOTYPE: u8 = 13;
const VARIABLE: u8 = 14;
const SECTION: u8 = 15;
const FLOAT: u8 = 16;
const DECLARATION_TAG: u8 = 17;
const TYPE_TAG: u8 = 18;
const ENUM64: u8 = 19;

const MAX_NESTING: usize = 100;

pub struct Btf {
    types: &'static [u8],
    strings: &'static [u8],
    /// Where each type's record starts, in words.
    starts: Vec<u32>,
    /// A module's information continues that of the kernel.
    base: Option<&'static Btf>,
    cache: Mutex<HashMap<u32, Type>>,
}

/// A function, or the arguments of a tracepoint.
pub struct Prototype {
    pub id: u32,
    pub parameters: Vec<(String, Type)>,
    pub returns: Type,
}

#[derive(Clone, Copy)]
struct Record {
    btf: &'static Btf,
    start: usize,
}

fn word(bytes: &[u8], index: usize) -> u32 {
    bytes.get(index * 4..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_le_bytes(*word))
}

impl Record {
    fn word(&self, index: usize) -> u32 {
        word(self.btf.types, self.start + index)
    }

    fn text(&self, index: usize) -> &'static str {
        self.btf.string(self.word(index) as usize)
    }

    fn kind(&self) -> u8 {
        (self.word(1) >> 24) as u8 & 0x1f
    }

    fn flag(&self) -> bool {
        self.word(1) >> 31 == 1
    }

    /// The first word of each item that follows the record.
    fn items(&self, words_each: usize) -> impl Iterator<Item = usize> + use<> {
        (0..self.word(1) as usize & 0xffff).map(move |index| 3 + index * words_each)
    }
}

impl Btf {
    pub fn parse(data: &'static [u8], base: Option<&'static Btf>) -> Result<&'static Btf> {
        let corrupt = |what: &str| Error::Corrupt(format!("BTF {what}"));
        if !data.starts_with(&[0x9f, 0xeb]) {
            return Err(corrupt("has no magic number"));
        }
        let part = |index| {
            let start = word(data, 1) as usize + word(data, index) as usize;
            data.get(start..start + word(data, index + 1) as usize).ok_or(corrupt("is cut short"))
        };
        let (types, strings) = (part(2)?, part(4)?);
        let mut starts = Vec::new();
        let mut at = 0;
        while at * 4 < types.len() {
            starts.push(at as u32);
            let info = word(types, at + 1);
            let count = info as usize & 0xffff;
            at += 3 + match (info >> 24) as u8 & 0x1f {
                INT | VARIABLE | DECLARATION_TAG => 1,
                ARRAY => 3,
                STRUCT | UNION | SECTION | ENUM64 => 3 * count,
                ENUM | PROTOTYPE => 2 * count,
                POINTER | FORWARD..=FUNCTION | FLOAT | TYPE_TAG => 0,
                _ => return Err(corrupt("holds an unknown kind of type")),
            };
        }
        if at * 4 != types.len() {
            return Err(corrupt("ends inside a type"));
        }
        Ok(leak(Btf { types, strings, starts, base, cache: Mutex::default() }))
    }

    fn first_id(&self) -> u32 {
        self.base.map_or(0, |base| base.starts.len() as u32) + 1
    }

    fn string_bytes(&self, offset: usize) -> &'static [u8] {
        match self.base {
            Some(base) if offset < base.strings.len() => base.string_bytes(offset),
            base => self
                .strings
                .get(offset - base.map_or(0, |base| base.strings.len())..)
                .unwrap_or_default(),
        }
    }

    fn string(&self, offset: usize) -> &'static str {
        let text = self.string_bytes(offset).split(|byte| *byte == 0).next().unwrap_or_default();
        std::str::from_utf8(text).unwrap_or_default()
    }

    fn record(&'static self, id: u32) -> Option<Record> {
        match id.checked_sub(self.first_id()) {
            Some(index) => {
                Some(Record { btf: self, start: *self.starts.get(index as usize)? as usize })
            }
            None => self.base?.record(id),
        }
    }

    /// This file's own records, without those of its base.
    fn records(&'static self) -> impl Iterator<Item = (u32, Record)> {
        (self.first_id()..)
            .zip(self.starts.iter().map(move |start| Record { btf: self, start: *start as usize }))
    }

    fn find(&'static self, kinds: &[u8], name: &str) -> Option<(u32, Record)> {
        let is_named = |record: &Record| {
            let rest = self.string_bytes(record.word(0) as usize).strip_prefix(name.as_bytes());
            rest.is_some_and(|rest| rest.first() == Some(&0))
        };
        self.records().find(|(_, record)| kinds.contains(&record.kind()) && is_named(record))
    }

    pub fn tagged_type(&'static self, name: &str) -> Option<Type> {
        self.find(&[STRUCT, UNION, ENUM, ENUM64], name).map(|(id, _)| self.read(id, 0))
    }

    pub fn typedef(&'static self, name: &str) -> Option<Type> {
        self.find(&[TYPEDEF, INT], name).map(|(id, _)| self.read(id, 0))
    }

    pub fn enumerator(&'static self, name: &str) -> Option<(Type, u64)> {
        let holds = |record: &Record| match record.kind() {
            ENUM => record.items(2).any(|item| record.text(item) == name),
            ENUM64 => record.items(3).any(|item| record.text(item) == name),
            _ => false,
        };
        let ty = self.read(self.records().find(|(_, record)| holds(record))?.0, 0);
        let Kind::Enum(enumeration) = &ty.kind else { return None };
        let value = enumeration.members.iter().find(|(own, _)| own == name)?.1;
        Some((ty, value))
    }

    pub fn function_names(&'static self) -> impl Iterator<Item = &'static str> {
        self.records()
            .filter(|(_, record)| record.kind() == FUNCTION)
            .map(|(_, record)| record.text(0))
    }

    pub fn typedef_names(&'static self) -> impl Iterator<Item = &'static str> {
        self.records()
            .filter(|(_, record)| record.kind() == TYPEDEF)
            .map(|(_, record)| record.text(0))
    }

    pub fn function(&'static self, name: &str) -> Option<Prototype> {
        let (id, function) = self.find(&[FUNCTION], name)?;
        self.prototype(id, function.word(2))
    }

    /// The prototype behind a typedef of a function pointer.
    pub fn callback(&'static self, name: &str) -> Option<Prototype> {
        let (id, typedef) = self.find(&[TYPEDEF], name)?;
        self.prototype(id, self.record(typedef.word(2))?.word(2))
    }

    fn prototype(&'static self, id: u32, prototype: u32) -> Option<Prototype> {
        let record = self.record(prototype).filter(|record| record.kind() == PROTOTYPE)?;
        let typed = record.items(2).filter(|item| record.word(item + 1) != 0);
        let parameters =
            typed.map(|item| (record.text(item).to_string(), self.read(record.word(item + 1), 0)));
        Some(Prototype {
            id,
            parameters: parameters.collect(),
            returns: self.read(record.word(2), 0),
        })
    }

    /// The byte offset of a member, named by a path such as `["thread", "fsbase"]`.
    pub fn member_offset(&'static self, structure: &str, path: &[&str]) -> Option<u32> {
        let (mut id, mut bits) = (self.find(&[STRUCT], structure)?.0, 0u32);
        for name in path {
            let (member, offset) = self.member(id, name, 0)?;
            (id, bits) = (member, bits.checked_add(offset)?);
        }
        Some(bits / 8)
    }

    fn member(&'static self, id: u32, name: &str, depth: usize) -> Option<(u32, u32)> {
        let record = self
            .record(id)
            .filter(|record| matches!(record.kind(), STRUCT | UNION) && depth < 8)?;
        record.items(3).find_map(|item| {
            let (member, offset) = (record.word(item + 1), record.word(item + 2) & 0xff_ffff);
            match record.text(item) {
                "" => self.member(member, name, depth + 1).map(|(id, inner)| (id, offset + inner)),
                own => (own == name).then_some((member, offset)),
            }
        })
    }

    fn read(&'static self, id: u32, depth: usize) -> Type {
        if let Some(known) = self.cache.lock().ok().and_then(|cache| cache.get(&id).cloned()) {
            return known;
        }
        let ty = match self.record(id) {
            _ if id == 0 => Type::void(),
            Some(record) if depth < MAX_NESTING => self.convert(record, depth + 1),
            _ => Type::opaque(None, "its type is damaged"),
        };
        self.cache.lock().map_or(ty.clone(), |mut cache| cache.entry(id).or_insert(ty).clone())
    }

    fn convert(&'static self, record: Record, depth: usize) -> Type {
        let name = Some(record.text(0)).filter(|name| !name.is_empty());
        let sized = |kind| Type::plain(name, Some(record.word(2).into()), kind);
        let alias = |name, wrap: &dyn Fn(Type) -> Kind| {
            let target = self.read(record.word(2), depth);
            Type::plain(name, target.size, wrap(target))
        };
        match record.kind() {
            INT => sized(match (record.word(3) >> 24, name) {
                (4, _) => Kind::Bool,
                (encoding, Some("char" | "signed char" | "unsigned char")) => {
                    Kind::Char { signed: encoding & 1 == 1 }
                }
                (encoding, _) => Kind::Integer { signed: encoding & 1 == 1 },
            }),
            FLOAT => sized(Kind::Float),
            POINTER => {
                let target = LazyType::Deferred(self, record.word(2).into());
                Type::plain(None, Some(8), Kind::Pointer { target, reference: false })
            }
            ARRAY => self
                .read(record.word(3), depth)
                .array_of(Some(record.word(5).into()).filter(|n| *n > 0)),
            STRUCT | UNION => sized(Kind::Composite(self.composite(record, depth))),
            FORWARD => Type::plain(name, None, Kind::Composite(Composite::default())),
            kind @ (ENUM | ENUM64) => {
                let value = |item| match (kind, record.flag()) {
                    (ENUM64, _) => {
                        u64::from(record.word(item + 1)) | u64::from(record.word(item + 2)) << 32
                    }
                    (_, true) => record.word(item + 1) as i32 as u64,
                    (_, false) => record.word(item + 1).into(),
                };
                let items = record.items(if kind == ENUM { 2 } else { 3 });
                let members =
                    items.map(|item| (record.text(item).to_string(), value(item))).collect();
                sized(Kind::Enum(Enumeration { signed: record.flag(), members }))
            }
            TYPEDEF => alias(name, &Kind::Typedef),
            CONST => alias(None, &|ty| Kind::Qualified("const", ty)),
            VOLATILE => alias(None, &|ty| Kind::Qualified("volatile", ty)),
            RESTRICT | TYPE_TAG => self.read(record.word(2), depth),
            PROTOTYPE => {
                let ids: Vec<u32> = record.items(2).map(|item| record.word(item + 1)).collect();
                let parameters =
                    ids.iter().filter(|id| **id != 0).map(|id| self.read(*id, depth)).collect();
                let returns = self.read(record.word(2), depth);
                Type::plain(
                    None,
                    None,
                    Kind::Function { returns, parameters, variadic: ids.contains(&0) },
                )
            }
            _ => Type::opaque(name, "its type is of an unsupported kind"),
        }
    }

    fn composite(&'static self, record: Record, depth: usize) -> Composite {
        let member = |item| {
            let placement = u64::from(record.word(item + 2));
            let (bits, bit_offset) = if record.flag() {
                (placement >> 24, placement & 0xff_ffff)
            } else {
                (0, placement)
            };
            Member {
                name: Some(record.text(item)).filter(|name| !name.is_empty()).map(str::to_string),
                ty: self.read(record.word(item + 1), depth),
                bit_offset,
                bit_size: (bits > 0).then_some(bits),
                role: MemberRole::Field,
            }
        };
        let keyword = if record.kind() == UNION { Keyword::Union } else { Keyword::Struct };
        Composite {
            keyword,
            members: record.items(3).map(member).collect(),
            ..Composite::default()
        }
        .aligned()
    }
}

impl TypeSource for Btf {
    fn load(&'static self, key: u64) -> Type {
        self.read(key as u32, 0)
    }
}
