//! Types in a recording, which refer to each other by number.

use std::collections::HashMap;
use std::sync::Mutex;

use nsdb_commands::TypeTag;
use nsdb_dwarf::names;
use nsdb_dwarf::types::*;
use serde::{Deserialize, Serialize};

use crate::operand::Operand;
use crate::plan::Globals;

/// A name, a size and a signedness.
type SimpleType = (Option<String>, Option<u64>, Option<bool>);

const MAX_NESTING: usize = 100;
const LANGUAGES: [(&str, Language); 4] =
    [("c++", Language::Cpp), ("rust", Language::Rust), ("go", Language::Go), ("c", Language::C)];
const KEYWORDS: [Keyword; 3] = [Keyword::Struct, Keyword::Class, Keyword::Union];
const QUALIFIERS: [&str; 4] = ["const", "volatile", "restrict", "_Atomic"];

#[derive(Serialize, Deserialize)]
pub struct StoredType {
    name: Option<String>,
    size: Option<u64>,
    language: String,
    kind: StoredKind,
}

#[derive(Serialize, Deserialize)]
enum StoredKind {
    Void,
    Bool,
    Integer {
        signed: bool,
    },
    Char {
        signed: bool,
    },
    Float,
    Complex,
    Enum {
        signed: bool,
        members: Vec<(String, u64)>,
    },
    Pointer {
        target: u64,
        reference: bool,
    },
    Array {
        element: u64,
        length: Option<u64>,
    },
    Composite {
        keyword: String,
        alignment: Option<u64>,
        members: Vec<StoredMember>,
        variants: Option<StoredVariants>,
        arguments: Vec<(String, u64)>,
    },
    Function {
        returns: u64,
        parameters: Vec<u64>,
        variadic: bool,
    },
    Typedef(u64),
    Qualified(String, u64),
    Opaque,
}

#[derive(Serialize, Deserialize)]
struct StoredVariants {
    discriminant: Option<StoredMember>,
    cases: Vec<(Option<u64>, StoredMember)>,
}

#[derive(Serialize, Deserialize)]
struct StoredMember {
    name: Option<String>,
    ty: u64,
    bit_offset: u64,
    bit_size: Option<u64>,
    role: StoredRole,
}

#[derive(Serialize, Deserialize)]
enum StoredRole {
    Field,
    Base,
    VirtualBase(i64),
    VtablePointer,
}

/// Numbers the types that a recording has met.
#[derive(Default)]
pub(super) struct TypeNumbers {
    /// By identity, with the type itself to keep that identity from being reused.
    known: HashMap<usize, (u64, Type)>,
    /// Types without parts are made anew for each use, so they are known by their description.
    simple: HashMap<SimpleType, u64>,
    unwritten: Vec<(u64, Type)>,
    last: u64,
}

impl TypeNumbers {
    pub fn number(&mut self, ty: &Type) -> u64 {
        let is_simple = matches!(ty.kind, Kind::Integer { .. } | Kind::Char { .. } | Kind::Void);
        let next = self.last + 1;
        let number = match is_simple {
            true => *self.simple.entry((ty.name.clone(), ty.size, ty.signedness())).or_insert(next),
            false => self.known.entry(ty.identity()).or_insert((next, ty.clone())).0,
        };
        if number == next {
            self.last = next;
            self.unwritten.push((number, ty.clone()));
        }
        number
    }

    fn member(&mut self, member: &Member) -> StoredMember {
        StoredMember {
            name: member.name.clone(),
            ty: self.number(&member.ty),
            bit_offset: member.bit_offset,
            bit_size: member.bit_size,
            role: match member.role {
                MemberRole::Field => StoredRole::Field,
                MemberRole::Base => StoredRole::Base,
                MemberRole::VirtualBase(offset) => StoredRole::VirtualBase(offset),
                MemberRole::VtablePointer => StoredRole::VtablePointer,
            },
        }
    }

