//! The answers to questions about a program's binaries.

use std::path::PathBuf;

use super::Line;

/// A program or library.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ModuleInfo {
    /// As the target sees it.
    pub path: PathBuf,
    /// Its addresses in the process or, without one, in the file.
    pub addresses: std::ops::Range<u64>,
    /// Where its debug information is.
    pub debug_info: DebugInfo,
}

/// Where a module's debug information is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DebugInfo {
    /// None was found.
    None,
    /// In the module itself.
    BuiltIn,
    /// In a file of its own.
    Separate,
}

/// What a name can declare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NameKind {
    /// A function.
    Function,
    /// A global or static variable.
    Variable,
    /// A type.
    Type,
}

/// The names that one module declares.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Declarations {
    /// The module's file name.
    pub module: String,
    /// Never empty.
    pub names: Vec<Declaration>,
}

/// A function, variable or type.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Declaration {
    /// Its full name.
    pub name: String,
    /// The declaration, as its language writes it; the name alone for a bare symbol.
    pub text: String,
    /// Where it is declared, if the debug information says.
    pub source: Option<Line>,
    /// Its address in the file, if only a symbol tells of it.
    pub address: Option<u64>,
}

/// A USDT note.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UsdtInfo {
    /// The first part of its name.
    pub provider: String,
    /// The second.
    pub name: String,
    /// The module's file name.
    pub module: String,
    /// In the file.
    pub address: u64,
    /// The address in the file of the counter that tells the program that it is probed.
    pub semaphore: Option<u64>,
    /// Its arguments, as the note writes them.
    pub operands: String,
}

/// The symbol that holds an address.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SymbolInfo {
    /// Demangled.
    pub name: String,
    /// How far into the symbol the address is.
    pub offset: u64,
    /// The ELF section, if it is known.
    pub section: Option<String>,
    /// The module's file name; absent in the kernel.
    pub module: Option<String>,
}

/// One thing that a name means.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Definition {
    /// Its full name.
    pub name: String,
    /// What it is, and where.
    pub kind: DefinitionKind,
    /// Who defines it.
    pub owner: Owner,
}

/// What a name is. An address is absent where the kernel hides it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DefinitionKind {
    /// A function with this entry.
    Function(Option<u64>),
    /// An inlined copy that is entered here.
    Inlined(u64),
    /// A variable at this address.
    Variable(Option<u64>),
    /// A variable with no one address, and its location in words.
    Elsewhere(String),
}

/// Who defines a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Owner {
    /// The program or library with this file name.
    Module(String),
    /// The kernel, or this module of it.
    Kernel(Option<String>),
}

/// Where a location is in the code.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LineInfo {
    /// Absent without debug information.
    pub source: Option<Line>,
    /// In the process or, without one, in the file.
    pub address: u64,
    /// The symbol that holds the address, and how far into it that is.
    pub symbol: Option<(String, u64)>,
}

/// The variables that a probe could read at one place.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScopeInfo {
    /// Absent in the kernel.
    pub code: Option<ScopeCode>,
    /// Arguments first.
    pub variables: Vec<VariableInfo>,
    /// What a person can do, if the module has no debug information.
    pub advice: Option<String>,
}

/// The code that a scope belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScopeCode {
    /// `??` if it is not known.
    pub function: String,
    /// Whether this is an inlined copy.
    pub is_inlined: bool,
    /// In the file.
    pub address: u64,
    /// Absent without debug information.
    pub source: Option<Line>,
}

/// A variable in a scope.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VariableInfo {
    /// Its type and name, as its language writes them.
    pub declaration: String,
    /// What kind of variable it is.
    pub role: VariableRole,
    /// Where it is or why it is unavailable, in words.
    pub location: String,
}

/// What kind of variable a name is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VariableRole {
    /// A parameter.
    Argument,
    /// An operand of a USDT probe.
    UsdtArgument,
    /// A local.
    Local,
    /// A static of the function.
    Static,
}

/// A type, as its language writes it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TypeInfo {
    /// Its name or, where a typedef was named, the name that it stands for.
    pub name: String,
    /// With its members, on several lines.
    pub definition: String,
}
