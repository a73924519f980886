//! The types that can stand behind a C++ base class or a Go interface.

use gimli::DwAt;

use crate::types::{Language, MemberRole, Type};
use crate::{Binary, DeclarationKind, FileAddress, names};

const DW_AT_GO_RUNTIME_TYPE: DwAt = DwAt(0x2904);
/// Each candidate costs a branch in the probe and a search of the index.
const MAX_CANDIDATES: usize = 32;
const MAX_VTABLES: usize = 256;
const GO_BASIC_TYPES: [&str; 12] = [
    "string", "int", "int64", "int32", "uint", "uint64", "uint32", "uint8", "bool", "float64",
    "[]uint8", "[]string",
];

/// A type, and the table whose address marks a value as having it.
#[derive(Clone)]
pub struct DynamicType {
    pub ty: Type,
    pub table: FileAddress,
    pub table_size: u64,
}

fn derives_from(ty: &Type, base: &str) -> bool {
    let members = ty.composite().map_or(&[][..], |composite| &composite.members);
    let mut bases =
        members.iter().filter(|m| matches!(m.role, MemberRole::Base | MemberRole::VirtualBase(_)));
    bases.any(|member| {
        member.ty.resolved().name.as_deref() == Some(base) || derives_from(&member.ty, base)
    })
}

impl Binary {
    pub fn dynamic_types(&self, ty: &Type) -> Vec<DynamicType> {
        let mut found = match (ty.language, &ty.name) {
            (Language::Go, Some(interface)) => self.implementers(interface),
            (_, Some(base)) => {
                let classes =
                    self.polymorphic_classes.get_or_init(|| self.find_polymorphic_classes());
                classes.iter().filter(|class| derives_from(&class.ty, base)).cloned().collect()
            }
            _ => Vec::new(),
        };
        found.truncate(MAX_CANDIDATES);
        found
    }

    fn find_polymorphic_classes(&self) -> Vec<DynamicType> {
        let is_library = |name: &str| {
            ["_ZTVSt", "_ZTVNSt", "_ZTVN10__cxx"].iter().any(|own| name.starts_with(own))
        };
        let tables = self
            .symbols()
            .iter()
            .filter(|symbol| symbol.name.starts_with("_ZTV") && !is_library(symbol.name));
        let class = |symbol: &crate::Symbol| {
            let name = names::demangle(&symbol.name.replacen("_ZTV", "_Z", 1)).into_owned();
            let ty = self.type_named(
                DeclarationKind::TaggedType,
                &name.replace("(anonymous namespace)::", ""),
                None,
            )?;
            let is_same =
                ty.name.as_deref().is_some_and(|own| own.replace(' ', "") == name.replace(' ', ""));
            is_same.then_some(DynamicType { ty, table: symbol.address, table_size: symbol.size })
        };
        tables.take(MAX_VTABLES).filter_map(class).collect()
    }

    /// The linker names a table for each conversion to a named interface. Anything can be in an
    /// empty one, so the basic types and those of package `main` are tried.
    fn implementers(&self, interface: &str) -> Vec<DynamicType> {
        let mut names: Vec<&str> = if interface == "interface {}" {
            let is_own = |name: &str| name.trim_start_matches('*').starts_with("main.");
            GO_BASIC_TYPES
                .into_iter()
                .chain(self.names(DeclarationKind::NamedType, &is_own))
                .collect()
        } else {
            let tables = self.symbols().iter().filter_map(|s| {
                s.name.strip_prefix("go.itab.").or(s.name.strip_prefix("go:itab."))
            });
            tables.filter_map(|pair| pair.strip_suffix(interface)?.strip_suffix(',')).collect()
        };
        let is_common = |name: &str| {
            ["main.", "errors.", "fmt."]
                .iter()
                .any(|own| name.trim_start_matches('*').starts_with(own))
        };
        names.sort_by_key(|name| name.contains('.') && !is_common(name));
        names.truncate(MAX_CANDIDATES);
        let (Some(info), Some(types)) =
            (self.info(), self.symbols().iter().find(|symbol| symbol.name == "runtime.types"))
        else {
            return Vec::new();
        };
        let nodes = info.search(|node| {
            node.kind.is_type() && names.iter().any(|name| name.as_bytes() == node.name)
        });
        let describe = |die: crate::info::Die| {
            // An offset from the start of the runtime's types or, in some releases, an address.
            let stated = die.own_address(DW_AT_GO_RUNTIME_TYPE).filter(|at| *at != 0)?;
            let table = FileAddress(if stated < types.address.0 {
                types.address.0 + stated
            } else {
                stated
            });
            Some(DynamicType { ty: die.as_type(), table, table_size: 1 })
        };
        nodes.into_iter().filter_map(|(lazy, node)| describe(lazy.die(node)?)).collect()
    }
}
