//! The types that can stand behind an interface.

use gimli::DwAt;

use crate::info::IndexKind;
use crate::languages::MAX_CANDIDATES;
use crate::{Binary, DynamicType, FileAddress};

const DW_AT_GO_RUNTIME_TYPE: DwAt = DwAt(0x2904);
const GO_BASIC_TYPES: [&str; 12] = [
    "string", "int", "int64", "int32", "uint", "uint64", "uint32", "uint8", "bool", "float64",
    "[]uint8", "[]string",
];

impl Binary {
    /// The linker names a table for each conversion to a named interface. Anything can be in an
    /// empty one, so the basic types and those of package `main` are tried.
    pub(crate) fn implementers(&self, interface: &str) -> Vec<DynamicType> {
        let mut names: Vec<&str> = if interface == "interface {}" {
            GO_BASIC_TYPES.into_iter().chain(self.types_of_main()).collect()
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

    fn types_of_main(&self) -> Vec<&'static str> {
        let text = |name: &'static [u8]| {
            let name = std::str::from_utf8(name).ok()?;
            name.trim_start_matches('*').starts_with("main.").then_some(name)
        };
        let is_named = |kind| matches!(kind, IndexKind::Typedef | IndexKind::BaseType);
        let found = self
            .info()
            .map(|info| info.search(|node| is_named(node.kind) && text(node.name).is_some()));
        let mut names: Vec<&str> =
            found.into_iter().flatten().filter_map(|(_, node)| text(node.name)).collect();
        names.sort_unstable();
        names.dedup();
        names
    }
}
