//! Getting at parts of objects: `*p`, `&x`, `a.b`, `a[i]` and `p[0]@n`.

use nsdb_commands::{self as syntax, ExprKind, Span, Word, did_you_mean};
use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Stmt};

use super::{Lowered, Lowerer, error};
use crate::language::{Payload, View, Walk, WideText};
use crate::operand::{Operand, Place};

/// How many items of a linked container are passed to find one.
const MAX_SEARCH: u32 = 1024;
const MAX_UNWRAPS: usize = 8;

/// The operand, where `condition` holds; elsewhere it fails.
pub(super) fn provided(condition: Expr, operand: &Operand, why: &str) -> Operand {
    Operand {
        place: operand.place.mapped(&mut |part| condition.clone().select(part, Expr::fail(why))),
        ..operand.clone()
    }
}

/// Each case with the condition under which it, and no earlier one, holds.
pub(super) fn exclusive(cases: Vec<(Expr, Payload)>) -> Vec<(Expr, Payload)> {
    let conditions: Vec<Expr> = cases.iter().map(|(condition, _)| condition.clone()).collect();
    let only = |index: usize| match conditions[index].constant() {
        Some(_) => conditions[..index]
            .iter()
            .rev()
            .fold(Expr::Const(1), |rest, earlier| earlier.clone().select(0, rest)),
        None => conditions[index].clone(),
    };
    cases.into_iter().enumerate().map(|(index, (_, payload))| (only(index), payload)).collect()
}

/// The fields of a Rust variant, or the one field itself.
fn contents(fields: Operand) -> Operand {
    fields.member("0").filter(|_| fields.members().len() == 1).unwrap_or(fields)
}

pub fn member_names(ty: &Type, names: &mut Vec<String>) {
    for member in ty.composite().iter().flat_map(|composite| &composite.members) {
        match &member.name {
            Some(name) => names.push(name.clone()),
            None if names.len() < 4096 => member_names(&member.ty, names),
            None => {}
        }
    }
}

