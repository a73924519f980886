//! The types that can stand behind an interface, and what a closure holds.

use gimli::DwAt;

use crate::dynamic_type::{MarkedType, MarkedTypes};
use crate::languages::MAX_CANDIDATES;
use crate::types::{Composite, Kind, Language, Member, MemberRole, Type, TypeInfo};
use crate::{Binary, DynamicType, FileAddress};

const DW_AT_GO_RUNTIME_TYPE: DwAt = DwAt(0x2904);
const DW_AT_GO_CLOSURE_OFFSET: DwAt = DwAt(0x2907);
const GO_BASIC_TYPES: [&str; 12] = [
    "string", "int", "int64", "int32", "uint", "uint64", "uint32", "uint8", "bool", "float64",
    "[]uint8", "[]string",
];
/// This bit is in a descriptor's kind up to Go 1.25, and then in its flags. The other is clear.
const IS_DIRECT: u8 = 1 << 5;
const FLAGS_AND_KIND: [usize; 2] = [20, 23];
const HASH: std::ops::Range<usize> = 16..20;

pub(crate) fn descriptors(binary: &Binary) -> MarkedTypes {
    let start = binary.symbols().iter().find(|symbol| symbol.name == "runtime.types");
    let Some((info, start)) = binary.info().zip(start) else { return Vec::new() };
    let nodes = info.search(|node| node.kind.is_type()).into_iter();
    let marked = nodes.filter_map(|(lazy, node)| {
        let die = lazy.die(node)?;
        // An offset from the start of the runtime's types or, in some releases, an address.
        let stated = die.own_address(DW_AT_GO_RUNTIME_TYPE).filter(|at| *at != 0)?;
        let table = if stated < start.address.0 { start.address.0 + stated } else { stated };
        Some(MarkedType {
            table: FileAddress(table),
            name: std::str::from_utf8(node.name).ok()?,
            die,
        })
    });
    marked.collect()
}

impl Binary {
    /// The types for which the linker has made a method table. Such a table begins with the
    /// descriptors of the interface and of the type, and with the type's hash.
    fn converted_to(&self, interface: &str) -> Vec<&'static str> {
        let all = self.marked_types();
        let wanted =
            all.iter().find(|marked| marked.name == interface).map(|own| own.table.0.to_le_bytes());
        let data =
            all.first().and_then(|first| self.elf().bytes_at(FileAddress(first.table.0 & !7)));
        let (words, _) = data.unwrap_or_default().as_chunks::<8>();
        let held = |table: &[[u8; 8]]| {
            let address = FileAddress(u64::from_le_bytes(table[1]));
            let marked = &all[all.binary_search_by_key(&address, |own| own.table).ok()?];
            (self.elf().bytes_at(address)?.get(HASH)? == &table[2][..HASH.len()])
                .then_some(marked.name)
        };
        words.windows(3).filter(|table| Some(table[0]) == wanted).filter_map(held).collect()
    }

    /// Anything can be in an empty interface, so the basic types and those of package `main` are tried.
    pub(crate) fn implementers(&self, interface: &str) -> Vec<DynamicType> {
        let is_in = |package: &str, name: &str| name.trim_start_matches('*').starts_with(package);
        let mut names: Vec<&str> = if interface == "interface {}" {
            let own = self.marked_types().iter().map(|marked| marked.name);
            GO_BASIC_TYPES.into_iter().chain(own.filter(|name| is_in("main.", name))).collect()
        } else {
            self.converted_to(interface)
        };
        let is_common = |name| ["main.", "errors.", "fmt."].iter().any(|own| is_in(own, name));
        names.sort_by_key(|name| name.contains('.') && !is_common(name));
        names.truncate(MAX_CANDIDATES);
        self.types_with_tables(&|name| names.contains(&name))
    }

    /// Whether an interface holds a value of the Go type with this descriptor itself, rather than
    /// its address.
    pub fn is_held_directly(&self, descriptor: FileAddress) -> bool {
        let bytes = self.elf().bytes_at(descriptor).filter(|_| self.is_go()).unwrap_or_default();
        FLAGS_AND_KIND.iter().any(|at| bytes.get(*at).is_some_and(|byte| byte & IS_DIRECT != 0))
    }

    /// The variables that the Go closure with this code has captured, as a struct that is named
    /// after it. Go describes them from 1.23 on.
    pub fn closure_type(&'static self, code: FileAddress) -> Option<Type> {
        let function = self.position_at(code).with_outer_frames().pop()?.function?;
        let variables = function.die.as_ref().filter(|_| function.entry == code)?.children();
        let captured = variables.iter().filter_map(|variable| {
            let bit_offset = variable.own_number(DW_AT_GO_CLOSURE_OFFSET)?.checked_mul(8)?;
            let (name, ty) = (variable.name(), variable.ty());
            Some(Member { name, ty, bit_offset, bit_size: None, role: MemberRole::Field })
        });
        let members: Vec<Member> = captured.collect();
        let end = |own: &Member| (own.bit_offset / 8).saturating_add(own.ty.size.unwrap_or(0));
        Some(Type::new(TypeInfo {
            name: Some(function.name.to_string()),
            size: Some(members.iter().map(end).max()?),
            language: Language::Go,
            kind: Kind::Composite(Composite { members, ..Composite::default() }),
        }))
    }
}
