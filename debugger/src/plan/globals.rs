//! Looking names up across a program's modules.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use nsdb_commands::TypeTag;
use nsdb_dwarf::types::{Language, Type};
use nsdb_dwarf::{
    DeclarationKind, DynamicType, FileAddress, Function, LocationExpr, Position, Variable, names,
};
use nsdb_ebpf::plan::{Builtin, Expr};

use super::unloading::{checked_bias, checked_thread_local, may_come_and_go};
use super::{Globals, LocationLowerer, Registers};
use crate::language::{Candidate, DynamicTypes};
use crate::operand::{Operand, Place};
use crate::target::Module;

const MAX_LISTED: usize = 8;

/// What is slow to find and the same at every site, shared by the scopes of one command.
type SubtypeCache = Rc<RefCell<HashMap<(u32, String), Vec<DynamicType>>>>;

#[derive(Clone)]
pub struct ProgramGlobals {
    /// In the order in which they are searched.
    modules: Vec<Rc<Module>>,
    /// The load bias of the first module.
    home_bias: Option<Expr>,
    near: Option<Position>,
    subtypes: SubtypeCache,
    goroutine: Rc<OnceCell<Option<Type>>>,
}

impl ProgramGlobals {
    pub fn new(modules: Vec<Rc<Module>>) -> ProgramGlobals {
        ProgramGlobals {
            modules,
            home_bias: None,
            near: None,
            subtypes: SubtypeCache::default(),
            goroutine: Rc::default(),
        }
    }

    /// The same names as code in `home` sees them.
    pub fn seen_from(
        &self,
        home: &Rc<Module>,
        bias: Expr,
        near: Option<&Position>,
    ) -> ProgramGlobals {
        let others = self.modules.iter().filter(|module| module.number != home.number);
        let modules = [home].into_iter().chain(others).cloned().collect();
        ProgramGlobals { modules, home_bias: Some(bias), near: near.cloned(), ..self.clone() }
    }

    pub fn goroutine_type(&self) -> Option<Type> {
        self.goroutine
            .get_or_init(|| {
                self.type_named(Some(TypeTag::Struct), crate::language::go::runtime::GOROUTINE_TYPE)
            })
            .clone()
    }

    fn lower<T>(&self, module: &Module, lower: impl FnOnce(&LocationLowerer) -> T) -> T {
        let is_home = self.modules.first().is_some_and(|home| home.number == module.number);
        let bias =
            self.home_bias.clone().filter(|_| is_home).unwrap_or(Expr::ModuleBias(module.number));
        lower(&LocationLowerer::plain(module.binary(), bias, &Registers::default(), None))
    }

    fn address(&self, module: &Module, address: FileAddress) -> Expr {
        self.lower(module, |lowerer| lowerer.expr(&LocationExpr::Address(address)))
    }

    fn candidate(&self, module: &Module, dynamic: DynamicType) -> Candidate {
        Candidate {
            ty: dynamic.ty,
            table: self.address(module, dynamic.table),
            table_size: dynamic.table_size,
            is_direct: module.binary().is_held_directly(dynamic.table),
        }
    }

    /// The operand, made to fail if it is in a thread-local block that another library left behind.
    pub fn checked(&self, module: &Module, operand: Operand) -> Operand {
        match &operand.place {
            Place::Memory(address)
                if address.any(&|part| *part == Builtin::ThreadPointer.into())
                    && may_come_and_go(module, &self.modules) =>
            {
                let address = self.lower(module, |lowerer| {
                    checked_thread_local(address.clone(), lowerer, &self.modules)
                });
                Operand { place: Place::Memory(address), ..operand }
            }
            _ => operand,
        }
    }

    fn operand(&self, module: &Module, variable: &Variable) -> Operand {
        let operand = self.lower(module, |lowerer| {
            let bias = match lowerer.bias {
                Expr::ModuleBias(_) if may_come_and_go(module, &self.modules) => {
                    checked_bias(module)
                }
                _ => lowerer.bias.clone(),
            };
            LocationLowerer::plain(lowerer.binary, bias, lowerer.registers, None).operand(variable)
        });
        self.checked(module, operand)
    }

