//! What the names in an expression can mean.

use std::rc::Rc;
use std::sync::Arc;

use nsdb_commands::TypeTag;
use nsdb_dwarf::types::{Language, Type};
use nsdb_dwarf::{Role, names};
use nsdb_ebpf::plan::Expr;

use super::Registers;
use crate::language::{DynamicTypes, go};
use crate::operand::Operand;

#[derive(Clone)]
pub struct Local {
    pub name: Arc<str>,
    pub operand: Operand,
    pub role: Role,
    /// False before its declaration has been reached.
    pub is_initialized: bool,
}

impl Local {
    pub fn parameter(name: &str, operand: Operand) -> Local {
        Local { name: name.into(), operand, role: Role::Parameter, is_initialized: true }
    }
}

/// The names that need no frame.
pub trait Globals: DynamicTypes {
    /// A variable, function or enum constant; an error if the name is ambiguous.
    fn value(&self, name: &str) -> Result<Option<Operand>, String>;

    fn type_named(&self, tag: Option<TypeTag>, name: &str) -> Option<Type>;

    /// That of the code which the names are seen from.
    fn language(&self) -> Option<Language> {
        None
    }

    /// The names of variables that `wanted` accepts.
    fn variable_names(&self, _wanted: &(dyn Fn(&str) -> bool + Sync)) -> Vec<String> {
        Vec::new()
    }

    /// What else could be said about a name that was not found.
    fn advice(&self) -> Option<String> {
        None
    }
}

#[derive(Clone)]
pub struct Scope {
    /// Parameters in order, then locals from the innermost block outward.
    pub locals: Vec<Local>,
    /// The `$` names that belong to this place, such as `arg1` and `retval`.
    pub specials: Vec<(String, Operand)>,
    pub registers: Registers,
    pub globals: Rc<dyn Globals>,
    /// Completes "there is no `x` …" in errors.
    pub description: String,
}

impl Scope {
    pub fn of_globals(globals: Rc<dyn Globals>) -> Scope {
        Scope {
            locals: Vec::new(),
            specials: Vec::new(),
            registers: Registers::default(),
            globals,
            description: "among the globals".into(),
        }
    }

    /// The variable that `name` means: a local hides a parameter, but not before its declaration.
    pub fn meaning(&self, name: &str) -> Option<&Local> {
        self.locals
            .iter()
            .filter(|local| *local.name == *name)
            .min_by_key(|local| (!local.is_initialized, local.role == Role::Parameter))
    }

    /// A variable, or else a member of `this`.
    pub fn local(&self, name: &str) -> Option<Operand> {
        let named = |name: &str| self.meaning(name).map(|local| local.operand.clone());
        // GCC calls a lambda's object `__closure`, and puts `__` before what it captured.
        let object = || named("this").or_else(|| named("__closure"))?.target();
        named(name)
            .or_else(|| object()?.member(name))
            .or_else(|| named("__closure")?.target()?.member(&format!("__{name}")))
            .or_else(|| {
                let closure = named("__closure").or_else(|| named("this"))?.target()?;
                closure.member("__this").or_else(|| closure.member("this"))?.target()?.member(name)
            })
            .or_else(|| {
                let ((class, member), object) = name.rsplit_once("::").zip(object())?;
                let is_class = |ty: &Type| {
                    ty.resolved().name.as_deref().is_some_and(|own| names::is_suffix(class, own))
                };
                let base = || {
                    object.search(&|own| own.name.is_none(), &|own| {
                        own.name.is_none() && is_class(&own.ty)
                    })
                };
                if is_class(&object.ty) { object.member(member) } else { base()?.member(member) }
            })
    }

    /// Gives a generic Go function's pointers the types that its caller gave them.
    pub fn apply_type_arguments(&mut self, dictionary: Option<Expr>) {
        self.locals.retain(|local| &*local.name != ".dict");
        let Some(dictionary) = dictionary else { return };
        for local in &mut self.locals {
            if let Some(typed) = go::with_real_type(&local.operand, &dictionary) {
                local.operand = typed;
            }
        }
    }

    pub fn special(&self, name: &str) -> Option<Operand> {
        self.specials.iter().find(|(own, _)| own == name).map(|(_, operand)| operand.clone())
    }

    pub fn set_special(&mut self, name: &str, operand: Operand) {
        self.specials.retain(|(own, _)| own != name);
        self.specials.push((name.to_string(), operand));
    }
}
