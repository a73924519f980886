//! The types that a cast can name without any debug information.

use super::{Kind, Type};

impl Type {
    pub fn void() -> Type {
        Type::plain(Some("void"), None, Kind::Void)
    }

    pub fn bool() -> Type {
        Type::plain(Some("bool"), Some(1), Kind::Bool)
    }

    pub fn char() -> Type {
        Type::plain(Some("char"), Some(1), Kind::Char { signed: true })
    }

    pub fn unknown_function() -> Type {
        Type::plain(
            None,
            None,
            Kind::Function {
                returns: Type::integer(8, true),
                parameters: Vec::new(),
                variadic: true,
            },
        )
    }

    pub fn float(size: u64) -> Type {
        let name = match size {
            4 => "float",
            8 => "double",
            _ => "long double",
        };
        Type::plain(Some(name), Some(size), Kind::Float)
    }

    pub fn integer(size: u64, signed: bool) -> Type {
        let name = match (size, signed) {
            (1, true) => "int8_t",
            (1, false) => "uint8_t",
            (2, true) => "short",
            (2, false) => "unsigned short",
            (4, true) => "int",
            (4, false) => "unsigned int",
            (8, true) => "long",
            (8, false) => "unsigned long",
            (_, true) => "__int128",
            (_, false) => "unsigned __int128",
        };
        Type::plain(Some(name), Some(size), Kind::Integer { signed })
    }

    /// A type made of C's keywords, such as `unsigned long`.
    pub fn from_keywords(words: &str) -> Option<Type> {
        let (signs, mut rest): (Vec<&str>, Vec<&str>) =
            words.split(' ').partition(|word| matches!(*word, "signed" | "unsigned"));
        let signed = signs != ["unsigned"];
        rest.sort_unstable();
        Some(match (signs.len(), &rest[..]) {
            (0, ["void"]) => Type::void(),
            (0, ["bool" | "_Bool"]) => Type::bool(),
            (0, ["float"]) => Type::float(4),
            (0, ["double"]) => Type::float(8),
            (0, ["double", "long"]) => Type::float(16),
            (0 | 1, ["char"]) => Type::plain(Some(words), Some(1), Kind::Char { signed }),
            (0 | 1, ["short"] | ["int", "short"]) => Type::integer(2, signed),
            (0 | 1, [] | ["int"]) => Type::integer(4, signed),
            (0 | 1, ["long"] | ["long", "long"] | ["int", "long"] | ["int", "long", "long"]) => {
                Type::integer(8, signed)
            }
            (0 | 1, ["__int128"]) => Type::integer(16, signed),
            _ => return None,
        })
    }

    /// The fixed-width and system typedefs that every programmer expects to work.
    pub fn from_common_name(name: &str) -> Option<Type> {
        let (size, signed) = match name.trim_start_matches('_') {
            "size_t" | "uintptr_t" | "usize" => (8, false),
            "ssize_t" | "intptr_t" | "ptrdiff_t" | "off_t" | "loff_t" | "time_t" | "isize" => {
                (8, true)
            }
            "pid_t" => (4, true),
            "uid_t" | "gid_t" | "mode_t" => (4, false),
            "f32" => return Some(Type::float(4)),
            "f64" => return Some(Type::float(8)),
            sized => {
                let sized = sized.strip_suffix("_t").unwrap_or(sized);
                let (family, bits) = sized.split_at(sized.find(|c: char| c.is_ascii_digit())?);
                let size = ["8", "16", "32", "64"].iter().position(|width| *width == bits)?;
                match family {
                    "int" | "i" | "s" => (1 << size, true),
                    "uint" | "u" => (1 << size, false),
                    _ => return None,
                }
            }
        };
        Some(Type::plain(Some(name), Some(size), Kind::Integer { signed }))
    }
}
