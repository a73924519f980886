//! What a name means from inside a function: its blocks first, then its classes and namespaces.

use gimli::constants as dw;

use crate::Position;
use crate::info::Die;
use crate::types::{Language, MemberRole, Type};

/// Only corruption nests scopes or bases more deeply.
const MAX_SCOPES: usize = 64;

/// One way in which a name can be found.
enum Binding {
    /// Declared in an open block, or a parameter of an enclosing template.
    Entry(Die),
    /// Under this qualified name.
    Qualified(String),
}

/// The ways in which `typed` can be found from one position, nearest first. The global scope is not
/// among them.
pub(crate) struct Lookup {
    bindings: Vec<Binding>,
}

fn without_anonymous(name: &str) -> String {
    name.replace("(anonymous namespace)::", "")
}

impl Lookup {
    pub fn of(typed: &str, position: &Position) -> Lookup {
        let mut lookup = Lookup { bindings: Vec::new() };
        let function = position.function.as_ref().and_then(|function| function.die.as_ref());
        let Some(function) =
            function.filter(|die| die.unit.language != Language::Go && !typed.starts_with("::"))
        else {
            return lookup;
        };
        for block in position.blocks(function).iter().rev() {
            block.origin_chain().for_each(|scope| lookup.add_contents(typed, &scope));
        }
        let outer = |scope: &Die| scope.origin_chain().last()?.parent();
        for scope in std::iter::successors(outer(function), outer).take(MAX_SCOPES) {
            match scope.tag() {
                dw::DW_TAG_subprogram => {}
                dw::DW_TAG_namespace => lookup.add_prefix(typed, scope.qualified_name()),
                _ => lookup.add_class(typed, scope.as_type()),
            }
            lookup.add_contents(typed, &scope);
        }
        lookup
    }

    fn add_prefix(&mut self, typed: &str, scope: Option<String>) {
        let qualified = scope.map(|scope| without_anonymous(&format!("{scope}::{typed}")));
        self.bindings.extend(qualified.map(Binding::Qualified));
    }

    fn add_class(&mut self, typed: &str, class: Type) {
        let mut classes = vec![class];
        for next in 0..MAX_SCOPES {
            let Some(class) = classes.get(next).cloned() else { break };
            self.add_prefix(typed, class.resolved().name.clone());
            let members = class.composite().into_iter().flat_map(|own| &own.members);
            let bases = members
                .filter(|own| matches!(own.role, MemberRole::Base | MemberRole::VirtualBase(_)));
            classes.extend(bases.map(|base| base.ty.clone()));
        }
    }

    /// What a scope declares or imports by itself. A namespace's and a class's own names are found
    /// by their prefix, since they may be declared in several places.
    fn add_contents(&mut self, typed: &str, scope: &Die) {
        let is_block = !matches!(
            scope.tag(),
            dw::DW_TAG_namespace | dw::DW_TAG_structure_type | dw::DW_TAG_class_type
        );
        let is_named = |die: &Die| die.name().as_deref() == Some(typed);
        let mut imported = Vec::new();
        for child in scope.children() {
            let import = || child.own_reference(dw::DW_AT_import);
            match child.tag() {
                dw::DW_TAG_imported_declaration => {
                    let name = import().filter(is_named).and_then(|own| own.qualified_name());
                    self.bindings
                        .extend(name.map(|name| Binding::Qualified(without_anonymous(&name))));
                }
                dw::DW_TAG_imported_module => {
                    imported.push(import().and_then(|own| own.qualified_name()))
                }
                dw::DW_TAG_template_value_parameter if is_named(&child) => {
                    self.bindings.push(Binding::Entry(child))
                }
                dw::DW_TAG_enumeration_type if is_block => {
                    let own = child.children().into_iter().chain([child]).filter(is_named);
                    self.bindings.extend(own.map(Binding::Entry));
                }
                dw::DW_TAG_typedef
                | dw::DW_TAG_structure_type
                | dw::DW_TAG_class_type
                | dw::DW_TAG_union_type
                    if is_block && is_named(&child) =>
                {
                    self.bindings.push(Binding::Entry(child));
                }
                _ => {}
            }
        }
        imported.into_iter().for_each(|namespace| self.add_prefix(typed, namespace));
    }

    /// The nearest of `found`, or of the entries that the scopes hold themselves and `is_wanted`.
    pub fn nearest(&self, found: &[Die], is_wanted: impl Fn(&Die) -> bool) -> Option<Die> {
        let named: Vec<(String, &Die)> = found
            .iter()
            .filter_map(|die| Some((without_anonymous(&die.qualified_name()?), die)))
            .collect();
        self.bindings.iter().find_map(|binding| match binding {
            Binding::Entry(die) => is_wanted(die).then(|| die.clone()),
            Binding::Qualified(name) => {
                named.iter().find(|(own, _)| own == name).map(|(_, die)| (*die).clone())
            }
        })
    }
}

/// Whether the type or constant is declared inside a function, and so means nothing outside it.
pub(crate) fn is_local(die: &Die) -> bool {
    let mut scopes = std::iter::successors(die.parent(), Die::parent).take(2);
    let scope = scopes.find(|scope| scope.tag() != dw::DW_TAG_enumeration_type);
    scope.is_some_and(|scope| scope.tag() == dw::DW_TAG_subprogram)
}
