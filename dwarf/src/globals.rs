//! What has a name throughout a binary: global variables, types and enum constants.

use gimli::constants as dw;

use crate::arch::linking;
use crate::info::{Die, Evaluator, IndexEntry, IndexKind};
use crate::scopes::{Lookup, is_local};
use crate::types::{Kind, Language, Type};
use crate::{
    Binary, FileAddress, Location, LocationExpr, Operator, Position, Role, SourceLine, Storage,
    SymbolKind, Unavailable, Variable, names,
};

/// One line of a listing of variables or types.
pub struct Declaration {
    pub name: String,
    pub text: String,
    pub source: Option<SourceLine>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeclarationKind {
    Function,
    Variable,
    /// A `struct`, `class`, `union` or `enum`.
    TaggedType,
    /// A typedef or a base type.
    NamedType,
}

impl DeclarationKind {
    fn includes(self, node: &IndexEntry) -> bool {
        match self {
            Self::Function => node.kind == IndexKind::Function,
            Self::Variable => node.kind == IndexKind::Variable,
            Self::TaggedType => {
                matches!(node.kind, IndexKind::Struct | IndexKind::Union | IndexKind::Enum)
            }
            Self::NamedType => matches!(node.kind, IndexKind::Typedef | IndexKind::BaseType),
        }
    }
}

fn is_in_unit_of(die: &Die, near: Option<&Position>) -> bool {
    let function = near.and_then(|near| near.function.as_ref()?.die.as_ref());
    function.is_some_and(|function| std::ptr::eq(function.unit.lazy, die.unit.lazy))
}

/// The classes of C++'s library have constants with everyday names, such as `time`, `in` and `end`.
/// Outside that library, the bare word does not mean one.
fn is_out_of_reach(die: &Die, typed: &str, near: Option<&Position>) -> bool {
    let is_inside = near.and_then(|near| near.function.as_ref()).map(|function| &function.name);
    let in_class = || {
        let scope = die.origin_chain().last().and_then(|declaration| declaration.parent());
        scope.is_some_and(|scope| scope.tag() != dw::DW_TAG_namespace)
    };
    die.unit.language == Language::Cpp
        && !typed.contains("::")
        && !is_inside.is_some_and(|name| names::is_standard(name))
        && die.qualified_name().is_some_and(|name| names::is_standard(&name))
        && in_class()
}

impl Binary {
    /// The entries called `typed`, those that `near` sees first: its own unit's, then exact names.
    fn entries_named(
        &self,
        typed: &str,
        near: Option<&Position>,
        wanted: &(dyn Fn(&IndexEntry) -> bool + Sync),
    ) -> Vec<Die> {
        let Some(info) = self.info() else { return Vec::new() };
        let stem = names::stem(typed);
        let home = near
            .filter(|near| std::ptr::eq(near.binary, self))
            .and_then(|near| near.function.as_ref()?.die.as_ref());
        let home: Vec<usize> = home
            .iter()
            .flat_map(|die| die.origin_chain())
            .map(|die| die.unit.lazy.number)
            .collect();
        let mut nodes =
            info.search_with_completions(|node| wanted(node) && names::has_stem(node.name, stem));
        nodes.retain(|(_, node)| node.defined || node.kind == IndexKind::Variable);
        nodes.sort_by_key(|(lazy, _)| !home.contains(&lazy.number));
        let named = nodes
            .into_iter()
            .filter_map(|(lazy, node)| lazy.die(node))
            .filter_map(|die| Some((die.qualified_name()?, die)));
        // A common type is repeated in thousands of units, and a few of them are enough.
        let mut found: Vec<(String, Die)> =
            named.filter(|(name, _)| names::is_suffix(typed, name)).take(256).collect();
        found.sort_by_cached_key(|(name, die)| {
            (is_local(die), !home.contains(&die.unit.lazy.number), name != typed)
        });
        found.into_iter().map(|(_, die)| die).collect()
    }

    pub fn type_named(
        &self,
        kind: DeclarationKind,
        typed: &str,
        near: Option<&Position>,
    ) -> Option<Type> {
        let described = self.entries_named(typed, near, &|node| kind.includes(node));
        described.first().map(Die::as_type).or_else(|| self.go_runtime_type(typed))
    }

