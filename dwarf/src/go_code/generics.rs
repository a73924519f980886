//! Which copies of a generic function a name means.
//!
//! Go compiles one copy for each *shape* of type arguments, such as `go.shape.*uint8` for all
//! pointers, and passes it a dictionary that stands for the arguments themselves.

use crate::arch;
use crate::languages::parameters_of;
use crate::names::split_go_generic;
use crate::types::{Kind, Type};
use crate::{
    Binary, DeclarationKind, FileAddress, Function, LocationExpr, Operator, Sharing, Storage,
};

const SHAPE: &str = "go.shape.";
/// What the table of functions has for any arguments, before Go 1.21.
const ELIDED: &str = "...";
/// Since this release a method's dictionary follows its receiver, and serves the whole type.
const DICTIONARY_AFTER_RECEIVER: u32 = 20;

/// Splits at the commas that are outside brackets.
fn split_list(list: &str) -> Vec<&str> {
    let mut depth = 0usize;
    let is_separator = move |c: char| {
        match c {
            '[' | '(' | '{' => depth += 1,
            ']' | ')' | '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        c == ',' && depth == 0
    };
    list.split(is_separator).map(str::trim).collect()
}

/// A type's spelling without spaces and aliases and, unless `is_qualified`, without packages.
fn normalized(ty: &str, is_qualified: bool) -> String {
    let is_in_name = |c: char| c.is_alphanumeric() || "_./-".contains(c);
    let part = |part: &str| {
        let name = part.trim_end_matches(|c| !is_in_name(c));
        let plain = match name {
            "any" => "interface{}",
            "byte" => "uint8",
            "rune" => "int32",
            _ => name.rsplit(if is_qualified { '/' } else { '.' }).next().unwrap_or(name),
        };
        format!("{plain}{}", part[name.len()..].trim())
    };
    ty.split_inclusive(|c| !is_in_name(c)).map(part).collect()
}

fn is_same_type(typed: &str, actual: &str) -> bool {
    let is_qualified = typed.contains('.');
    normalized(typed, is_qualified) == normalized(actual, is_qualified)
}

fn all_pairs(typed: &str, actual: &str, test: &dyn Fn(&str, &str) -> bool) -> bool {
    let (typed, actual) = (split_list(typed), split_list(actual));
    typed.len() == actual.len() && typed.iter().zip(actual).all(|(own, other)| test(own, other))
}

/// The type that a shape is named after. Go 1.19 adds the parameter's position.
fn underlying(shape: &str) -> &str {
    let name = shape.strip_prefix(SHAPE).unwrap_or(shape);
    let is_position = |(_, digits): &(&str, &str)| digits.parse::<u8>().is_ok();
    name.rsplit_once('_').filter(is_position).map_or(name, |(plain, _)| plain)
}

/// Whether the named type `ty` can have the shape that is spelled so.
fn may_be_shaped(ty: &Type, shape: &str) -> bool {
    let ty = ty.resolved();
    let bits = ty.size.unwrap_or(0).saturating_mul(8);
    let is_sized = |stem: &str| {
        let rest = shape.strip_prefix(stem);
        rest.is_some_and(|rest| {
            rest == bits.to_string() || (bits == 64 && ["", "ptr"].contains(&rest))
        })
    };
    match &ty.kind {
        // The linker replaces a very long shape by its hash.
        _ if shape.len() == 64 && shape.bytes().all(|byte| byte.is_ascii_hexdigit()) => true,
        Kind::Bool => shape == "bool",
        Kind::Integer { signed } => is_sized(if *signed { "int" } else { "uint" }),
        Kind::Float => is_sized("float"),
        Kind::Complex => is_sized("complex"),
        Kind::Array { length, .. } => shape.starts_with(&format!("[{}]", length.unwrap_or(0))),
        Kind::Composite(own) => {
            let names: Vec<&str> =
                own.members.iter().filter_map(|own| own.name.as_deref()).collect();
            match names[..] {
                ["str", "len"] if shape == "string" => true,
                ["array", "len", "cap"] if shape.starts_with("[]") => true,
                ["tab" | "_type", "data"] if shape.starts_with("interface") => true,
                _ => shape.starts_with("struct") && names.iter().all(|name| shape.contains(name)),
            }
        }
        _ => {
            ["*", "map[", "chan", "<-", "func", "unsafe."].iter().any(|own| shape.starts_with(own))
        }
    }
}

impl Binary {
    fn may_have_shape(&self, typed: &str, shape: &str) -> bool {
        let shape = underlying(shape);
        let named = || {
            let kinds = [DeclarationKind::NamedType, DeclarationKind::TaggedType];
            kinds.into_iter().find_map(|kind| self.type_named(kind, typed, None))
        };
        let is_predeclared = !typed.contains('.') && typed.starts_with(char::is_lowercase);
        match typed {
            _ if is_same_type(underlying(typed), shape) => true,
            _ if typed.starts_with('*') => shape == "*uint8",
            "error" => shape.starts_with("interface { Error()"),
            _ if typed.starts_with('[') || typed.starts_with(SHAPE) => false,
            _ => named().is_some_and(|ty| {
                let is_own =
                    !is_predeclared || ty.name.as_ref().is_some_and(|own| own.contains('.'));
                is_own && may_be_shaped(&ty, shape)
            }),
        }
    }

    /// The dictionaries that the function can be given, each with the type arguments it stands for.
    fn dictionaries(&self, function: &str) -> Vec<(&'static str, FileAddress)> {
        let Some((plain, _)) = split_go_generic(function) else { return Vec::new() };
        let owner = function.split('[').next().unwrap_or(function).replace("(*", "");
        let describe = |symbol: &crate::Symbol| {
            let (package, rest) = symbol.name.split_once("..dict.")?;
            let (name, arguments) = split_go_generic(rest)?;
            let name = format!("{package}.{name}");
            (name == plain || name == owner).then_some((arguments, symbol.address))
        };
        self.symbols().iter().filter_map(describe).collect()
    }

    fn dictionary_at_entry(&'static self, function: &Function) -> Option<LocationExpr> {
        let (release, name) = (self.go_release()?, &function.name);
        let after = &name[name.rfind(']')? + 1..];
        let is_closure = after.trim_start_matches(')').matches('.').count() > 1
            || ["func", "gowrap", "deferwrap"]
                .iter()
                .any(|own| after.starts_with(&format!(".{own}")));
        if function.is_inlined || is_closure || !release.is_known() {
            return None;
        }
        let [first, second, ..] = arch::go_argument_registers().map(LocationExpr::Register);
        if after.is_empty() || release.minor? < DICTIONARY_AFTER_RECEIVER {
            return Some(first);
        } else if after.starts_with(')') {
            return Some(second);
        }
        // A receiver that is passed by value takes as many registers as it has words.
        let receiver = parameters_of(function.die.as_ref()?).first()?.ty();
        let spelled = receiver.aliases().filter_map(|own| own.name.as_deref()).collect::<Vec<_>>();
        let owner = &name[..=name.find('[')?];
        spelled.iter().any(|own| own.starts_with(owner) || own.starts_with(SHAPE)).then_some(())?;
        let layout = arch::go_layout(&[receiver.clone(), receiver.pointer_to()], &[]);
        match layout.parameters.get(1)?.storages()[..] {
            [Storage::Value(register)] => Some(register.clone()),
            _ => None,
        }
    }

    /// The copy as it serves these type arguments, if it does.
    fn instantiated(
        &'static self,
        function: Function,
        typed: &str,
        shapes: &str,
    ) -> Option<Function> {
        let fits = |arguments: &str| {
            all_pairs(arguments, shapes, &|own, shape| self.may_have_shape(own, shape))
        };
        if shapes != ELIDED && !fits(typed) {
            return None;
        }
        let (own, others): (Vec<_>, Vec<_>) = (self.dictionaries(&function.name).into_iter())
            .partition(|(arguments, _)| all_pairs(typed, arguments, &is_same_type));
        let sharing = match (&own[..], self.dictionary_at_entry(&function)) {
            _ if typed.contains(SHAPE) => Sharing::Sole,
            ([_], _) if !function.is_inlined && !others.iter().any(|(other, _)| fits(other)) => {
                Sharing::Sole
            }
            ([(_, address)], Some(passed)) => {
                Sharing::Guarded(passed.binary(Operator::Equal, LocationExpr::Address(*address)))
            }
            ([], Some(_)) if !others.is_empty() => return None,
            _ => Sharing::Shared,
        };
        Some(Function { sharing, ..function })
    }

    /// Of the functions that have the name `typed` but for type arguments, those that it means.
    pub(crate) fn go_instantiations(
        &'static self,
        typed: &str,
        found: Vec<Function>,
    ) -> Vec<Function> {
        let arguments = split_go_generic(typed).map(|(_, list)| list).filter(|own| *own != ELIDED);
        let meant = |function: Function| {
            let name = function.name.clone();
            let Some((_, shapes)) = split_go_generic(&name) else { return Some(function) };
            // A wrapper only adds the dictionary, and would count each call a second time.
            let is_wrapper = match shapes {
                ELIDED => function.declared_at().is_some_and(|at| &*at.file == "<autogenerated>"),
                _ => !shapes.contains(SHAPE),
            };
            match arguments {
                _ if is_wrapper => None,
                Some(arguments) => self.instantiated(function, arguments, shapes),
                None => Some(function),
            }
        };
        found.into_iter().filter_map(meant).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::names::is_go_suffix;

    #[test]
    fn a_name_is_matched_around_its_type_arguments() {
        let method = "main.(*Stack[go.shape.[]int]).Push";
        for (typed, actual, expected) in [
            ("main.(*Stack).Push", method, true),
            ("(*Stack[int]).Push", method, true),
            ("Push", method, true),
            ("main.(*Stack).Pop", method, false),
            ("main.Keep", "main.Keep[go.shape.int].func1", false),
            ("main.Keep[int]", "main.Keep", false),
        ] {
            assert_eq!(is_go_suffix(typed, actual), expected, "{typed} in {actual}");
        }
    }

    #[test]
    fn type_arguments_are_compared_as_a_person_writes_them() {
        for (typed, actual, expected) in [
            ("*User, any", "*main.User,interface {}", true),
            ("[]byte,func(int, int)", "[]uint8,func(int, int)", true),
            ("http.Header", "net/http.Header", true),
            ("shop.User", "main.User", false),
            ("int", "int,int", false),
        ] {
            assert_eq!(all_pairs(typed, actual, &is_same_type), expected, "{typed} and {actual}");
        }
    }

    #[test]
    fn a_named_type_has_the_shape_of_what_underlies_it() {
        assert_eq!(underlying("go.shape.*uint8_0"), "*uint8");
        let fits = |shape| may_be_shaped(&Type::integer(4, true), shape);
        assert_eq!(
            ["int32", "int", "uint32", "interface {}"].map(fits),
            [true, false, false, false]
        );
    }
}
