//! Where a function's arguments and result are, as far as its calling convention can be trusted.

use gimli::{AttributeValue, constants as dw};

use crate::arch::{self, CallLayout, Register};
use crate::go::is_result;
use crate::info::{Die, Evaluator, Producer};
use crate::types::{Composite, Kind, Language, Member, MemberRole, Type, TypeInfo};
use crate::variables::{has_fixed_location, parameters_of};
use crate::{
    Binary, FileAddress, Function, Location, LocationExpr, Piece, Storage, Symbol, Unavailable,
};

const UNCERTAIN: Unavailable =
    Unavailable::Other("the compiler may have changed how this function returns");

/// Whether the register holds all of the value, or a pointer that is certain to be its address.
fn is_plain_scalar(ty: &Type) -> bool {
    (ty.signedness().is_some() || ty.is_pointer() || ty.is_float())
        && ty.size.is_some_and(|size| size <= 8)
}

impl Binary {
    fn layout(&self, die: &Die) -> CallLayout {
        let (results, parameters): (Vec<Die>, Vec<Die>) =
            parameters_of(die).into_iter().partition(is_result);
        let types = |dies: Vec<Die>| dies.iter().map(Die::ty).collect::<Vec<Type>>();
        match die.unit.language {
            Language::Go => arch::go_layout(&types(parameters), &types(results)),
            _ => arch::system_v(&types(parameters), &die.ty()),
        }
    }

    /// Whether the compiler says that it has changed how the function is called, as GCC does.
    fn is_marked_as_changed(&self, function: &Function, die: &Die) -> bool {
        let marks = [".isra.", ".constprop.", ".part.", ".specialized."];
        let is_clone = |symbol: &Symbol| marks.iter().any(|mark| symbol.name.contains(mark));
        let is_unusual =
            |convention| convention != AttributeValue::CallingConvention(dw::DW_CC_normal);
        die.own(dw::DW_AT_calling_convention).is_some_and(is_unusual)
            || self.symbol_table().starting_at(function.entry).any(is_clone)
    }

    /// Whether the compiler was bound by the calling convention. It is free to change a function
    /// whose every caller it sees, and LLVM does so without a mark.
    fn keeps_convention(&'static self, function: &Function, die: &Die) -> bool {
        !self.is_marked_as_changed(function, die)
            && (matches!(die.unit.producer, Producer::Gcc { .. })
                || die.unit.language == Language::Go
                || self.symbol_table().starting_at(function.entry).any(|symbol| symbol.global)
                || self.is_unoptimized(function))
    }

    /// Whether the debug information puts some parameter where the convention does, and none elsewhere.
    fn agrees_with_convention(&self, function: &Function, die: &Die, layout: &CallLayout) -> bool {
        let evaluator = Evaluator::new(die.unit, function.entry.0, Ok(LocationExpr::Cfa));
        let stated = parameters_of(die).into_iter().map(|parameter| evaluator.variable(&parameter));
        let verdicts: Vec<bool> = stated
            .zip(&layout.parameters)
            .filter(|(_, expected)| matches!(expected, Location::Whole(Storage::Value(_))))
            .map(|(stated, expected)| stated == *expected)
            .collect();
        !verdicts.is_empty() && !verdicts.contains(&false)
    }

    /// Whether the code uses its first argument register, although no parameter is said to be there.
    fn takes_hidden_argument(&self, function: &Function, die: &Die) -> bool {
        let evaluator = Evaluator::new(die.unit, function.entry.0, Ok(LocationExpr::Cfa));
        let is_first = |parameter: &Die| {
            evaluator
                .variable(parameter)
                .mentions(&mut |expr| *expr == LocationExpr::Register(Register::RDI))
        };
        !parameters_of(die).iter().any(is_first)
            && arch::is_read_first(self.elf(), function.entry.0, Register::RDI)
    }

