//! Rust: enums, tuples, slices, strings, vectors and smart pointers.

mod maps;
mod std_types;

use std::rc::Rc;

use nsdb_dwarf::names;
use nsdb_dwarf::types::{Type, Variants};
use nsdb_ebpf::plan::{Expr, Text, Vars};

pub(super) use self::std_types::{nanoseconds, notation};
use super::dynamic::{Erased, Subtypes, guess_by_words};
use super::view::{Payload, View};
use crate::operand::Operand;

/// Where a vtable has the size and the alignment of its type.
const VTABLE_SIZE: u64 = 8;
const VTABLE_ALIGNMENT: u64 = 16;
/// The strong and weak counts of an `Rc` or an `Arc`.
const COUNTS_SIZE: u64 = 16;

pub(super) fn view(operand: &Operand, types: Subtypes, vars: &mut Vars) -> Option<View> {
    let composite = operand.ty.composite()?;
    if let Some(variants) = &composite.variants {
        return Some(cases(operand, variants));
    }
    let name = operand.ty.resolved().name.as_deref()?;
    if let (Some(data), Some(length)) = (operand.member("data_ptr"), operand.member("length")) {
        return unsized_target(name, &data, length.word());
    }
    if let Some((object, declared)) = trait_object(operand) {
        let guess =
            guess_by_words(object.data.clone(), object.table.clone().plus(VTABLE_SIZE).load(8));
        return Some(object.view(Vec::new(), (operand, &declared), guess, types));
    }
    if ["bytes::bytes::Bytes", "bytes::bytes_mut::BytesMut"].contains(&name) {
        let address = operand.member("ptr")?.find_pointer()?.word();
        return Some(View::Text(Text::Counted { address, length: operand.member("len")?.word() }));
    }
    let path = names::generic_form(name);
    let is_standard = ["alloc::", "core::", "std::"].iter().any(|root| path.starts_with(root));
    match path.rsplit("::").next().filter(|_| is_standard) {
        Some("String") => bytes(&operand.member("vec")?),
        Some("PathBuf" | "OsString") => bytes(&operand.search(&|_| true, &|member| {
            member.ty.composite().is_some_and(|c| c.member("len").is_some())
        })?),
        Some("Vec") => {
            let address = operand.member("buf")?.find_pointer()?.word();
            Some(View::Slice {
                element: composite.argument("T")?,
                address,
                count: operand.member("len")?.word(),
            })
        }
        Some("VecDeque") => deque(operand),
        Some("Rc" | "Arc") => counted_pointer(operand, name),
        Some("Cell" | "UnsafeCell" | "RefCell" | "ManuallyDrop") => {
            operand.member("value").map(View::Same)
        }
        Some("NonNull") => operand.member("pointer").map(View::Same),
        Some(own) if own.starts_with("Atomic") => operand.find(&["value"]).map(View::Same),
        Some(own @ ("HashMap" | "HashSet")) => maps::hash_table(operand, own == "HashMap", vars),
        Some(own @ ("BTreeMap" | "BTreeSet")) => maps::b_tree(operand, own == "BTreeMap", vars),
        _ => tuple(operand),
    }
}

/// A reference, `Box`, `Rc` or `Arc` of `dyn Trait`, and that unsized type.
pub(super) fn trait_object(operand: &Operand) -> Option<(Erased, Type)> {
    let name = operand.ty.resolved().name.as_deref()?;
    let is_counted =
        ["alloc::rc::Rc<", "alloc::sync::Arc<"].iter().any(|own| name.starts_with(own));
    let fat = if is_counted { operand.member("ptr")?.member("pointer")? } else { operand.clone() };
    let (table, pointer) = (fat.member("vtable")?.word(), fat.member("pointer")?);
    let (mut data, mut declared) = (pointer.word(), pointer.ty.pointee()?);
    if is_counted {
        let alignment = table.clone().plus(VTABLE_ALIGNMENT).load(8);
        data = data.plus(alignment.clone().below(COUNTS_SIZE).select(COUNTS_SIZE, alignment));
        declared = declared.composite()?.members.last()?.ty.clone();
    }
    // A struct that only ends in a trait object has the vtable of that end.
    let is_bare = declared.name.as_deref()?.trim_start_matches('(').starts_with("dyn ");
    is_bare.then_some((Erased { table, data }, declared))
}

