//! Building the read plan of an operand, within limits.

mod arrays;
mod dynamic;
mod effort;
mod records;

use nsdb_dwarf::types::{Kind, MemberRole, Type};
use nsdb_ebpf::plan::{Expr, Stmt, Text, Vars};

use self::effort::Effort;
use super::read_plan::PointerTarget;
use super::{ReadPlan, Scalar};
use crate::language::{
    self, Channel, Notation, Payload, Subtypes, View, WideText, is_wide_character,
};
use crate::model::{ListKind, Settings, Value};
use crate::operand::{Operand, Place};

/// A struct up to this size is captured in one read; a larger one, member by member.
const WHOLE_OBJECT: u64 = 4096;
/// How many reads one value's code may hold before its depth is lowered.
const READS_PER_VALUE: usize = 400;
const MAX_NODES: usize = 20_000;
/// Each level is a BPF function call, and a container's own walk takes one more.
const MAX_CONTAINER_NESTING: u32 = 3;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub string_size: u32,
    pub elements: u32,
    /// How many pointers are followed in a row. Strings and containers do not count.
    pub depth: u32,
    /// How many reads the value's code may hold; the depth is lowered until it fits.
    pub reads: usize,
}

impl Limits {
    pub fn of(settings: &Settings) -> Limits {
        Limits {
            string_size: settings.string_size,
            elements: settings.elements,
            depth: settings.depth,
            reads: READS_PER_VALUE,
        }
    }
}

/// A read plan, and what it spends of its limits.
pub struct Fitted {
    pub read_plan: ReadPlan,
    pub reads: usize,
    /// Whether it gave up nothing to fit.
    pub is_whole: bool,
}

/// The deepest read plan that fits the limits.
pub fn plan_read(operand: &Operand, limits: Limits, subtypes: Subtypes, vars: &Vars) -> Fitted {
    let build = |(step, effort): (usize, Effort)| {
        let mut planner = ReadPlanner { limits, subtypes, effort, reads: 0, nodes: 0 };
        let Effort { depth, containers, .. } = effort;
        let context = Context {
            depth,
            containers,
            loops: 0,
            held: 0,
            is_near: true,
            is_covered: false,
            vars: vars.clone(),
        };
        let read_plan = planner.read_plan(operand, context);
        (Fitted { read_plan, reads: planner.reads, is_whole: step == 0 }, planner.is_spent())
    };
    let ladder = Effort::ladder(limits.depth, &operand.ty);
    let mut attempts = ladder.into_iter().enumerate().map(build);
    attempts.find(|(_, is_spent)| !is_spent).unwrap_or_else(|| build((1, Effort::LEAST))).0
}

struct ReadPlanner<'a> {
    limits: Limits,
    subtypes: Subtypes<'a>,
    effort: Effort,
    reads: usize,
    nodes: usize,
}

/// What is left at this point of the value. Siblings get copies, and so reuse variables.
#[derive(Clone)]
struct Context {
    depth: u32,
    containers: u32,
    loops: u32,
    /// How many interfaces this is inside.
    held: u32,
    /// Whether no pointer or container has led here.
    is_near: bool,
    is_covered: bool,
    vars: Vars,
}

impl Context {
    fn elsewhere(&self) -> Context {
        Context { is_covered: false, is_near: false, ..self.clone() }
    }
}

fn omitted() -> ReadPlan {
    ReadPlan::Constant(Value::unavailable("beyond the depth limit"))
}

fn written(notation: Notation, raw: impl FnOnce() -> ReadPlan, context: &Context) -> ReadPlan {
    let Notation { words, write, keeps_raw } = notation;
    let raw = keeps_raw.then(|| raw().into());
    ReadPlan::Written { words, write, raw, is_covered: context.is_covered }
}

fn is_polymorphic(ty: &Type) -> bool {
    let members = ty.composite().map_or(&[][..], |composite| &composite.members);
    members.iter().any(|m| {
        m.role == MemberRole::VtablePointer || (m.role == MemberRole::Base && is_polymorphic(&m.ty))
    })
}

