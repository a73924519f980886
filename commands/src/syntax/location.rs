use crate::Span;

/// Where to probe, as typed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub kind: LocationKind,
    pub text: String,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LocationKind {
    /// `scopes` holds the modules or source files written before the name.
    Function {
        scopes: Vec<String>,
        name: NamePattern,
        offset: Option<u64>,
    },
    Line {
        module: Option<String>,
        file: Option<String>,
        line: u32,
    },
    Address(u64),
    Usdt {
        module: Option<String>,
        provider: Option<String>,
        name: String,
    },
    Syscall(String),
    Tracepoint {
        category: String,
        name: String,
    },
    Kernel(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NamePattern {
    Exact(String),
    Glob(String),
    Regex(String),
}
