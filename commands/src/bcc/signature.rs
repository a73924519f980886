//! The C signatures in bcc's specifiers, which give names and types to a function's arguments.

use super::{Parsed, Source, split};

#[derive(Default)]
pub(super) struct Signature(Vec<Parameter>);

struct Parameter {
    name: String,
    type_name: String,
    /// Of a struct that the signature defines in place, for a pointer to it.
    fields: Vec<Field>,
}

struct Field {
    name: String,
    type_name: String,
    offset: u64,
    length: Option<u64>,
}

/// A declaration's type and name.
fn declaration(text: &str) -> Option<(&str, &str)> {
    let (type_name, name) = text.split_at(
        text.char_indices()
            .rfind(|(_, c)| !c.is_alphanumeric() && *c != '_')
            .map(|(at, c)| at + c.len_utf8())?,
    );
    (!name.is_empty() && !type_name.trim().is_empty()).then_some((type_name.trim(), name))
}

fn size_of(type_name: &str) -> Option<u64> {
    let words: Vec<&str> = type_name
        .split_whitespace()
        .map(|word| word.trim_start_matches('_'))
        .filter(|word| *word != "const")
        .collect();
    let has = |names: &[&str]| words.iter().any(|word| names.contains(word));
    let sized = |bits: &str| {
        [format!("u{bits}"), format!("s{bits}"), format!("int{bits}_t"), format!("uint{bits}_t")]
            .iter()
            .any(|name| has(&[name]))
    };
    Some(match () {
        _ if type_name.contains('*')
            || sized("64")
            || has(&[
                "long",
                "double",
                "size_t",
                "ssize_t",
                "time_t",
                "off_t",
                "loff_t",
                "suseconds_t",
            ]) =>
        {
            8
        }
        _ if sized("16") || has(&["short"]) => 2,
        _ if sized("8") || has(&["char", "bool"]) => 1,
        _ if sized("32") || has(&["int", "unsigned", "float", "pid_t", "uid_t", "gid_t"]) => 4,
        _ => return None,
    })
}

fn fields(source: Source, body: &str) -> Parsed<Vec<Field>> {
    let (mut fields, mut end) = (Vec::new(), 0u64);
    for text in split(body, ';', usize::MAX).into_iter().filter(|text| !text.is_empty()) {
        let array = text
            .strip_suffix(']')
            .and_then(|open| open.split_once('['))
            .and_then(|(plain, length)| Some((plain.trim(), length.trim().parse::<u32>().ok()?)));
        let (plain, length) =
            array.map_or((text, None), |(plain, length)| (plain, Some(u64::from(length))));
        let Some((type_name, name, size)) = declaration(plain)
            .and_then(|(type_name, name)| Some((type_name, name, size_of(type_name)?)))
        else {
            return source.error(
                text,
                "expected a member that is an integer, a pointer or an array of them",
            );
        };
        let offset = end.next_multiple_of(size);
        end = offset + size * length.unwrap_or(1);
        fields.push(Field { name: name.into(), type_name: type_name.into(), offset, length });
    }
    Ok(fields)
}

impl Signature {
    pub fn parse(source: Source, text: &str) -> Parsed<Signature> {
        let parameter = |text: &str| {
            let Some((type_name, name)) = declaration(text) else {
                return source.error(text, "expected a type and a name, as in `size_t size`");
            };
            let body = type_name.split_once('{').and_then(|(_, rest)| rest.rsplit_once('}'));
            match body {
                Some((_, after)) if after.trim() != "*" => {
                    source.error(text, "a struct that is defined here must be passed by pointer")
                }
                Some((body, _)) => Ok(Parameter {
                    name: name.into(),
                    type_name: "void *".into(),
                    fields: fields(source, body)?,
                }),
                None => Ok(Parameter {
                    name: name.into(),
                    type_name: type_name.replace("__user", ""),
                    fields: Vec::new(),
                }),
            }
        };
        let declared = split(text, ',', usize::MAX)
            .into_iter()
            .filter(|text| !["", "void", "..."].contains(text));
        declared.map(parameter).collect::<Parsed<_>>().map(Signature)
    }

    /// The shell's expression for the parameter `name`, which `rest` follows, and what is then left.
    pub fn expand<'t>(
        &self,
        source: Source,
        name: &str,
        rest: &'t str,
    ) -> Option<Parsed<(String, &'t str)>> {
        let (number, parameter) =
            (1..).zip(&self.0).find(|(_, parameter)| parameter.name == name)?;
        let Some(after) = rest
            .trim_start()
            .strip_prefix("->")
            .map(str::trim_start)
            .filter(|_| !parameter.fields.is_empty())
        else {
            return Some(Ok((format!("(({})$arg{number})", parameter.type_name), rest)));
        };
        let (member, rest) = after.split_at(
            after.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(after.len()),
        );
        let Some(field) = parameter.fields.iter().find(|field| field.name == member) else {
            return Some(source.error(member, format!("this struct has no member `{member}`")));
        };
        let pointer = field.length.map_or("*".into(), |length| format!("(*)[{length}]"));
        Some(Ok((
            format!(
                "(*({} {pointer})((unsigned long)$arg{number} + {}))",
                field.type_name, field.offset
            ),
            rest,
        )))
    }
}