    /// The next type that has a number but has not been written.
    pub fn next_unwritten(&mut self) -> Option<(u64, StoredType)> {
        let (number, ty) = self.unwritten.pop()?;
        let kind = match &ty.kind {
            Kind::Void => StoredKind::Void,
            Kind::Bool => StoredKind::Bool,
            Kind::Integer { signed } => StoredKind::Integer { signed: *signed },
            Kind::Char { signed } => StoredKind::Char { signed: *signed },
            Kind::Float => StoredKind::Float,
            Kind::Complex => StoredKind::Complex,
            Kind::Enum(own) => {
                StoredKind::Enum { signed: own.signed, members: own.members.clone() }
            }
            Kind::Pointer { target, reference } => {
                StoredKind::Pointer { target: self.number(&target.get()), reference: *reference }
            }
            Kind::Array { element, length } => {
                StoredKind::Array { element: self.number(element), length: *length }
            }
            Kind::Composite(own) => StoredKind::Composite {
                keyword: own.keyword.as_str().into(),
                alignment: own.alignment,
                members: own.members.iter().map(|member| self.member(member)).collect(),
                variants: own.variants.as_ref().map(|variants| StoredVariants {
                    discriminant: variants.discriminant.as_ref().map(|member| self.member(member)),
                    cases: variants
                        .cases
                        .iter()
                        .map(|(value, member)| (*value, self.member(member)))
                        .collect(),
                }),
                arguments: own
                    .arguments
                    .iter()
                    .map(|(name, argument)| (name.clone(), self.number(&argument.get())))
                    .collect(),
            },
            Kind::Function { returns, parameters, variadic } => StoredKind::Function {
                returns: self.number(returns),
                parameters: parameters.iter().map(|own| self.number(own)).collect(),
                variadic: *variadic,
            },
            Kind::Typedef(inner) => StoredKind::Typedef(self.number(inner)),
            Kind::Qualified(qualifier, inner) => {
                StoredKind::Qualified(qualifier.to_string(), self.number(inner))
            }
            Kind::Opaque(_) => StoredKind::Opaque,
        };
        let language = LANGUAGES
            .iter()
            .find(|(_, own)| *own == ty.language)
            .map_or("c", |(name, _)| name)
            .into();
        Some((number, StoredType { name: ty.name.clone(), size: ty.size, language, kind }))
    }
}

/// The types of an opened recording.
pub(super) struct RecordedTypes {
    stored: HashMap<u64, StoredType>,
    restored: Mutex<HashMap<u64, Type>>,
}