impl ReadPlanner<'_> {
    fn is_spent(&self) -> bool {
        self.nodes > MAX_NODES || (self.effort.follows_text && self.reads > self.limits.reads)
    }

    fn read_plan(&mut self, operand: &Operand, mut context: Context) -> ReadPlan {
        self.nodes += 1;
        let ty = operand.ty.resolved();
        if let Some(why) = operand.place.failure() {
            return ReadPlan::Constant(Value::unavailable(why.clone()));
        } else if self.is_spent() {
            return omitted();
        } else if let Place::Text(text) = &operand.place {
            return self.text(text.clone(), false, &mut context);
        } else if let Some(scalar) = Scalar::of(&operand.ty) {
            let bits = u64::from(scalar.size()) * 8;
            let high = (bits > 64).then(|| operand.place.bits(64, bits - 64));
            let low = operand.place.bits(0, bits.min(64));
            let number = ReadPlan::Scalar { scalar, low, high, is_covered: context.is_covered };
            return match language::notation(operand) {
                Some(notation) => written(notation, || number, &context),
                None => number,
            };
        }
        if let (Place::Memory(address), Some(size @ 1..=WHOLE_OBJECT), false) =
            (&operand.place, ty.size, context.is_covered)
            && ty.composite().is_some()
        {
            self.reads += 1;
            let var = context.vars.fresh();
            let capture =
                Stmt::Capture { address: var.get(), length: size.into(), limit: size as u32 };
            let inner = self.read_plan(
                &Operand::in_memory(operand.ty.clone(), var.get()),
                Context { is_covered: true, ..context },
            );
            return inner.after(vec![var.set(address.clone()), capture]);
        }
        if let Some(notation) = language::notation(operand) {
            return written(notation, || self.record(operand, context.clone()), &context);
        } else if let Some(view) = language::view(operand, self.subtypes, &mut context.vars) {
            return self.view(view, context);
        }
        match &ty.kind {
            Kind::Pointer { .. } => self.pointer(operand, context),
            Kind::Array { .. } => self.array(operand, context),
            Kind::Composite(_) if ty.size.is_none() => {
                ReadPlan::Constant(Value::unavailable("incomplete type"))
            }
            Kind::Composite(_) => self.record(operand, context),
            Kind::Complex => {
                let half = ty.size.unwrap_or(16) / 2;
                let mut part = |offset| {
                    self.read_plan(
                        &Operand::new(Type::float(half), operand.place.at(offset)),
                        context.clone(),
                    )
                };
                ReadPlan::Record {
                    name: None,
                    fields: vec![("real".into(), part(0)), ("imag".into(), part(half))],
                }
            }
            Kind::Function { .. } => self.pointer(
                &Operand::value(ty.pointer_to(), operand.address().unwrap_or(0.into())),
                context,
            ),
            Kind::Opaque(why) => ReadPlan::Constant(Value::unavailable(*why)),
            _ if ty.size == Some(0) => ReadPlan::Items(ListKind::Tuple, Vec::new()),
            _ => ReadPlan::Constant(Value::unavailable(format!("a value of type {ty}"))),
        }
    }

    fn text(&mut self, text: Text, trims_zeros: bool, context: &mut Context) -> ReadPlan {
        self.reads += 1;
        ReadPlan::Text {
            text,
            limit: self.limits.string_size,
            trims_zeros,
            results: (context.vars.fresh(), context.vars.fresh()),
        }
    }

    fn wide_text(&mut self, text: WideText, context: &mut Context) -> ReadPlan {
        self.reads += 2;
        let variables = std::array::from_fn(|_| context.vars.fresh());
        ReadPlan::WideText { text, limit: self.limits.string_size, variables }
    }

    fn pointer(&mut self, operand: &Operand, mut context: Context) -> ReadPlan {
        let Some(object) = operand.target() else { return omitted() };
        let is_reference =
            matches!(operand.ty.resolved().kind, Kind::Pointer { reference: true, .. });
        let (var, ty) = (context.vars.fresh(), object.ty.clone());
        let deeper = Context { depth: context.depth.saturating_sub(1), ..context.elsewhere() };
        if let Place::PointerTo(_) = operand.place {
            let value = Box::new(self.read_plan(&object, deeper));
            return if is_reference {
                *value
            } else {
                ReadPlan::Dynamic { type_name: "synthetic pointer".into(), value }
            };
        }
        let is_standard =
            ty.resolved().name.as_deref().is_some_and(|name| name.starts_with("std::"));
        // Rust's `*const ()` is its pointer to void.
        let is_void = ty.is_void() || ty.name.as_deref() == Some("()");
        let is_followed = context.depth > 0 && !is_void && (object.size().is_some() || is_standard);
        let pointed_to = operand.inner(ty.clone(), Place::Memory(var.get()));
        let target = match &ty.resolved().kind {
            Kind::Function { .. } => PointerTarget::Code,
            _ if is_reference && is_followed => {
                return self
                    .object(&pointed_to, var.get(), deeper)
                    .after(vec![var.set(operand.word())]);
            }
            _ if ty.is_character() && self.effort.follows_text => PointerTarget::Text(
                self.text(
                    Text::Terminated { address: var.get(), capacity: None },
                    false,
                    &mut context,
                )
                .into(),
            ),
            _ if is_wide_character(&ty) && self.effort.follows_text => {
                let text = WideText::terminated(ty.clone(), var.get(), None);
                PointerTarget::Text(self.wide_text(text, &mut context).into())
            }
            _ if is_followed => PointerTarget::Object(
                ty.resolved().name.as_deref().unwrap_or_default().into(),
                self.object(&pointed_to, var.get(), deeper).into(),
            ),
            _ => PointerTarget::None,
        };
        ReadPlan::Pointer { address: operand.word(), var, target, is_covered: context.is_covered }
    }

    /// An object behind a pointer, as its most derived class.
    fn object(&mut self, object: &Operand, address: Expr, mut context: Context) -> ReadPlan {
        let ty = &object.ty;
        self.reads += 1;
        let candidates =
            if is_polymorphic(ty) { self.subtypes.subtypes(ty.resolved()) } else { Vec::new() };
        let table = context.vars.fresh();
        let declared = self.read_plan(object, context.clone());
        if candidates.is_empty() {
            return declared;
        }
        // Two words before where a vtable pointer points is the distance to the whole object.
        let whole = address.clone().plus(table.get().offset(-16).load(8));
        let mut cases: Vec<(Expr, ReadPlan)> = Vec::new();
        for candidate in candidates {
            let value = self
                .read_plan(
                    &Operand::in_memory(candidate.ty.clone(), whole.clone()),
                    context.clone(),
                )
                .into();
            let is_its_table =
                table.get().minus(candidate.table).minus(1).below(candidate.table_size);
            cases.push((
                is_its_table,
                ReadPlan::Dynamic { type_name: candidate.ty.to_string().into(), value },
            ));
        }
        cases.push((1.into(), declared));
        ReadPlan::Choice(cases).after(vec![table.set(address.load(8))])
    }

    fn tuple(&mut self, items: &[Operand], context: &Context) -> ReadPlan {
        ReadPlan::Items(
            ListKind::Tuple,
            items.iter().map(|item| self.read_plan(item, context.clone())).collect(),
        )
    }

    fn view(&mut self, view: View, mut context: Context) -> ReadPlan {
        let mut inside =
            Context { containers: context.containers.saturating_sub(1), ..context.elsewhere() };
        match view {
            View::Same(operand) => self.read_plan(&operand, context),
            View::Pointer(operand) => self.pointer(&operand, context.elsewhere()),
            View::Tuple(items) => self.tuple(&items, &context),
            View::Text(text) if self.effort.follows_text => self.text(text, false, &mut context),
            View::WideText(text) if self.effort.follows_text => self.wide_text(text, &mut context),
            View::Choice(mut cases) => {
                if !self.effort.has_candidates || context.held > 0 || context.containers == 0 {
                    cases.retain(|(_, payload)| !matches!(payload, Payload::Dynamic(_)));
                }
                let case = |(condition, payload)| (condition, self.payload(payload, &context));
                ReadPlan::Choice(cases.into_iter().map(case).collect())
            }
            _ if context.containers == 0 || context.loops > MAX_CONTAINER_NESTING => omitted(),
            View::Text(_) | View::WideText(_) => omitted(),
            View::Slice { element, address, count } => self.slice(&element, address, count, inside),
            View::Indexed { count, item } => self.indexed(count, &*item, inside),
            View::Channel(channel) => self.channel(channel, inside),
            View::Walk(walk) => {
                let (index, limit) = (inside.vars.fresh(), self.item_limit(&inside));
                inside.loops += 1;
                self.reads += 8;
                let (kind, item) = match walk.key {
                    Some(key) => (ListKind::Map, self.tuple(&[key, walk.item], &inside)),
                    None => (ListKind::Array, self.read_plan(&walk.item, inside)),
                };
                ReadPlan::Sequence {
                    kind,
                    count: walk.count,
                    limit,
                    index,
                    step: walk.step,
                    item: item.into(),
                }
                .after(walk.setup)
            }
        }
    }

    fn channel(&mut self, channel: Channel, context: Context) -> ReadPlan {
        let mut field = |name: &str, ty: Type, value: &Expr| {
            (name.into(), self.read_plan(&Operand::value(ty, value.clone()), context.clone()))
        };
        let mut fields = vec![
            field("len", Type::integer(8, true), &channel.length),
            field("cap", Type::integer(8, true), &channel.capacity),
            field("closed", Type::bool(), &channel.is_closed),
        ];
        fields.push(("buffered".into(), self.indexed(channel.length, &*channel.item, context)));
        ReadPlan::Choice(vec![
            (channel.header, ReadPlan::Record { name: Some("chan".into()), fields }),
            (1.into(), ReadPlan::Constant(Value::Nothing("nil".into()))),
        ])
    }

    fn payload(&mut self, payload: Payload, context: &Context) -> ReadPlan {
        match payload {
            Payload::Nothing(name) => ReadPlan::Constant(Value::Nothing(name.into())),
            Payload::Plain(operand) => self.read_plan(&operand, context.clone()),
            Payload::Raw(operand) => self.record(&operand, Context { depth: 0, ..context.clone() }),
            Payload::Dynamic(operand) => self.foreseen(&operand, context),
            Payload::Unforeseen(held) => self.unforeseen(held, context),
            Payload::Variant(name, fields) => {
                let payload = match fields.members() {
                    [] => None,
                    [only] if only.name.as_deref() == Some("__0") => {
                        Some(self.read_plan(&fields.part(only), context.clone()))
                    }
                    _ => Some(match self.read_plan(&fields, context.clone()) {
                        ReadPlan::Record { fields, .. } => ReadPlan::Record { name: None, fields },
                        other => other,
                    }),
                };
                ReadPlan::Variant { name: name.into(), payload: payload.map(Box::new) }
            }
        }
    }
}