fn cases(operand: &Operand, variants: &Variants) -> View {
    let discriminant = variants
        .discriminant
        .as_ref()
        .map(|member| (operand.part(member), member.ty.size.unwrap_or(8).clamp(1, 8) * 8));
    let mut cases = variants.cases.iter().collect::<Vec<_>>();
    cases.sort_by_key(|(value, _)| value.is_none());
    let case = |(value, member): &(Option<u64>, nsdb_dwarf::types::Member)| {
        let condition = match (value, &discriminant) {
            (Some(value), Some((tag, bits))) => {
                tag.place.bits(0, *bits).equals(Expr::Const(*value).extend(*bits as u8, false))
            }
            _ => Expr::Const(1),
        };
        (condition, Payload::Variant(member.name.clone().unwrap_or_default(), operand.part(member)))
    };
    View::Choice(cases.into_iter().map(case).collect())
}

/// A fat pointer to a `str` or a slice. One to a struct with an unsized end has no view.
fn unsized_target(name: &str, data: &Operand, count: Expr) -> Option<View> {
    let prefixes = ["&mut ", "&", "*const ", "*mut ", "alloc::boxed::Box<"];
    elements(prefixes.iter().find_map(|prefix| name.strip_prefix(prefix))?, data, count)
}

/// `target` begins with the name of the unsized type.
fn elements(target: &str, data: &Operand, count: Expr) -> Option<View> {
    if ["str", "std::path::Path", "std::ffi::os_str::OsStr"].contains(&target.split(',').next()?) {
        return Some(View::Text(Text::Counted { address: data.word(), length: count }));
    }
    target.starts_with('[').then_some(View::Slice {
        element: data.ty.pointee()?,
        address: data.word(),
        count,
    })
}

fn counted_pointer(operand: &Operand, name: &str) -> Option<View> {
    let pointer = operand.member("ptr")?.member("pointer")?;
    let inner = pointer.member("data_ptr").unwrap_or(pointer.clone()).target()?;
    let value = inner.member("value").or_else(|| inner.member("data"))?;
    // An unsized value is described as its first element.
    let element = value.array().map_or(value.ty.clone(), |(element, _)| element);
    let first = |ty: &Type| Some(Operand::value(ty.pointer_to(), value.address()?));
    match pointer.member("length") {
        Some(length) => elements(name.split_once('<')?.1, &first(&element)?, length.word()),
        None => first(&value.ty).map(View::Pointer),
    }
}

fn bytes(vector: &Operand) -> Option<View> {
    Some(View::Text(Text::Counted {
        address: vector.member("buf")?.find_pointer()?.word(),
        length: vector.member("len")?.word(),
    }))
}

fn deque(operand: &Operand) -> Option<View> {
    let (buffer, element) = (operand.member("buf")?, operand.ty.composite()?.argument("T")?);
    let (start, capacity) = (buffer.find_pointer()?.word(), buffer.find(&["cap"])?.word());
    let (head, size) = (operand.member("head")?.word(), element.size?);
    let item = move |index: Expr| {
        let slot = head.clone().plus(index);
        let wrapped =
            slot.clone().below(capacity.clone()).select(slot.clone(), slot.minus(capacity.clone()));
        Operand::in_memory(element.clone(), start.clone().plus(wrapped.times(size)))
    };
    Some(View::Indexed { count: operand.member("len")?.word(), item: Rc::new(item) })
}

/// Whatever has only numbered fields, except a wrapper around one, which keeps its name.
fn tuple(operand: &Operand) -> Option<View> {
    let count = operand.members().len();
    let items: Option<Vec<Operand>> =
        (0..count).map(|position| operand.member(&position.to_string())).collect();
    items
        .filter(|items| items.len() > 1 || operand.ty.to_string().starts_with('('))
        .map(View::Tuple)
}