    /// The type that `typed` means in the blocks, classes and namespaces around `near`. With
    /// `is_tagged`, no typedef.
    pub fn type_in_scope(&self, typed: &str, is_tagged: bool, near: &Position) -> Option<Type> {
        let is_wanted = |die: &Die| match die.tag() {
            dw::DW_TAG_typedef => !is_tagged,
            other => ![dw::DW_TAG_enumerator, dw::DW_TAG_template_value_parameter].contains(&other),
        };
        let mut found = self.entries_named(typed, Some(near), &|node| node.kind.is_type());
        found.retain(is_wanted);
        Some(Lookup::of(typed, near).nearest(&found, is_wanted)?.as_type())
    }

    /// The static variable or the constant that `typed` means in the blocks, classes and namespaces
    /// around `near`.
    pub fn value_in_scope(&'static self, typed: &str, near: &Position) -> Option<Variable> {
        let is_value =
            |node: &IndexEntry| matches!(node.kind, IndexKind::Variable | IndexKind::Enumerator);
        let is_wanted = |die: &Die| {
            matches!(die.tag(), dw::DW_TAG_enumerator | dw::DW_TAG_template_value_parameter)
        };
        let die = Lookup::of(typed, near)
            .nearest(&self.entries_named(typed, Some(near), &is_value), is_wanted)?;
        match die.tag() {
            dw::DW_TAG_enumerator => {
                let ty = die.parent()?.as_type();
                let Kind::Enum(enumeration) = &ty.kind else { return None };
                let (_, value) =
                    enumeration.members.iter().find(|(own, _)| Some(own) == die.name().as_ref())?;
                let location = Location::Whole(Storage::Value(LocationExpr::Const(*value)));
                Some(Variable {
                    name: typed.into(),
                    ty,
                    location,
                    role: Role::Static,
                    length: None,
                })
            }
            dw::DW_TAG_template_value_parameter => Some(self.global(&die, typed)),
            _ => {
                // A constant that the compiler left no trace of still hides the outer names.
                let mut found =
                    self.globals_named(&format!("::{}", die.qualified_name()?), Some(near));
                Some(found.pop().map_or_else(|| self.global(&die, typed), |(variable, _)| variable))
            }
        }
    }

    /// The first of [`Binary::enumerators`].
    pub fn enumerator(&self, typed: &str, near: Option<&Position>) -> Option<(Type, u64)> {
        self.enumerators(typed, near).into_iter().next()
    }

    /// The enum constants that `typed` can mean from `near`, one for each value. There are several
    /// only if the name is ambiguous.
    pub fn enumerators(&self, typed: &str, near: Option<&Position>) -> Vec<(Type, u64)> {
        // A plain enum's constants may be written with its name, too.
        let own = names::stem(typed);
        let is_meant = |die: &Die| {
            let in_enum = die
                .parent()
                .and_then(|parent| parent.qualified_name())
                .map(|name| format!("{name}::{own}"));
            die.qualified_name()
                .into_iter()
                .chain(in_enum)
                .any(|name| names::is_suffix(typed, &name))
        };
        let mut dies = self.entries_named(own, near, &|node| node.kind == IndexKind::Enumerator);
        dies.retain(|die| is_meant(die) && !is_out_of_reach(die, typed, near));
        let rank = |die: &Die| {
            let name = die.qualified_name().unwrap_or_default();
            (is_local(die), !is_in_unit_of(die, near), name != typed, names::is_standard(&name))
        };
        let best = dies.iter().map(rank).min();
        let constant = |die: &Die| {
            let ty = die.parent()?.as_type();
            let Kind::Enum(enumeration) = &ty.kind else { return None };
            let value = enumeration.members.iter().find(|(name, _)| name == own)?.1;
            Some((ty, value))
        };
        let mut found: Vec<(Type, u64)> = Vec::new();
        for (ty, value) in dies.iter().filter(|die| Some(rank(die)) == best).filter_map(constant) {
            if found.iter().all(|(_, known)| *known != value) {
                found.push((ty, value));
            }
        }
        found
    }

