//! One model of types, whether they come from DWARF, from BTF or from a cast.

mod built_in;
mod spelling;

use std::fmt;
use std::sync::Arc;

use crate::LocationExpr;

/// Typedefs and qualifiers are followed this deep at most.
const MAX_ALIASES: usize = 64;

#[derive(Clone)]
pub struct Type(Arc<(TypeInfo, Representation)>);

/// What must be known of a type, and its [`Kind`] does not say.
#[derive(Clone)]
pub(crate) enum Representation {
    Plain,
    /// An array that is a SIMD vector.
    Vector,
    /// A floating-point number in a format that cannot be shown.
    OpaqueFloat,
    /// This scalar, with its bytes reversed. The kind is opaque, so that none is shown as stored.
    BigEndian(Type),
    /// An array that has this many elements, at the position that the type was read for.
    VariableLength(LocationExpr),
}

pub struct TypeInfo {
    /// Qualified by namespaces, without `struct` or `enum`.
    pub name: Option<String>,
    pub size: Option<u64>,
    pub language: Language,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    C,
    Cpp,
    Rust,
    Go,
    Assembly,
}

#[derive(Clone)]
pub enum Kind {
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
    Enum(Enumeration),
    Pointer {
        target: LazyType,
        reference: bool,
    },
    /// The length is unknown for flexible and variable-length arrays.
    Array {
        element: Type,
        length: Option<u64>,
    },
    Composite(Composite),
    Function {
        returns: Type,
        parameters: Vec<Type>,
        variadic: bool,
    },
    Typedef(Type),
    Qualified(&'static str, Type),
    /// Nothing can be shown of its values, for this reason.
    Opaque(&'static str),
}

#[derive(Clone)]
pub struct Enumeration {
    pub signed: bool,
    /// Values are extended to 64 bits according to `signed`.
    pub members: Vec<(String, u64)>,
}

/// A C++ class that cannot be copied bit by bit is passed and returned through a hidden pointer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Copying {
    #[default]
    Trivial,
    Unknown,
    NonTrivial,
}

#[derive(Clone, Default)]
pub struct Composite {
    pub keyword: Keyword,
    pub members: Vec<Member>,
    /// The cases of a Rust enum.
    pub variants: Option<Variants>,
    /// Template arguments, and the types that Go attaches to slices, maps and channels.
    pub arguments: Vec<(String, LazyType)>,
    pub copying: Copying,
    pub alignment: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Keyword {
    #[default]
    Struct,
    Class,
    Union,
}

#[derive(Clone)]
pub struct Member {
    pub name: Option<String>,
    pub ty: Type,
    pub bit_offset: u64,
    /// Set for a bitfield.
    pub bit_size: Option<u64>,
    pub role: MemberRole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberRole {
    Field,
    Base,
    /// The base's offset is stored this many bytes from where the object's vtable pointer points.
    VirtualBase(i64),
    VtablePointer,
}

#[derive(Clone)]
pub struct Variants {
    /// Absent when there is one case only.
    pub discriminant: Option<Member>,
    /// The case without a value is the one taken when no other matches.
    pub cases: Vec<(Option<u64>, Member)>,
}

/// Reads types on demand, which is what lets them refer to each other in cycles.
pub trait TypeSource: Send + Sync {
    fn load(&'static self, key: u64) -> Type;
}

#[derive(Clone)]
pub enum LazyType {
    Ready(Type),
    Deferred(&'static dyn TypeSource, u64),
}

impl LazyType {
    pub fn get(&self) -> Type {
        match self {
            LazyType::Ready(ty) => ty.clone(),
            LazyType::Deferred(source, key) => source.load(*key),
        }
    }
}

impl std::ops::Deref for Type {
    type Target = TypeInfo;

    fn deref(&self) -> &TypeInfo {
        &self.0.0
    }
}

impl fmt::Debug for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Type {
    pub fn new(info: TypeInfo) -> Type {
        Type::represented(info, Representation::Plain)
    }

    pub(crate) fn represented(info: TypeInfo, representation: Representation) -> Type {
        Type(Arc::new((info, representation)))
    }

    pub(crate) fn representation(&self) -> &Representation {
        &self.resolved().0.1
    }

    pub(crate) fn is_vector(&self) -> bool {
        matches!(self.representation(), Representation::Vector)
    }

    /// The number of elements of a variable-length array, in the type of a [`crate::Variable`].
    pub fn variable_length(&self) -> Option<&LocationExpr> {
        match self.representation() {
            Representation::VariableLength(length) => Some(length),
            _ => None,
        }
    }

    /// This scalar type, stored with its most significant byte first.
    pub fn big_endian(&self) -> Type {
        let (name, kind) = (self.name.clone(), Kind::Opaque("it is stored big-endian"));
        let info = TypeInfo { name, size: self.size, language: self.language, kind };
        Type::represented(info, Representation::BigEndian(self.clone()))
    }

