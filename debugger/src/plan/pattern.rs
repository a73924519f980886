//! Globs and regular expressions over names.

use anyhow::Result;
use nsdb_commands::{LocationKind, NamePattern, ProbeSpec, Subject};

pub type NameMatcher = Box<dyn Fn(&str) -> bool + Sync>;

pub fn name_matcher(pattern: &NamePattern) -> Result<NameMatcher> {
    Ok(match pattern {
        NamePattern::Exact(name) => {
            let name = name.clone();
            Box::new(move |other| other == name)
        }
        NamePattern::Glob(glob) => {
            let glob = globset::Glob::new(glob)?.compile_matcher();
            Box::new(move |name| glob.is_match(name))
        }
        NamePattern::Regex(regex) => {
            let regex = regex::RegexBuilder::new(regex).size_limit(1 << 20).build()?;
            Box::new(move |name| regex.is_match(name))
        }
    })
}

/// Whether the location is a pattern, so that its functions are counted apart.
pub fn is_pattern(spec: &ProbeSpec) -> bool {
    let Subject::Code(location) = &spec.subject else { return false };
    match &location.kind {
        LocationKind::Function { name, .. } => !matches!(name, NamePattern::Exact(_)),
        LocationKind::Usdt { name, .. }
        | LocationKind::Kernel(name)
        | LocationKind::Tracepoint { name, .. }
        | LocationKind::Syscall(name) => name.contains(['*', '?']) || name.starts_with('/'),
        _ => false,
    }
}