    /// The global variables that `typed` can mean from `near`, each with where it is declared. There
    /// are several, under their full names, only if the name is ambiguous. `'file.c'::name` and `function::name` choose one.
    pub fn globals_named(
        &'static self,
        typed: &str,
        near: Option<&Position>,
    ) -> Vec<(Variable, Option<SourceLine>)> {
        if let Some(variable) = self.go_runtime_variable(typed) {
            return vec![(variable, None)];
        }
        let variables =
            |name| self.entries_named(name, near, &|node| node.kind == IndexKind::Variable);
        let mut dies = variables(typed);
        dies.retain(|die| !is_out_of_reach(die, typed, near));
        if let Some((scope, name)) = typed.rsplit_once("::").filter(|_| dies.is_empty()) {
            dies = variables(name);
            dies.retain(|die| die.declared_at().is_some_and(|source| source.is_in(scope)));
            if dies.is_empty() {
                let positions = self
                    .functions_named(scope)
                    .into_iter()
                    .map(|function| self.body_position(&function));
                let mut statics = positions.flat_map(|position| position.variables());
                return statics
                    .find(|v| v.name == name && v.role == Role::Static)
                    .map(|v| (v, None))
                    .into_iter()
                    .collect();
            }
        }
        // A declaration's constant is only the initial value of the variable that completes it.
        let completed: Vec<u64> =
            dies.iter().filter_map(|die| die.own_reference_key(dw::DW_AT_specification)).collect();
        let is_stored = dies.iter().any(|die| die.entry_with(dw::DW_AT_location).is_some());
        dies.retain(|die| {
            !(completed.contains(&die.key()) || (is_stored && die.tag() == dw::DW_TAG_member))
        });
        let is_defined = |die: &Die| {
            die.entry_with(dw::DW_AT_location)
                .or_else(|| die.entry_with(dw::DW_AT_const_value))
                .is_some()
        };
        if dies.iter().any(is_defined) {
            dies.retain(is_defined);
        } else {
            // A declaration of what another binary defines.
            dies.retain(|die| !die.flag(dw::DW_AT_declaration) || self.data_symbol(die).is_some());
            dies.truncate(1);
        }
        let home = near.and_then(|near| near.source.as_ref().map(|source| source.file.clone()));
        let rank = |die: &Die| {
            let is_home = is_in_unit_of(die, near)
                || (home.is_some() && die.declared_at().map(|at| at.file) == home);
            (
                !is_home,
                die.qualified_name().is_none_or(|name| name != typed),
                !die.flag(dw::DW_AT_external),
            )
        };
        let best = dies.iter().map(rank).min();
        let mut found: Vec<(Variable, Option<SourceLine>)> = Vec::new();
        for die in dies.iter().filter(|die| Some(rank(die)) == best) {
            let mut variable = self.global(die, typed);
            if dies.iter().filter(|own| Some(rank(own)) == best).count() > 1 {
                variable.name = die.qualified_name().unwrap_or(variable.name);
            }
            if found.iter().all(|(known, _)| known.location != variable.location) {
                found.push((variable, die.declared_at()));
            }
        }
        found
    }

    fn data_symbol(&self, die: &Die) -> Option<Variable> {
        self.symbol_variable(&die.string(dw::DW_AT_linkage_name).or_else(|| die.name())?)
    }

    fn global(&self, die: &Die, typed: &str) -> Variable {
        let mut location =
            Evaluator::new(die.unit, 0, Err(Unavailable::OptimizedOut)).variable(die);
        match &location {
            // The linker points variables that it discarded at address 0.
            Location::Whole(Storage::Memory(LocationExpr::Address(address)))
                if address.0 <= 1 || !self.elf().contains(*address) =>
            {
                location = Location::unavailable(Unavailable::OptimizedOut);
            }
            Location::Whole(Storage::Memory(LocationExpr::Address(address))) => {
                location = self.bound_location(*address)
            }
            _ if die.flag(dw::DW_AT_external) && location.unavailable_reason().is_some() => {
                location = self.data_symbol(die).map_or(location, |symbol| symbol.location);
            }
            _ => {}
        }
        Variable {
            name: typed.to_string(),
            ty: die.ty(),
            location,
            role: Role::Static,
            length: None,
        }
    }

