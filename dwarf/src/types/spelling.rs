//! Types as source text: names, declarations and definitions.

use std::fmt::{self, Write};

use super::{Composite, Keyword, Kind, Language, Member, MemberRole, Type};

/// Corrupt input can make a pointer point to itself.
const MAX_DEPTH: usize = 12;

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.declare(""))
    }
}

impl Keyword {
    pub fn as_str(self) -> &'static str {
        match self {
            Keyword::Struct => "struct",
            Keyword::Class => "class",
            Keyword::Union => "union",
        }
    }
}

#[derive(Clone, Copy)]
struct Style {
    /// Whether to look through typedefs and write out the members.
    expand: bool,
    indent: usize,
    depth: usize,
}

/// A Rust variant's fields: `(u8, u8)` or ` { x: u8, y: u8 }`.
fn variant_fields(fields: &[Member]) -> String {
    let list =
        |spell: &dyn Fn(&Member) -> String| fields.iter().map(spell).collect::<Vec<_>>().join(", ");
    let named = |field: &Member| format!("{}: {}", field.name.as_deref().unwrap_or("_"), field.ty);
    match fields.first().map(|first| first.name.as_deref()) {
        None => String::new(),
        Some(None | Some("__0")) => format!("({})", list(&|field| field.ty.to_string())),
        Some(_) => format!(" {{ {} }}", list(&named)),
    }
}

impl Type {
    /// The declaration of `name` with this type, such as `int (*name)[3]`.
    pub fn declare(&self, name: &str) -> String {
        self.spell(name.to_string(), Style { expand: false, indent: 0, depth: 0 })
    }

    /// The type with its members, as `ptype` shows it.
    pub fn definition(&self) -> String {
        self.spell(String::new(), Style { expand: true, indent: 0, depth: 0 })
    }

    fn spell(&self, declarator: String, style: Style) -> String {
        let inner = Style { depth: style.depth + 1, ..style };
        let join = |base: String| {
            if declarator.is_empty() { base } else { format!("{base} {declarator}") }
        };
        let grouped = || match declarator.starts_with(['*', '&']) {
            true => format!("({declarator})"),
            false => declarator.clone(),
        };
        let own_syntax = matches!(self.language, Language::Rust | Language::Go);
        match (&self.kind, &self.name) {
            _ if style.depth > MAX_DEPTH => join("…".into()),
            (Kind::Typedef(target), _) if style.expand => target.spell(declarator, inner),
            (Kind::Composite(composite), _) => join(self.spell_composite(composite, inner)),
            (Kind::Enum(enumeration), name) => {
                let mut text = self.tagged("enum", style);
                if style.expand || name.is_none() {
                    let mut next = 0;
                    let members = enumeration.members.iter().map(|(name, value)| {
                        match std::mem::replace(&mut next, value.wrapping_add(1)) == *value {
                            true => name.clone(),
                            false if enumeration.signed => format!("{name} = {}", *value as i64),
                            false => format!("{name} = {value}"),
                        }
                    });
                    let _ = write!(text, " {{{}}}", members.collect::<Vec<_>>().join(", "));
                }
                join(text)
            }
            (Kind::Pointer { .. }, Some(name)) if own_syntax && !style.expand => join(name.clone()),
            (Kind::Pointer { target, reference }, _) => target
                .get()
                .spell(format!("{}{declarator}", if *reference { '&' } else { '*' }), inner),
            (Kind::Qualified(qualifier, target), _)
                if matches!(target.kind, Kind::Pointer { .. }) =>
            {
                target.spell(format!(" {}", join(qualifier.to_string())), inner)
            }
            (Kind::Qualified(qualifier, target), _) => {
                let text = target.spell(declarator, inner);
                if text.starts_with(&format!("{qualifier} ")) {
                    text
                } else {
                    format!("{qualifier} {text}")
                }
            }
            (Kind::Array { element, length }, None) => {
                let length = length.map(|length| length.to_string()).unwrap_or_default();
                element.spell(format!("{}[{length}]", grouped()), inner)
            }
            (Kind::Function { returns, parameters, variadic }, None) => {
                // Parameters nest, so they may not spend the whole depth each.
                let plain = Style { expand: false, depth: style.depth + 3, ..style };
                let mut list: Vec<String> =
                    parameters.iter().map(|p| p.spell(String::new(), plain)).collect();
                if *variadic {
                    list.push("...".into());
                } else if list.is_empty() && self.language == Language::C {
                    list.push("void".into());
                }
                returns.spell(format!("{}({})", grouped(), list.join(", ")), inner)
            }
            (_, name) => join(name.clone().unwrap_or_else(|| "?".into())),
        }
    }

    fn tagged(&self, keyword: &str, style: Style) -> String {
        match &self.name {
            Some(name) if self.language != Language::C && !style.expand => name.clone(),
            Some(name) => format!("{keyword} {name}"),
            None => keyword.to_string(),
        }
    }

    fn spell_composite(&self, composite: &Composite, style: Style) -> String {
        let keyword =
            if composite.variants.is_some() { "enum" } else { composite.keyword.as_str() };
        let mut text = self.tagged(keyword, style);
        if !style.expand && (self.name.is_some() || style.indent == 0) {
            return if self.name.is_some() { text } else { text + " {...}" };
        }
        let (bases, fields): (Vec<_>, Vec<_>) = composite
            .members
            .iter()
            .filter(|member| member.role != MemberRole::VtablePointer)
            .partition(|member| member.role != MemberRole::Field);
        for (index, base) in bases.iter().enumerate() {
            let _ = write!(text, "{} {}", if index == 0 { " :" } else { "," }, base.ty);
        }
        text.push_str(" {\n");
        let margin = "    ".repeat(style.indent);
        let nested = Style { expand: false, indent: style.indent + 1, depth: style.depth };
        for field in fields {
            let declaration = field.ty.spell(field.name.clone().unwrap_or_default(), nested);
            let width = field.bit_size.map(|bits| format!(" : {bits}")).unwrap_or_default();
            let _ = writeln!(text, "{margin}    {declaration}{width};");
        }
        for (_, case) in composite.variants.iter().flat_map(|variants| &variants.cases) {
            let fields = case.ty.composite().map_or(&[][..], |payload| &payload.members);
            let payload = variant_fields(fields);
            let _ = writeln!(text, "{margin}    {}{payload},", case.name.as_deref().unwrap_or("?"));
        }
        text + &margin + "}"
    }
}