    /// Where the convention puts each parameter at entry, if the function is known to follow it.
    pub(crate) fn passed_parameters(&'static self, function: &Function) -> Option<Vec<Location>> {
        let die = function.die.as_ref()?;
        let is_specified = match die.unit.language {
            // Rust's convention is unspecified, but passes plain scalars as C does.
            Language::Rust => {
                parameters_of(die).iter().all(|p| is_plain_scalar(&p.ty()))
                    && (die.ty().is_void() || is_plain_scalar(&die.ty()))
            }
            Language::Go => {
                self.lists_all_go_parameters(function, die)
                    && !self.symbol_at(function.entry).is_some_and(|s| s.name.ends_with(".abi0"))
            }
            _ => true,
        };
        if !is_specified || self.is_marked_as_changed(function, die) {
            return None;
        }
        let places = self.layout(die).parameters;
        // LLVM has removed no parameter if each is where it should be or, where only its slot in
        // the frame is described, if its register is used.
        let evaluator = Evaluator::new(die.unit, function.entry.0, Ok(LocationExpr::Cfa));
        let is_intact = |(place, parameter): (&Location, Die)| match place {
            _ if evaluator.variable(&parameter) == *place => true,
            Location::Whole(Storage::Value(LocationExpr::Register(register))) => {
                has_fixed_location(&parameter)
                    && arch::is_read_first(self.elf(), function.entry.0, *register)
            }
            _ => false,
        };
        (self.keeps_convention(function, die)
            || places.iter().zip(parameters_of(die)).all(is_intact))
        .then_some(places)
    }

    /// The result's type and its place at a `ret`; nothing for a function that returns nothing.
    pub fn result_of(&'static self, function: &Function) -> Option<(Type, Location)> {
        let Some(die) = function.die.as_ref().filter(|_| function.is_described()) else {
            return Some((
                Type::integer(8, true),
                Location::Whole(Storage::Value(LocationExpr::Register(Register::RAX))),
            ));
        };
        let mut layout = self.layout(die);
        if die.unit.language == Language::Go {
            let results =
                parameters_of(die).into_iter().filter(is_result).map(|result| result.ty());
            // Results on the stack come after the parameters there, whose size must then be known.
            let checked = |location: Location| match location {
                Location::Whole(_) if !self.lists_all_go_parameters(function, die) => {
                    Location::unavailable(Unavailable::Other("it follows unnamed parameters"))
                }
                location => location,
            };
            return tuple(results.zip(layout.results.into_iter().map(checked)).collect());
        }
        let (ty, location) = (die.ty(), layout.results.pop()?);
        let is_rust = die.unit.language == Language::Rust;
        let is_bound = self.keeps_convention(function, die);
        let location = match location {
            _ if is_rust && ty.size == Some(0) => return None,
            // Anything this large goes through memory, in a place that the caller passes first.
            Location::Whole(Storage::Memory(_)) if !is_bound => {
                if self.agrees_with_convention(function, die, &layout)
                    || (is_rust && self.takes_hidden_argument(function, die))
                {
                    Location::Whole(Storage::Memory(LocationExpr::EntryRegister(Register::RDI)))
                } else {
                    Location::unavailable(UNCERTAIN)
                }
            }
            Location::Whole(Storage::Memory(_)) => location,
            _ if is_rust && !is_plain_scalar(&ty) => rust_registers(&ty)
                .filter(|location| is_bound || self.callers_read(function, die, location))
                .unwrap_or(Location::unavailable(Unavailable::Other(
                    "Rust's calling convention is unspecified for this type",
                ))),
            _ if is_bound || self.callers_read(function, die, &location) => location,
            _ => Location::unavailable(UNCERTAIN),
        };
        Some((ty, location))
    }