    /// For a big-endian scalar, its type once its bytes are put in the processor's order.
    pub fn in_native_order(&self) -> Option<&Type> {
        match self.representation() {
            Representation::BigEndian(native) => Some(native),
            _ => None,
        }
    }

    pub(crate) fn plain(name: Option<&str>, size: Option<u64>, kind: Kind) -> Type {
        Type::new(TypeInfo { name: name.map(str::to_string), size, language: Language::C, kind })
    }

    pub fn opaque(name: Option<&str>, why: &'static str) -> Type {
        Type::plain(name, None, Kind::Opaque(why))
    }

    /// The type of a variable that has a symbol but no debug information.
    pub fn untyped(size: u64) -> Type {
        Type::plain(
            Some("<untyped>"),
            Some(size),
            Kind::Opaque("its type is unknown; cast it, as in `(int)name`"),
        )
    }

    pub fn pointer_to(&self) -> Type {
        let kind = Kind::Pointer { target: LazyType::Ready(self.clone()), reference: false };
        Type::new(TypeInfo { name: None, size: Some(8), language: self.language, kind })
    }

    pub fn array_of(&self, length: Option<u64>) -> Type {
        let size = self.size.zip(length).and_then(|(size, length)| size.checked_mul(length));
        let kind = Kind::Array { element: self.clone(), length };
        Type::new(TypeInfo { name: None, size, language: self.language, kind })
    }

    /// Equal for two handles on the same type, for as long as either lives.
    pub fn identity(&self) -> usize {
        Arc::as_ptr(&self.0) as usize
    }

    /// This type and then each that its typedefs and qualifiers stand for.
    pub fn aliases(&self) -> impl Iterator<Item = &Type> {
        std::iter::successors(Some(self), |ty| match &ty.kind {
            Kind::Typedef(inner) | Kind::Qualified(_, inner) => Some(inner),
            _ => None,
        })
        .take(MAX_ALIASES)
    }

    /// The type under any typedefs and qualifiers.
    pub fn resolved(&self) -> &Type {
        self.aliases().last().unwrap_or(self)
    }

    pub fn composite(&self) -> Option<&Composite> {
        match &self.resolved().kind {
            Kind::Composite(composite) => Some(composite),
            _ => None,
        }
    }

    pub fn pointee(&self) -> Option<Type> {
        match &self.resolved().kind {
            Kind::Pointer { target, .. } => Some(target.get()),
            _ => None,
        }
    }

    /// Whether integer arithmetic applies to it, and if so whether it is signed.
    pub fn signedness(&self) -> Option<bool> {
        match &self.resolved().kind {
            Kind::Bool => Some(false),
            Kind::Integer { signed } | Kind::Char { signed } => Some(*signed),
            Kind::Enum(enumeration) => Some(enumeration.signed),
            _ => None,
        }
    }

    pub fn is_void(&self) -> bool {
        matches!(self.resolved().kind, Kind::Void)
    }

    pub fn is_float(&self) -> bool {
        matches!(self.resolved().kind, Kind::Float)
    }

    pub fn is_pointer(&self) -> bool {
        matches!(self.resolved().kind, Kind::Pointer { .. })
    }

    /// Whether arrays of it and pointers to it are text. `uint8_t` is a number, not a character.
    pub fn is_character(&self) -> bool {
        let numeric = |ty: &Type| {
            let name = ty.name.as_deref().unwrap_or_default().trim_start_matches('_');
            name.ends_with("int8_t") || name == "u8" || name == "s8"
        };
        matches!(self.resolved().kind, Kind::Char { .. })
            && self.size == Some(1)
            && !self.aliases().any(numeric)
    }

    pub fn alignment(&self) -> u64 {
        let resolved = self.resolved();
        match &resolved.kind {
            Kind::Array { .. } if self.is_vector() => resolved.size.unwrap_or(1),
            Kind::Array { element, .. } => element.alignment(),
            Kind::Composite(composite) => composite.alignment.unwrap_or(1),
            Kind::Complex => resolved.size.unwrap_or(2) / 2,
            _ => resolved.size.unwrap_or(1),
        }
        .clamp(1, 4096)
    }
}

impl Composite {
    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name.as_deref() == Some(name))
    }

    pub fn argument(&self, name: &str) -> Option<Type> {
        self.arguments.iter().find(|(own, _)| own == name).map(|(_, ty)| ty.get())
    }

    /// Sets the alignment from the members, unless the producer stated one.
    pub(crate) fn aligned(mut self) -> Composite {
        self.alignment = self.alignment.or(self.members.iter().map(|m| m.ty.alignment()).max());
        self
    }
}