impl RecordedTypes {
    pub fn new(stored: HashMap<u64, StoredType>) -> &'static RecordedTypes {
        Box::leak(Box::new(RecordedTypes { stored, restored: Mutex::default() }))
    }

    fn restore(&'static self, number: u64, depth: usize) -> Type {
        if let Some(known) =
            self.restored.lock().ok().and_then(|restored| restored.get(&number).cloned())
        {
            return known;
        }
        let Some(stored) = self.stored.get(&number).filter(|_| depth < MAX_NESTING) else {
            return Type::opaque(None, "its type is not in the recording");
        };
        let inner = |number: &u64| self.restore(*number, depth + 1);
        let member = |own: &StoredMember| Member {
            name: own.name.clone(),
            ty: inner(&own.ty),
            bit_offset: own.bit_offset.min(1 << 56),
            bit_size: own.bit_size,
            role: match own.role {
                StoredRole::Field => MemberRole::Field,
                StoredRole::Base => MemberRole::Base,
                StoredRole::VirtualBase(offset) => MemberRole::VirtualBase(offset),
                StoredRole::VtablePointer => MemberRole::VtablePointer,
            },
        };
        let kind = match &stored.kind {
            StoredKind::Void => Kind::Void,
            StoredKind::Bool => Kind::Bool,
            StoredKind::Integer { signed } => Kind::Integer { signed: *signed },
            StoredKind::Char { signed } => Kind::Char { signed: *signed },
            StoredKind::Float => Kind::Float,
            StoredKind::Complex => Kind::Complex,
            StoredKind::Enum { signed, members } => {
                Kind::Enum(Enumeration { signed: *signed, members: members.clone() })
            }
            StoredKind::Pointer { target, reference } => {
                Kind::Pointer { target: LazyType::Deferred(self, *target), reference: *reference }
            }
            StoredKind::Array { element, length } => {
                Kind::Array { element: inner(element), length: *length }
            }
            StoredKind::Composite { keyword, alignment, members, variants, arguments } => {
                Kind::Composite(Composite {
                    keyword: KEYWORDS
                        .into_iter()
                        .find(|own| own.as_str() == keyword)
                        .unwrap_or_default(),
                    members: members.iter().map(member).collect(),
                    variants: variants.as_ref().map(|own| Variants {
                        discriminant: own.discriminant.as_ref().map(member),
                        cases: own
                            .cases
                            .iter()
                            .map(|(value, case)| (*value, member(case)))
                            .collect(),
                    }),
                    arguments: arguments
                        .iter()
                        .map(|(name, number)| (name.clone(), LazyType::Deferred(self, *number)))
                        .collect(),
                    copying: Default::default(),
                    alignment: *alignment,
                })
            }
            StoredKind::Function { returns, parameters, variadic } => Kind::Function {
                returns: inner(returns),
                parameters: parameters.iter().map(inner).collect(),
                variadic: *variadic,
            },
            StoredKind::Typedef(target) => Kind::Typedef(inner(target)),
            StoredKind::Qualified(qualifier, target) => Kind::Qualified(
                QUALIFIERS.into_iter().find(|own| own == qualifier).unwrap_or("const"),
                inner(target),
            ),
            StoredKind::Opaque => Kind::Opaque("its type is of an unsupported kind"),
        };
        let language = LANGUAGES
            .iter()
            .find(|(name, _)| *name == stored.language)
            .map_or(Language::C, |(_, own)| *own);
        let ty =
            Type::new(TypeInfo { name: stored.name.clone(), size: stored.size, language, kind });
        self.restored
            .lock()
            .map_or(ty.clone(), |mut restored| restored.entry(number).or_insert(ty).clone())
    }

    /// The earliest type that `wanted` accepts.
    fn find(&'static self, wanted: impl Fn(&StoredType) -> bool) -> Option<Type> {
        self.stored
            .iter()
            .filter(|(_, stored)| wanted(stored))
            .map(|(number, _)| *number)
            .min()
            .map(|number| self.load(number))
    }
}

impl TypeSource for RecordedTypes {
    fn load(&'static self, number: u64) -> Type {
        self.restore(number, 0)
    }
}

impl crate::language::DynamicTypes for &'static RecordedTypes {}

impl Globals for &'static RecordedTypes {
    fn value(&self, name: &str) -> Result<Option<Operand>, String> {
        let value_in = |members: &[(String, u64)]| {
            members.iter().find(|(own, _)| own == names::stem(name)).map(|(_, value)| *value)
        };
        let ty = self.find(|stored| matches!(&stored.kind, StoredKind::Enum { members, .. } if value_in(members).is_some()));
        Ok(ty.and_then(|ty| {
            if let Kind::Enum(own) = &ty.kind {
                Some(Operand::value(ty.clone(), value_in(&own.members)?))
            } else {
                None
            }
        }))
    }

    fn type_named(&self, tag: Option<TypeTag>, name: &str) -> Option<Type> {
        let fits =
            |stored: &StoredType| tag.is_none() || !matches!(stored.kind, StoredKind::Typedef(_));
        self.find(|stored| {
            fits(stored) && stored.name.as_deref().is_some_and(|own| names::is_suffix(name, own))
        })
        .or_else(|| Type::from_common_name(name))
    }

    fn advice(&self) -> Option<String> {
        Some("a recording has only what its hits captured".into())
    }
}
