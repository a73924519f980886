//! Reaching into a Go interface or a Rust trait object, and comparing one.

use nsdb_commands::{self as syntax, Span, Word};
use nsdb_dwarf::types::{Kind, Language, Type};
use nsdb_ebpf::plan::Expr;

use super::access::provided;
use super::{Lowered, Lowerer, error};
use crate::language::{self, Candidate, Erased, go};
use crate::operand::{Operand, Place};

/// Each type that a member is looked for in costs a comparison.
const MAX_OWNERS: usize = 64;

/// Whether `written` is `name`, with or without its package or the path to that.
fn means(written: &str, name: &str) -> bool {
    let (stars, path) = name.split_at(name.len() - name.trim_start_matches(['*', '[', ']']).len());
    let written = if written == "[]byte" { "[]uint8" } else { written };
    let omitted = written.strip_prefix(stars).and_then(|rest| path.strip_suffix(rest));
    omitted.is_some_and(|start| {
        start.is_empty() || (start.ends_with(['/', '.']) && !start.contains([' ', '[', '(']))
    })
}

impl Lowerer<'_> {
    fn concrete_type(&self, written: &str, span: Span) -> Lowered<Candidate> {
        let mut found = self.dynamic_types().with_tables(&|name| means(written, name));
        for preferred in [
            written.to_string(),
            written.replacen(
                written.trim_start_matches('*'),
                &format!("main.{}", written.trim_start_matches('*')),
                1,
            ),
        ] {
            if let Some(at) = found.iter().position(|own| own.ty.name.as_ref() == Some(&preferred))
            {
                found = vec![found.swap_remove(at)];
            }
        }
        match found.pop() {
            None => error(span, format!("no interface in this program can hold a `{written}`")),
            Some(only) if found.is_empty() => {
                match language::erased(&Operand::in_memory(only.ty.clone(), 0.into())) {
                    Some(_) => error(
                        span,
                        format!("`{written}` is an interface; name the type that it holds"),
                    ),
                    None => Ok(only),
                }
            }
            Some(last) => error(
                span,
                format!("`{written}` is ambiguous; it could be {} or {}", found[0].ty, last.ty),
            ),
        }
    }

    /// Go's `x.(T)`.
    pub(super) fn assertion(
        &mut self,
        subject: &syntax::Expr,
        written: &str,
        span: Span,
    ) -> Lowered<Operand> {
        let operand = self.lower(subject)?;
        let Some(held) = language::erased(&operand).filter(|_| operand.ty.language == Language::Go)
        else {
            return error(subject.span, format!("this is {}, not a Go interface", operand.ty));
        };
        let candidate = self.concrete_type(written, span)?;
        let why = format!("it does not hold a {}", candidate.ty);
        Ok(provided(
            held.table.clone().equals(candidate.table.clone()),
            &held.holding(&candidate),
            &why,
        ))
    }

    /// A member of whatever is held. Where types disagree on what it is, the likeliest win.
    pub(super) fn held_member(
        &mut self,
        held: &Erased,
        declared: &Type,
        member: &Word,
    ) -> Option<Operand> {
        let likely: Vec<Expr> =
            self.dynamic_types().subtypes(declared).into_iter().map(|own| own.table).collect();
        let owner = |candidate: Candidate| {
            let value = held.holding(&candidate);
            let found = value.target().unwrap_or(value).member(&member.text)?;
            let name = candidate.ty.to_string();
            let is_foreign =
                !name.trim_start_matches('*').starts_with("main.") || name.contains('/');
            Some((
                (!likely.contains(&candidate.table), is_foreign),
                candidate.table,
                found.address()?,
                found.ty,
            ))
        };
        let is_named = |name: &str| !name.starts_with("noalg.") && !name.starts_with("*struct");
        let mut owners: Vec<_> =
            self.dynamic_types().with_tables(&is_named).into_iter().filter_map(owner).collect();
        owners.sort_by_key(|(rank, ..)| *rank);
        let ty = owners.first()?.3.clone();
        owners.retain(|(.., own)| own.to_string() == ty.to_string());
        let why =
            format!("the type that it holds is not known to have `{}` of type {ty}", member.text);
        let address = held.table.clone().shared(&mut self.vars, |table, _| {
            owners
                .into_iter()
                .take(MAX_OWNERS)
                .fold(Expr::fail(why), |rest, (_, own, address, _)| {
                    table.clone().equals(own).select(address, rest)
                })
        });
        Some(Operand::new(ty, Place::Memory(address)))
    }

    /// Go's `==`, if either side is an interface.
    pub(super) fn interface_equality(
        &mut self,
        left: &Operand,
        right: &Operand,
        span: Span,
    ) -> Lowered<Option<Expr>> {
        let in_go =
            |own: &Operand| language::erased(own).filter(|_| own.ty.language == Language::Go);
        let (held, other) = match (in_go(left), in_go(right)) {
            (Some(left), Some(right)) => {
                return Ok(Some(go::are_equal(left, right, &mut self.vars)));
            }
            (Some(held), None) => (held, right),
            (None, Some(held)) => (held, left),
            (None, None) => return Ok(None),
        };
        // A constant takes its default type.
        let name = match &other.ty.resolved().kind {
            _ if other.ty.language == Language::Go => other.ty.to_string(),
            Kind::Pointer { .. } if other.word().constant() == Some(0) => {
                return Ok(Some(held.table.equals(0)));
            }
            Kind::Array { .. } => "string".into(),
            Kind::Integer { .. } => "int".into(),
            Kind::Float => "float64".into(),
            _ => other.ty.to_string(),
        };
        let candidate = self.concrete_type(&name, span)?;
        let is_equal = self.equality(held.holding(&candidate), other.clone(), span)?;
        Ok(Some(held.table.equals(candidate.table).and(is_equal)))
    }
}

#[cfg(test)]
mod tests {
    use super::means;

    #[test]
    fn a_type_may_be_written_without_its_path() {
        for written in ["*io/fs.PathError", "*fs.PathError", "*PathError"] {
            assert!(means(written, "*io/fs.PathError"), "{written}");
        }
        for written in ["fs.PathError", "**fs.PathError", "*Error", "*s.PathError"] {
            assert!(!means(written, "*io/fs.PathError"), "{written}");
        }
        assert!(!means("Item", "map[string]main.Item") && means("[]byte", "[]uint8"));
    }
}