    /// The modules whose debug information is worth opening for any name. A system library's is in
    /// a separate, compressed file, and is opened only for a name that its symbols have.
    fn close_modules(&self) -> impl Iterator<Item = &Rc<Module>> {
        self.modules
            .iter()
            .enumerate()
            .filter(|(index, module)| self.is_close(*index, module))
            .map(|(_, module)| module)
    }

    fn is_close(&self, index: usize, module: &Module) -> bool {
        index
            <= usize::from(
                self.home_bias.is_some() && !self.modules[0].binary().elf().dynamic().is_executable,
            )
            || module.binary().elf().has_dwarf()
    }

    fn variable_in(&self, module: &Module, name: &str) -> Result<Option<Variable>, String> {
        let mut found = module.binary().globals_named(name, self.near.as_ref());
        if found.len() > 1 {
            let has_twin =
                |name: &str| found.iter().filter(|(own, _)| own.name == name).count() > 1;
            let places = found.iter().filter_map(|(variable, source)| {
                if !has_twin(&variable.name) {
                    return Some(variable.name.clone());
                }
                Some(format!(
                    "'{}'::{}",
                    source.as_ref()?.file_name(),
                    names::components(name).pop()?
                ))
            });
            return Err(ambiguous(name, places));
        }
        Ok(found.pop().map(|(variable, _)| variable))
    }

    fn constant_in(&self, module: &Module, name: &str) -> Result<Option<Operand>, String> {
        let mut found = module.binary().enumerators(name, self.near.as_ref());
        if found.len() > 1 {
            let spelled = |(ty, value): &(Type, u64)| match &ty.name {
                Some(owner) => format!("{owner}::{}", names::stem(name)),
                None => (*value as i64).to_string(),
            };
            return Err(ambiguous(name, found.iter().map(spelled)));
        }
        Ok(found.pop().map(|(ty, value)| Operand::value(ty, value)))
    }

    /// With `is_exact`, only a function whose whole name that is.
    fn function_in(
        &self,
        module: &Module,
        name: &str,
        is_exact: bool,
    ) -> Result<Option<Operand>, String> {
        let mut found = module.binary().functions_named(name);
        found.retain(|function| {
            let is_meant = match is_exact {
                true => names::generic_form(&function.name) == names::generic_form(name),
                false => {
                    name.contains("::")
                        || !(names::is_standard(&function.name) || is_constructor(&function.name))
                }
            };
            is_meant && !function.is_inlined && !function.is_resolver
        });
        let meanings: BTreeSet<String> =
            found.iter().map(|function| names::generic_form(&function.name)).collect();
        if meanings.len() > 1 {
            return Err(ambiguous(name, meanings.into_iter()));
        }
        Ok(found.first().map(|function| {
            let address =
                self.lower(module, |lowerer| lowerer.expr(&LocationExpr::Address(function.entry)));
            Operand::in_memory(function.signature().unwrap_or_else(Type::unknown_function), address)
        }))
    }
}

/// The bare name of one is that of its class.
fn is_constructor(function: &str) -> bool {
    matches!(&names::components(&names::generic_form(function))[..], [.., class, own] if class == own)
}

fn ambiguous(name: &str, meanings: impl Iterator<Item = String>) -> String {
    let meanings: Vec<String> = meanings.take(MAX_LISTED).collect();
    format!("`{name}` is ambiguous; write one of {}", meanings.join(", "))
}

