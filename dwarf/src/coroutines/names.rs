//! Recognizing the parts of an async function, and giving its body the name that the source has.

use gimli::constants as dw;

use crate::info::Die;
use crate::types::Language;
use crate::{Function, names};

const FUNCTION: &str = "{async_fn#0}";
const FIRST_BLOCK: &str = "{async_block#0}";
const CLOSURE_MARKS: [&str; 2] = ["::{{closure}}", "::{closure#0}"];
pub(super) const DROP_GLUE: [&str; 2] = ["drop_in_place", "drop_glue"];
/// `#[async_trait]` declares its variables in the outermost blocks.
const MARKED_DEPTH: usize = 24;

/// `#[async_trait]` turns a method into one that boxes a block, in which it declares these.
fn has_async_trait_marks(block: &Die) -> bool {
    let mut level: Vec<Die> = block.origin_chain().last().into_iter().collect();
    (0..MARKED_DEPTH).any(|_| {
        level = level.iter().flat_map(Die::children).collect();
        let is_mark = |die: &Die| {
            die.tag() == dw::DW_TAG_variable
                && matches!(die.name().as_deref(), Some("__self" | "__ret"))
        };
        let is_marked = level.iter().any(is_mark);
        level.retain(|die| die.tag() == dw::DW_TAG_lexical_block);
        is_marked
    })
}

fn without_closure_mark(name: &str) -> Option<&str> {
    CLOSURE_MARKS.iter().find_map(|mark| name.strip_suffix(mark))
}

/// The newer mangling writes `name::<T>`, whose last component is not the name.
fn without_turbofish(name: &str) -> String {
    match names::components(name).split_last() {
        Some((last, path @ [_, ..])) if last.starts_with('<') => path.join("::") + last,
        _ => name.to_string(),
    }
}

impl Die {
    /// A quick test on an entry's own name.
    pub fn may_be_async_body(name: &[u8]) -> bool {
        [FUNCTION, FIRST_BLOCK].iter().any(|own| name.starts_with(own.as_bytes()))
    }

    fn has_rust_name(&self, start: &str) -> bool {
        self.unit.language == Language::Rust
            && self.name().is_some_and(|own| own.starts_with(start))
    }

    /// Whether this is what polls an async function, block or closure.
    pub(super) fn is_coroutine(&self) -> bool {
        self.has_rust_name("{async_")
    }

    pub(super) fn is_async_trait_body(&self) -> bool {
        self.has_rust_name(FIRST_BLOCK) && has_async_trait_marks(self)
    }

    /// Whether this is the body of what the source calls an `async fn`.
    pub fn is_async_body(&self) -> bool {
        self.has_rust_name(FUNCTION) || self.is_async_trait_body()
    }

    /// Whether this is the body of an async function whose unqualified name is `wanted`.
    pub fn is_async_body_of(&self, wanted: &dyn Fn(&[u8]) -> bool) -> bool {
        let scope = self.origin_chain().last().and_then(|declared| declared.parent()?.name());
        scope.is_some_and(|name| wanted(name.as_bytes())) && self.is_async_body()
    }

    /// A function's demangled name, as the source has it if this is an async function's body.
    pub fn source_name(&self, demangled: String) -> String {
        match without_closure_mark(&demangled) {
            Some(plain) if self.is_async_body() => without_turbofish(plain),
            _ => demangled,
        }
    }

    /// The qualified name of the type that a coroutine polls.
    pub(super) fn future_name(&self) -> Option<String> {
        let qualified = self.qualified_name()?;
        let mut parts = names::components(&qualified);
        let own = parts.pop()?.replacen('#', "_env#", 1);
        parts.push(&own);
        Some(parts.join("::"))
    }
}

impl Function {
    /// Whether this is the body of an `async fn`. Asked for by its symbol's name, it is only a
    /// function that is called for each poll.
    pub fn is_async(&self) -> bool {
        self.die.as_ref().is_some_and(Die::is_async_body)
            && without_closure_mark(&self.name).is_none()
    }

    /// Whether this only builds the future of the `async fn` that has its name.
    pub fn builds_future(&self) -> bool {
        let Some(die) = self.die.as_ref().filter(|die| die.unit.language == Language::Rust) else {
            return false;
        };
        let result =
            die.entry_with(dw::DW_AT_type).and_then(|own| own.own_reference(dw::DW_AT_type));
        let future = result.filter(|own| own.has_rust_name("{async_fn_env#"));
        let names = future.and_then(|future| future.qualified_name().zip(die.qualified_name()));
        names.is_some_and(|(result, own)| {
            names::generic_form(&result) == names::generic_form(&own) + "::{async_fn_env#0}"
        })
    }

    /// Whether a call of it is over once it has made a future.
    pub fn returns_future(&self) -> bool {
        let die = self.die.as_ref().filter(|die| die.unit.language == Language::Rust);
        die.and_then(|die| die.ty().name.clone()).is_some_and(|result| {
            result.starts_with("core::pin::Pin<alloc::boxed::Box<")
                && result.contains("dyn core::future::future::Future")
                || names::stem(&result).starts_with("{async_")
        })
    }

    /// Whether this drops a value for the compiler, under the lines of the value's own source.
    pub(crate) fn is_drop_glue(&self) -> bool {
        self.die
            .as_ref()
            .is_some_and(|die| DROP_GLUE.iter().any(|name| die.has_rust_name(&format!("{name}<"))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_has_its_functions_name_in_either_mangling() {
        let name = |body| without_closure_mark(body).map(without_turbofish);
        assert_eq!(name("app::get::{{closure}}").as_deref(), Some("app::get"));
        assert_eq!(name("app::get::<a::B>::{closure#0}").as_deref(), Some("app::get<a::B>"));
        assert_eq!(
            name("<app::A as app::B>::get::{closure#0}").as_deref(),
            Some("<app::A as app::B>::get")
        );
        assert_eq!(name("app::get"), None);
    }
}
