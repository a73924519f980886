//! The read plans of structs, classes and unions.

use std::collections::HashMap;

use nsdb_dwarf::names;
use nsdb_dwarf::types::{Language, MemberRole};

use super::{Context, MAX_NODES, ReadPlanner};
use crate::language;
use crate::operand::Operand;
use crate::value::ReadPlan;

struct Field {
    name: String,
    /// The base classes that lead to it, outermost first.
    path: Vec<String>,
    is_in_virtual_base: bool,
    read_plan: ReadPlan,
}

#[derive(Default)]
struct Fields {
    all: Vec<Field>,
    /// A virtual base is reached along each path to it, and is one object.
    virtual_bases: Vec<String>,
}

/// Of several fields with one name, the first of the nearest keeps it. The only one that the class
/// itself hides is `::name`. Others are named after their class or, if that is a base twice, after
/// the way to it.
fn qualify(fields: &mut [Field]) {
    let mut namesakes: HashMap<String, Vec<usize>> = HashMap::new();
    for (at, field) in fields.iter().enumerate() {
        namesakes.entry(field.name.clone()).or_default().push(at);
    }
    for group in namesakes.into_values().filter(|group| group.len() > 1) {
        let ranks: Vec<_> = group
            .iter()
            .map(|at| (fields[*at].is_in_virtual_base, fields[*at].path.len()))
            .collect();
        let owners: Vec<_> = group.iter().map(|at| fields[*at].path.last().cloned()).collect();
        for (number, at) in group.into_iter().enumerate() {
            let is_nearest = ranks.iter().all(|own| *own >= ranks[number]);
            let is_meant = is_nearest && !ranks[..number].contains(&ranks[number]);
            let is_hidden_once = matches!(&owners[..], [Some(_), None]);
            let is_owner_repeated = owners.iter().filter(|own| **own == owners[number]).count() > 1;
            let Field { name, path, .. } = &mut fields[at];
            *name = match &owners[number] {
                _ if is_meant => continue,
                Some(_) if is_hidden_once => format!("::{name}"),
                Some(_) if is_owner_repeated => format!("{}::{name}", path.join("::")),
                Some(owner) => format!("{owner}::{name}"),
                // Go lets any number of fields be called `_`.
                None => format!("{}{name}", "::".repeat(number)),
            };
        }
    }
}

impl ReadPlanner<'_> {
    pub(super) fn record(&mut self, operand: &Operand, context: Context) -> ReadPlan {
        let mut fields = Fields::default();
        self.add_fields(operand, (&[], false), &context, &mut fields);
        qualify(&mut fields.all);
        let ty = operand.ty.resolved();
        let name = ty.name.as_deref().filter(|_| ty.language == Language::Rust);
        let name = name
            .and_then(|name| names::components(name).pop())
            .map(|name| names::without_arguments(name).into());
        let fields = fields.all.into_iter().map(|own| (own.name.into(), own.read_plan)).collect();
        ReadPlan::Record { name, fields }
    }

    /// Base classes and unnamed members lend their fields to the object, as they do in the source.
    fn add_fields(
        &mut self,
        operand: &Operand,
        (path, is_in_virtual_base): (&[String], bool),
        context: &Context,
        fields: &mut Fields,
    ) {
        for member in
            operand.members().iter().filter(|member| member.role != MemberRole::VtablePointer)
        {
            let is_virtual = matches!(member.role, MemberRole::VirtualBase(_));
            let context = if is_virtual { context.elsewhere() } else { context.clone() };
            let part = operand.part(member);
            self.nodes += 1;
            if self.nodes > MAX_NODES {
                return;
            } else if is_virtual && fields.virtual_bases.contains(&member.ty.to_string()) {
                continue;
            }
            fields.virtual_bases.extend(is_virtual.then(|| member.ty.to_string()));
            let name = match &member.name {
                Some(name) => name
                    .strip_prefix("__")
                    .filter(|rest| rest.parse::<u32>().is_ok())
                    .unwrap_or(name)
                    .into(),
                None if language::view(&part, self.subtypes, &mut context.vars.clone())
                    .is_some() =>
                {
                    format!("<{}>", member.ty)
                }
                None => {
                    let base = (member.role != MemberRole::Field)
                        .then(|| member.ty.resolved().name.clone())
                        .flatten();
                    let path: Vec<String> = path.iter().cloned().chain(base).collect();
                    self.add_fields(
                        &part,
                        (&path, is_in_virtual_base || is_virtual),
                        &context,
                        fields,
                    );
                    continue;
                }
            };
            let read_plan = self.read_plan(&part, context);
            fields.all.push(Field { name, path: path.to_vec(), is_in_virtual_base, read_plan });
        }
    }
}