    /// Whether callers use every register of the result, which proves that it is still returned.
    /// A function that nothing calls directly is reached through a pointer, and so is unchanged.
    fn callers_read(&self, function: &Function, die: &Die, result: &Location) -> bool {
        let neighbours = die.unit.lazy.ranges().into_iter().filter_map(|range| {
            let bytes = self.elf().bytes_at(FileAddress(range.start))?;
            Some(arch::branches_in(bytes.get(..(range.end - range.start) as usize)?, range.start))
        });
        let callers: Vec<(u64, u64, bool)> =
            neighbours.flatten().filter(|(_, to, _)| *to == function.entry.0).collect();
        let is_read = |register| {
            callers.iter().any(|(from, _, is_call)| {
                *is_call && arch::is_read_first(self.elf(), from + 5, register)
            })
        };
        callers.is_empty()
            || !result.mentions(
                &mut |expr| matches!(expr, LocationExpr::Register(register) if !is_read(*register)),
            )
    }
}

/// The registers of a small Rust value, for the shapes that rustc has always returned one way: a
/// wrapper around one scalar, a pair of scalars, and an enum that is a pointer or nothing.
fn rust_registers(ty: &Type) -> Option<Location> {
    fn words(ty: &Type, offset: u64, found: &mut Vec<(u64, u64)>) -> Option<()> {
        let Some(composite) = ty.composite() else {
            let size = ty.size.filter(|_| is_plain_scalar(ty) && !ty.is_float())?;
            found.push((offset, size));
            return Some(());
        };
        let variants = composite
            .variants
            .iter()
            .flat_map(|v| v.discriminant.iter().chain(v.cases.iter().map(|(_, case)| case)));
        let members =
            composite.members.iter().chain(variants).filter(|member| member.ty.size != Some(0));
        members
            .take(64)
            .try_for_each(|member| words(&member.ty, offset + member.bit_offset / 8, found))
    }
    let mut scalars = Vec::new();
    words(ty, 0, &mut scalars)?;
    scalars.sort_unstable();
    scalars.dedup();
    let piece = |register, bytes: u64| Piece {
        storage: Storage::Value(LocationExpr::Register(register)),
        bit_offset: 0,
        bits: bytes * 8,
    };
    match scalars[..] {
        [(0, size)] if Some(size) == ty.size => {
            Some(Location::Whole(Storage::Value(LocationExpr::Register(Register::RAX))))
        }
        // A single byte may be a `bool`, of which only one bit is returned.
        [(0, first @ 2..), (offset, second @ 2..)]
            if offset == first.max(second) && ty.size == Some(2 * offset) =>
        {
            Some(Location::Pieces(vec![piece(Register::RAX, offset), piece(Register::RDX, offset)]))
        }
        _ => None,
    }
}

/// Several results as one value.
fn tuple(mut results: Vec<(Type, Location)>) -> Option<(Type, Location)> {
    if results.len() <= 1 {
        return results.pop();
    }
    let (mut members, mut pieces, mut bits) = (Vec::new(), Vec::new(), 0u64);
    for (index, (ty, location)) in results.iter().enumerate() {
        let size = ty.size.unwrap_or(0).min(1 << 32) * 8;
        members.push(Member {
            name: Some(format!("__{index}")),
            ty: ty.clone(),
            bit_offset: bits,
            bit_size: None,
            role: MemberRole::Field,
        });
        match location {
            Location::Whole(storage) => {
                pieces.push(Piece { storage: storage.clone(), bit_offset: 0, bits: size })
            }
            Location::Pieces(own) => {
                let padding = size.saturating_sub(own.iter().map(|piece| piece.bits).sum());
                pieces.extend(own.iter().cloned());
                pieces.extend((padding > 0).then(|| Piece {
                    storage: Storage::Bytes(vec![0; 8]),
                    bit_offset: 0,
                    bits: padding,
                }));
            }
        }
        bits += size;
    }
    let spelled: Vec<String> = results.iter().map(|(ty, _)| ty.to_string()).collect();
    let kind = Kind::Composite(Composite { members, ..Composite::default() });
    let name = Some(format!("({})", spelled.join(", ")));
    Some((
        Type::new(TypeInfo { name, size: Some(bits / 8), language: Language::Go, kind }),
        Location::Pieces(pieces),
    ))
}
