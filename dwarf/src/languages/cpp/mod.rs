//! The classes that can stand behind a C++ base class, each known by its vtable.

use crate::info::{Die, IndexKind};
use crate::types::{MemberRole, Type};
use crate::{Binary, DynamicType, Symbol, names};

const MAX_VTABLES: usize = 256;

fn derives_from(ty: &Type, base: &str) -> bool {
    let members = ty.composite().map_or(&[][..], |composite| &composite.members);
    let mut bases =
        members.iter().filter(|m| matches!(m.role, MemberRole::Base | MemberRole::VirtualBase(_)));
    bases.any(|member| {
        member.ty.resolved().name.as_deref() == Some(base) || derives_from(&member.ty, base)
    })
}

impl Binary {
    pub(super) fn derived_classes(&self, base: &str) -> Vec<DynamicType> {
        let classes = self.polymorphic_classes.get_or_init(|| self.find_polymorphic_classes());
        classes.iter().filter(|class| derives_from(&class.ty, base)).cloned().collect()
    }

    fn find_polymorphic_classes(&self) -> Vec<DynamicType> {
        let is_library = |name: &str| {
            ["_ZTVSt", "_ZTVNSt", "_ZTVN10__cxx"].iter().any(|own| name.starts_with(own))
        };
        let is_wanted =
            |symbol: &&Symbol| symbol.name.starts_with("_ZTV") && !is_library(symbol.name);
        let class = |vtable: &Symbol| {
            let ty = self.class_of(vtable)?.as_type();
            Some(DynamicType { ty, table: vtable.address, table_size: vtable.size })
        };
        self.symbols().iter().filter(is_wanted).take(MAX_VTABLES).filter_map(class).collect()
    }

    fn class_of(&self, vtable: &Symbol) -> Option<Die> {
        let name = names::demangle(&vtable.name.replacen("_ZTV", "_Z", 1)).into_owned();
        let (stem, unspaced) = (names::stem(&name), name.replace(' ', ""));
        let found = self.info()?.search_with_completions(|node| {
            node.kind == IndexKind::Struct && names::has_stem(node.name, stem)
        });
        let defined = found.into_iter().filter(|(_, node)| node.defined);
        let mut classes = defined
            .filter_map(|(lazy, node)| lazy.die(node))
            .filter(|die| die.qualified_name().is_some_and(|own| own.replace(' ', "") == unspaced));
        if !name.contains("(anonymous namespace)") {
            return classes.next();
        }
        // Each unit may have a class of this name, and the vtable points to the methods of its own.
        let mut classes: Vec<Die> = classes.collect();
        if classes.len() > 1 {
            let methods = self
                .elf()
                .pointers_in(vtable.address, vtable.size)
                .into_iter()
                .filter_map(|at| self.subprogram_at(at));
            let owners: Vec<u64> = methods
                .filter_map(|method| Some(method.origin_chain().last()?.parent()?.key()))
                .collect();
            classes.retain(|class| owners.contains(&class.key()));
        }
        classes.pop().filter(|_| classes.is_empty())
    }
}