impl Lowerer<'_> {
    /// One step inward: through a pointer, a smart pointer, a wrapper or an optional that is set.
    pub fn unwrap(&mut self, operand: &Operand) -> Option<Operand> {
        match self.view(operand) {
            None => operand.target(),
            Some(View::Same(inner)) => Some(inner),
            Some(View::Pointer(pointer)) => pointer.target(),
            Some(View::Choice(cases)) if cases.len() == 2 => {
                exclusive(cases).into_iter().find_map(|(condition, payload)| match payload {
                    Payload::Plain(value) => Some(provided(condition, &value, "it is empty")),
                    Payload::Variant(name, fields) if name == "Some" || name == "Ok" => {
                        Some(provided(condition, &contents(fields), &format!("it is not {name}")))
                    }
                    _ => None,
                })
            }
            Some(_) => None,
        }
    }

    /// Rust and Go reach a container through a reference without a word; C does not.
    pub fn through_references(&mut self, mut operand: Operand) -> Operand {
        for _ in 0..MAX_UNWRAPS {
            let is_implicit =
                crate::language::dereferences_implicitly(operand.ty.resolved().language);
            let is_indirect =
                matches!(self.view(&operand), Some(View::Pointer(_))) || operand.ty.is_pointer();
            let is_aggregate = |inner: &Operand| {
                inner.ty.composite().is_some() || inner.array().is_some() || inner.ty.is_pointer()
            };
            match self
                .unwrap(&operand)
                .filter(|inner| is_implicit && is_indirect && is_aggregate(inner))
            {
                Some(inner) => operand = inner,
                None => break,
            }
        }
        operand
    }

    pub(super) fn dereference(&mut self, pointer: &syntax::Expr) -> Lowered<Operand> {
        let operand = self.lower(pointer)?;
        match (self.unwrap(&operand), operand.array()) {
            (Some(target), _) if target.ty.is_void() => {
                error(pointer.span, "this points to void; cast it first, as in `*(int *)p`")
            }
            (Some(target), _) => Ok(target),
            (None, Some((element, _))) => Ok(operand.inner(element, operand.place.clone())),
            _ if operand.ty.signedness().is_some() => error(
                pointer.span,
                format!("this is {}, not a pointer; cast it first, as in `*(int *)p`", operand.ty),
            ),
            _ => error(pointer.span, format!("this is {}, not a pointer", operand.ty)),
        }
    }

    pub(super) fn address_of(&mut self, object: &syntax::Expr) -> Lowered<Operand> {
        let operand = match &mut self.entry {
            Some(entry) if Self::belongs_to_entry(object, entry.scope) => {
                return error(object.span, "this has no address at the return");
            }
            _ => self.lower(object)?,
        };
        match (operand.address(), &object.kind) {
            (Some(address), _) => Ok(operand.pointer(address)),
            // Whether a variable has an address can differ from one copy of a function to the next.
            (None, ExprKind::Name(_) | ExprKind::Member(..)) if operand.bit_size.is_none() => {
                Ok(Operand::value(operand.ty.pointer_to(), Expr::fail("it is not in memory")))
            }
            (None, _) => error(object.span, "this has no address"),
        }
    }

    pub(super) fn member(&mut self, object: &syntax::Expr, member: &Word) -> Lowered<Operand> {
        let mut operand = match (self.lower(object), &object.kind) {
            // bcc and bpftrace write a tracepoint's fields as `args->field`, and Go writes a
            // package's variable with a dot.
            (Err(_), ExprKind::Name(name)) if name == "args" => {
                return self.lower(&syntax::Expr {
                    kind: ExprKind::Name(member.text.clone()),
                    span: member.span,
                });
            }
            (Err(failure), ExprKind::Name(package)) => {
                return self
                    .global(&format!("{package}.{}", member.text), member.span)?
                    .ok_or(failure);
            }
            (Ok(function), ExprKind::Name(package))
                if matches!(
                    function.ty.resolved().kind,
                    nsdb_dwarf::types::Kind::Function { .. }
                ) =>
            {
                match self.global(&format!("{package}.{}", member.text), member.span)? {
                    Some(variable) => return Ok(variable),
                    None => function,
                }
            }
            (lowered, _) => lowered?,
        };
        for _ in 0..MAX_UNWRAPS {
            // Its own two words are still there for a script that names them.
            if let Some(held) =
                crate::language::erased(&operand).filter(|_| operand.member(&member.text).is_none())
            {
                let missing = || {
                    format!("no type that {} can hold has a member `{}`", operand.ty, member.text)
                };
                return self
                    .held_member(&held, &operand.ty, member)
                    .map_or_else(|| error(member.span, missing()), Ok);
            }
            let view = self.view(&operand);
            let is_wrapper = matches!(view, Some(View::Pointer(_) | View::Same(_)));
            let inner = self
                .unwrap(&operand)
                .or_else(|| operand.array().map(|(element, _)| operand.retyped(element)));
            let through_wrapper =
                inner.as_ref().filter(|_| is_wrapper).and_then(|inner| inner.member(&member.text));
            match (
                through_wrapper
                    .or_else(|| view.and_then(|view| part_of_view(view, &member.text)))
                    .or_else(|| operand.member(&member.text)),
                inner,
            ) {
                (Some(found), _) => {
                    return Ok(self.class_member(&operand, member)?.unwrap_or(found));
                }
                (None, Some(inner)) => operand = inner,
                (None, None) => break,
            }
        }
        if let Some(shared) = self.class_member(&operand, member)? {
            return Ok(shared);
        }
        let (mut names, ty) = (Vec::new(), &operand.ty);
        member_names(ty, &mut names);
        match ty.composite() {
            None => error(object.span, format!("this is {ty}, which has no members")),
            Some(_) if ty.size.is_none() => {
                error(object.span, format!("the members of {ty} are not in the debug information"))
            }
            Some(_) => error(
                member.span,
                format!(
                    "{ty} has no member `{}`{}",
                    member.text,
                    did_you_mean(&member.text, names)
                ),
            ),
        }
    }

    pub(super) fn index(
        &mut self,
        object: &syntax::Expr,
        index: &syntax::Expr,
    ) -> Lowered<Operand> {
        const OUT_OF_RANGE: &str = "the index is out of range";
        let operand = self.lower(object)?;
        let mut operand = self.through_references(operand);
        let view = match self.view(&operand) {
            Some(View::Walk(walk)) => return self.search(walk, index),
            Some(View::Same(inner) | View::Pointer(inner)) => {
                operand = inner;
                None
            }
            view => view,
        };
        let element_at = |element: Type, start: Expr, position: Expr| {
            let Some(size) = operand.inner(element.clone(), Place::Memory(0.into())).size() else {
                let message = format!("the size of {element} is not known; cast the pointer first");
                return error(object.span, message);
            };
            Ok(operand.inner(element, Place::Memory(start.plus(position.times(size)))))
        };
        let position = self.integer(index)?.word();
        match (view, operand.array(), operand.ty.pointee()) {
            (Some(View::Slice { element, address, count }), ..) => Ok(provided(
                position.clone().below(count),
                &element_at(element, address, position)?,
                OUT_OF_RANGE,
            )),
            (Some(View::Text(nsdb_ebpf::plan::Text::Counted { address, length })), ..) => {
                Ok(provided(
                    position.clone().below(length),
                    &element_at(Type::char(), address, position)?,
                    OUT_OF_RANGE,
                ))
            }
            (Some(View::WideText(WideText { element, address, count: Some(count), .. })), ..) => {
                let unit = element_at(element, address, position.clone())?;
                Ok(provided(position.below(count), &unit, OUT_OF_RANGE))
            }
            (Some(View::Indexed { count, item }), ..) => {
                Ok(provided(position.clone().below(count), &item(position), OUT_OF_RANGE))
            }
            (Some(View::Tuple(items)), ..)
                if let Some(item) =
                    position.constant().and_then(|at| items.get(at as usize).cloned()) =>
            {
                Ok(item)
            }
            (None, Some((element, length)), _) => match operand.address() {
                Some(start) => element_at(element, start, position),
                None => self.element_in_registers(&operand, element, length, position, index.span),
            },
            (None, _, Some(element)) => match (&operand.place, position.constant(), element.size) {
                (Place::PointerTo(target), Some(at), Some(size)) => {
                    Ok(Operand::new(element, target.at(at.saturating_mul(size))))
                }
                _ => element_at(element, operand.word(), position),
            },
            _ => error(object.span, format!("this is {}, which cannot be indexed", operand.ty)),
        }
    }

    fn element_in_registers(
        &mut self,
        array: &Operand,
        element: Type,
        length: Option<Expr>,
        position: Expr,
        span: Span,
    ) -> Lowered<Operand> {
        let at = |index: u64| {
            Operand::new(
                element.clone(),
                array.place.at(index.saturating_mul(element.size.unwrap_or(0))),
            )
        };
        match (position.constant(), length.and_then(|length| length.constant())) {
            (Some(index), Some(length)) if index < length => Ok(at(index)),
            (None, Some(length @ ..=32)) if element.size.is_some_and(|size| size <= 8) => {
                let pick =
                    |rest, index| position.clone().equals(index).select(at(index).word(), rest);
                Ok(Operand::value(
                    element.clone(),
                    (0..length).rev().fold(Expr::fail("the index is out of range"), pick),
                ))
            }
            _ => error(
                span,
                "this array is not in memory, so its index must be a constant within its bounds",
            ),
        }
    }

    /// A map's value by its key, or a list's or set's item by its position.
    fn search(&mut self, walk: Walk, wanted: &syntax::Expr) -> Lowered<Operand> {
        let (index, found) = (self.vars.fresh(), self.vars.fresh());
        let is_wanted = match &walk.key {
            Some(key) => {
                let other = self.lower(wanted)?;
                self.equality(key.clone(), other, wanted.span)?
            }
            None => index.get().equals(self.integer(wanted)?.word()),
        };
        let body =
            [walk.step, vec![Stmt::when(is_wanted, vec![found.set(1), Stmt::Break])]].concat();
        let search = [
            walk.setup,
            vec![
                found.set(0),
                Stmt::Loop { times: walk.count.clone(), limit: MAX_SEARCH, index, body },
            ],
        ]
        .concat();
        let too_many = Expr::fail(format!("it is not among the first {MAX_SEARCH} items"));
        let missing = Expr::Const(MAX_SEARCH.into())
            .below(walk.count)
            .select(too_many, Expr::fail("there is no such item"));
        let place = walk.item.place.mapped(&mut |address| {
            Expr::block(search.clone(), found.get().select(address, missing.clone()))
        });
        Ok(Operand { place, ..walk.item })
    }

    pub(super) fn repeat(
        &mut self,
        first: &syntax::Expr,
        count: &syntax::Expr,
    ) -> Lowered<Operand> {
        if let ExprKind::Index(container, start) = &first.kind {
            let whole = self.lower(container)?;
            let whole = self.through_references(whole);
            match self.view(&whole) {
                Some(View::Indexed { .. } | View::Walk(_)) => {
                    return error(
                        container.span,
                        "its elements are not in a row in memory, so `@` cannot take them",
                    );
                }
                Some(View::Slice { element, address, count: total }) => {
                    let (start, length) =
                        (self.integer(start)?.word(), self.integer(count)?.word());
                    let is_outside = total
                        .clone()
                        .below(start.clone())
                        .or(total.minus(start.clone()).below(length.clone()));
                    let address = address.plus(start.times(element.size.unwrap_or(0)));
                    let array = Operand::in_memory(element.array_of(length.constant()), address);
                    let length = is_outside.select(Expr::fail("the index is out of range"), length);
                    return Ok(Operand { length: Some(length), ..array });
                }
                _ => {}
            }
        }
        let (element, length) = (self.lower(first)?, self.integer(count)?.word());
        let Some(address) = element.address() else {
            return error(first.span, "`@` needs an object in memory on its left, as in `p[0]@n`");
        };
        if length.constant().is_some_and(|length| (length as i64) <= 0) {
            return error(count.span, "the number of elements must be above zero");
        }
        let checked = length
            .clone()
            .is_negative()
            .select(Expr::fail("the number of elements is negative"), length.clone());
        Ok(Operand {
            length: Some(checked),
            ..Operand::in_memory(element.ty.array_of(length.constant()), address)
        })
    }
}

/// A tuple's item by its number, or a Rust enum's contents by the name of the variant.
fn part_of_view(view: View, name: &str) -> Option<Operand> {
    match view {
        View::Tuple(items) => items.get(name.parse::<usize>().ok()?).cloned(),
        View::Choice(cases) => {
            exclusive(cases).into_iter().find_map(|(condition, payload)| match payload {
                Payload::Variant(own, fields) if own == name => {
                    Some(provided(condition, &contents(fields), &format!("it is not {name}")))
                }
                _ => None,
            })
        }
        _ => None,
    }
}