impl Globals for ProgramGlobals {
    fn value(&self, name: &str) -> Result<Option<Operand>, String> {
        let has_symbol = |module: &Module| {
            module.binary().own_symbols().iter().any(|symbol| symbol.name == name)
        };
        let searched = self
            .modules
            .iter()
            .enumerate()
            .filter(|(index, module)| self.is_close(*index, module) || has_symbol(module));
        if let Some((near, home)) = self.near.as_ref().zip(self.modules.first())
            && !near.declares(name)
            && let Some(variable) = home.binary().value_in_scope(name, near)
        {
            return Ok(Some(self.operand(home, &variable)));
        }
        let mut untyped = None;
        for (index, module) in searched.clone() {
            if let Some(variable) = self.variable_in(module, name)? {
                return Ok(Some(self.operand(module, &variable)));
            } else if index == 0 && self.near.as_ref().is_some_and(|near| near.declares(name)) {
                return Err(format!(
                    "`{name}` is a local that is not in scope here; give a line inside its block"
                ));
            } else if let Some(constant) = self.constant_in(module, name)? {
                return Ok(Some(constant));
            } else if let Some(function) = self.function_in(module, name, true)? {
                return Ok(Some(function));
            }
            untyped = untyped.or_else(|| {
                let variable = module.binary().symbol_variable(name)?;
                Some(self.operand(module, &variable))
            });
        }
        let mut by_suffix = searched.map(|(_, module)| self.function_in(module, name, false));
        untyped.map(Ok).or_else(|| by_suffix.find_map(Result::transpose)).transpose()
    }

    fn type_named(&self, tag: Option<TypeTag>, name: &str) -> Option<Type> {
        let kinds = if tag.is_some() {
            &[DeclarationKind::TaggedType][..]
        } else {
            &[DeclarationKind::NamedType, DeclarationKind::TaggedType]
        };
        let find = |module: &Rc<Module>| {
            kinds
                .iter()
                .find_map(|kind| module.binary().type_named(*kind, name, self.near.as_ref()))
        };
        let common = || Type::from_common_name(name).filter(|_| tag.is_none());
        let in_scope = self
            .near
            .as_ref()
            .and_then(|near| near.binary.type_in_scope(name, tag.is_some(), near));
        in_scope.or_else(|| self.close_modules().find_map(find)).or_else(common).or_else(|| {
            self.modules.iter().filter(|m| m.binary().debug_path().is_some()).find_map(find)
        })
    }

    fn language(&self) -> Option<Language> {
        let near = self.near.as_ref()?;
        let stated = near.function.as_ref().and_then(Function::language);
        stated.or(near.binary.is_go().then_some(Language::Go))
    }

    fn variable_names(&self, wanted: &(dyn Fn(&str) -> bool + Sync)) -> Vec<String> {
        self.close_modules()
            .flat_map(|module| module.binary().names(DeclarationKind::Variable, wanted))
            .map(str::to_string)
            .collect()
    }

    fn advice(&self) -> Option<String> {
        let home = self.modules.first().filter(|home| !home.binary().has_debug_info())?;
        Some(format!("{}. `$arg1`… and casts work without it", home.debug_info_advice()))
    }
}

impl DynamicTypes for ProgramGlobals {
    fn subtypes(&self, ty: &Type) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for module in self.close_modules() {
            let mut cache = self.subtypes.borrow_mut();
            let found = cache
                .entry((module.number, ty.to_string()))
                .or_insert_with(|| module.binary().dynamic_types(ty));
            candidates.extend(found.iter().map(|dynamic| self.candidate(module, dynamic.clone())));
        }
        candidates
    }

    fn with_tables(&self, wanted: &dyn Fn(&str) -> bool) -> Vec<Candidate> {
        let Some(home) = self.modules.first() else { return Vec::new() };
        let found = home.binary().types_with_tables(wanted);
        found.into_iter().map(|dynamic| self.candidate(home, dynamic)).collect()
    }

    fn load_bias(&self) -> Expr {
        self.modules.first().map_or(0.into(), |home| self.address(home, FileAddress(0)))
    }

    fn marked_by(&self, table: u64) -> Option<Candidate> {
        let (home, table) = (self.modules.first()?, FileAddress(table));
        let ty = home.binary().type_marked_by(table)?;
        Some(self.candidate(home, DynamicType { ty, table, table_size: 1 }))
    }

    fn closure(&self, code: u64) -> Option<Type> {
        self.modules.first()?.binary().closure_type(FileAddress(code))
    }
}