    /// A library's exported variable may live in the executable instead; its own slot knows where.
    fn bound_location(&self, address: FileAddress) -> Location {
        let exported = self.symbol_table().starting_at(address).filter(|symbol| symbol.global);
        let slot = exported.flat_map(|symbol| self.binding_slots(symbol.name)).next();
        Location::Whole(Storage::Memory(
            slot.map_or(LocationExpr::Address(address), |slot| LocationExpr::Address(slot).load(8)),
        ))
    }

    /// A variable that only the symbol table knows, and so has a size but no type.
    pub fn symbol_variable(&self, name: &str) -> Option<Variable> {
        let symbol =
            self.symbols().iter().find(|symbol| !symbol.is_code() && symbol.name == name)?;
        let location = match symbol.kind {
            SymbolKind::ThreadLocal => Location::Whole(Storage::Memory(LocationExpr::ThreadLocal(
                LocationExpr::Const(symbol.address.0).into(),
            ))),
            _ => self.bound_location(symbol.address),
        };
        let ty = Type::untyped(symbol.size);
        Some(Variable { name: name.to_string(), ty, location, role: Role::Static, length: None })
    }

    /// Where this binary's thread-local block is in the running thread.
    pub fn thread_local_block(&self) -> LocationExpr {
        let (dynamic, relocations) = (self.elf().dynamic(), self.relocations());
        let is_glibc =
            !dynamic.needed.iter().any(|name| name == "libc.so" || name.contains("musl"));
        let missing = |why| LocationExpr::Unavailable(Unavailable::Other(why));
        match (
            self.elf().static_tls_offset(),
            relocations.tls_distance_slot,
            relocations.tls_module_slot,
        ) {
            (Some(offset), ..) if dynamic.is_executable => {
                LocationExpr::ThreadPointer.offset(offset)
            }
            (_, Some((offset, slot)), _) => LocationExpr::ThreadPointer
                .binary(Operator::Add, LocationExpr::Address(slot).load(8))
                .offset((offset as i64).wrapping_neg()),
            (_, _, Some(slot)) if is_glibc => {
                linking::glibc_tls_block(LocationExpr::Address(slot).load(8))
            }
            _ => missing("its thread-local block cannot be found"),
        }
    }

    /// The definitions whose own name `matches`, without repeats.
    pub fn declarations(
        &self,
        kind: DeclarationKind,
        matches: &(dyn Fn(&str) -> bool + Sync),
    ) -> Vec<Declaration> {
        let Some(info) = self.info() else { return Vec::new() };
        let is_wanted = |node: &IndexEntry| {
            kind.includes(node)
                && !node.name.is_empty()
                && std::str::from_utf8(node.name).is_ok_and(matches)
        };
        let mut nodes = info.search_with_completions(is_wanted);
        let mut seen = std::collections::HashSet::new();
        nodes.retain(|(_, node)| {
            node.defined && kind.includes(node) && (!node.kind.is_type() || seen.insert(node.name))
        });
        let describe = |die: Die| {
            let name = die.qualified_name()?;
            let text = match die.tag() {
                dw::DW_TAG_subprogram => die.as_type().declare(&name),
                dw::DW_TAG_variable | dw::DW_TAG_constant => die.ty().declare(&name),
                dw::DW_TAG_typedef => format!("typedef {}", die.ty().declare(&name)),
                _ => die.as_type().to_string(),
            };
            Some(Declaration { name, text, source: die.declared_at() })
        };
        let mut found: Vec<Declaration> =
            nodes.into_iter().filter_map(|(lazy, node)| describe(lazy.die(node)?)).collect();
        found.sort_by(|a, b| (&a.name, &a.source).cmp(&(&b.name, &b.source)));
        found.dedup_by(|a, b| a.text == b.text && a.source == b.source);
        found
    }

    /// The unqualified names of one kind that `matches`, for completion and suggestions.
    pub fn names(
        &self,
        kind: DeclarationKind,
        matches: &(dyn Fn(&str) -> bool + Sync),
    ) -> Vec<&'static str> {
        let text = |node: &IndexEntry| {
            std::str::from_utf8(node.name).ok().filter(|name| !name.is_empty() && matches(name))
        };
        let nodes =
            self.info().map(|info| info.search(|node| kind.includes(node) && text(node).is_some()));
        let mut found: Vec<&str> =
            nodes.into_iter().flatten().filter_map(|(_, node)| text(node)).collect();
        found.sort_unstable();
        found.dedup();
        found
    }
}
