//! Where a function's arguments and result are, as far as its calling convention can be trusted.

use gimli::{AttributeValue, DwCc, constants as dw};

use crate::arch::{self, Branch, CallLayout, Int128, Register};
use crate::info::{Die, Evaluator, Producer};
use crate::languages::go::{self, is_result};
use crate::languages::{parameters_of, rust};
use crate::types::{Language, Type};
use crate::{
    Binary, FileAddress, Function, Location, LocationExpr, Role, Storage, Symbol, Unavailable,
};

const UNCERTAIN: Unavailable =
    Unavailable::Other("the compiler may have changed how this function returns");

/// How many functions are searched for the one that makes a result.
const MAX_PASSED_ON: usize = 4;

const DW_CC_LLVM_WIN64: DwCc = DwCc(0xc1);

/// Where a result is whose address the caller passes.
fn passed_place() -> Location {
    Location::Whole(Storage::Memory(LocationExpr::EntryRegister(Register::FIRST_ARGUMENT)))
}

fn stated_convention(function: &Die) -> DwCc {
    let name = dw::DW_AT_calling_convention;
    match function.entry_with(name).and_then(|die| die.own(name)) {
        Some(AttributeValue::CallingConvention(convention)) => convention,
        _ => dw::DW_CC_normal,
    }
}

/// GCC does not record `ms_abi`. It shows in a parameter that starts in the register, or is kept in
/// the word of its caller's frame, that only that convention gives it.
fn looks_like_win64(
    function: &Function,
    parameters: &[Die],
    usual: &CallLayout,
    win64: &CallLayout,
) -> bool {
    let is_in_memory =
        |location: &Location| matches!(location, Location::Whole(Storage::Memory(_)));
    let first = usize::from(win64.results.iter().any(is_in_memory));
    let mut is_shown = false;
    for (index, parameter) in parameters.iter().enumerate() {
        let stated = Evaluator::new(parameter.unit, function.entry.0, Ok(LocationExpr::Cfa))
            .at_view(Some(0))
            .variable(parameter);
        let is_home = stated == Location::Whole(Storage::Memory(arch::win64_home(first + index)));
        let fits = is_home || win64.parameters.get(index) == Some(&stated);
        match (fits, usual.parameters.get(index)) {
            (false, Some(place)) if *place == stated => return false,
            (true, Some(place)) => {
                is_shown |=
                    *place != stated && place.unavailable_reason().is_none() && !is_in_memory(place)
            }
            _ => {}
        }
    }
    is_shown
}

impl Binary {
    fn layout(&self, function: &Function, die: &Die) -> CallLayout {
        self.layout_and_kind(function, die).0
    }

    pub(crate) fn is_win64(&self, function: &Function) -> bool {
        function.die.as_ref().is_some_and(|die| self.layout_and_kind(function, die).1)
    }

    /// The layout, and whether it is that of Microsoft's convention.
    fn layout_and_kind(&self, function: &Function, die: &Die) -> (CallLayout, bool) {
        let (results, parameters): (Vec<Die>, Vec<Die>) =
            parameters_of(die).into_iter().partition(is_result);
        let [taken, given] =
            [&parameters, &results].map(|dies| dies.iter().map(Die::ty).collect::<Vec<Type>>());
        let int128 = match die.unit.producer {
            _ if die.unit.language == Language::Go => {
                return (arch::go_layout(&taken, &given), false);
            }
            Producer::Clang { major } => Int128::of_clang(major),
            _ => Int128::Standard,
        };
        let (usual, win64) =
            (arch::system_v_with(&taken, &die.ty(), int128), arch::win64(&taken, &die.ty()));
        let is_win64 = match die.unit.producer {
            Producer::Gcc { .. } if !self.is_marked_as_changed(function, die) => {
                looks_like_win64(function, &parameters, &usual, &win64)
            }
            _ => stated_convention(die) == DW_CC_LLVM_WIN64,
        };
        (if is_win64 { win64 } else { usual }, is_win64)
    }

    /// Whether the compiler says that it has changed how the function is called, as GCC does.
    fn is_marked_as_changed(&self, function: &Function, die: &Die) -> bool {
        let marks = [".isra.", ".constprop.", ".part.", ".specialized."];
        let is_clone = |symbol: &Symbol| marks.iter().any(|mark| symbol.name.contains(mark));
        ![dw::DW_CC_normal, DW_CC_LLVM_WIN64].contains(&stated_convention(die))
            || self.symbol_table().starting_at(function.entry).any(is_clone)
    }

    /// Whether the compiler was bound by the calling convention. It is free to change a function
    /// whose every caller it sees, and LLVM does so without a mark.
    pub(crate) fn keeps_convention(&'static self, function: &Function, die: &Die) -> bool {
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
                .mentions(&mut |expr| *expr == LocationExpr::Register(Register::FIRST_ARGUMENT))
        };
        !parameters_of(die).iter().any(is_first)
            && arch::is_read_first(self.elf(), function.entry.0, Register::FIRST_ARGUMENT)
    }

    /// Whether the first parameter starts in the second argument register, and the first register
    /// is in use, which leaves the result's address as all that it can hold.
    fn skips_first_register(&'static self, function: &Function, die: &Die) -> bool {
        let takes_register = |ty: &Type| ty.size != Some(0) && !ty.is_float();
        let first = parameters_of(die).into_iter().find(|own| takes_register(&own.ty()));
        let variables = self.entry_position(function).variables();
        let has = |location: &Location, index| {
            location.mentions(&mut |expr| *expr == arch::integer_argument(index))
        };
        let is_second = |parameter: Die| {
            let own = variables.iter().find(|own| Some(&own.name) == parameter.name().as_ref());
            let start = own.and_then(|own| own.location.storages().first().copied().cloned());
            start.is_some_and(|start| has(&Location::Whole(start), 1))
        };
        first.is_none_or(is_second)
            && !variables.iter().any(|own| own.role == Role::Parameter && has(&own.location, 0))
            && arch::is_read_first(self.elf(), function.entry.0, Register::FIRST_ARGUMENT)
    }

    /// Whether a function that was free to change still takes the address of its result.
    fn returns_in_memory(&self, function: &Function, die: &Die, layout: &CallLayout) -> bool {
        let evaluator = Evaluator::new(die.unit, function.entry.0, Ok(LocationExpr::Cfa));
        let second = arch::integer_argument(1);
        let is_second = |location: &Location| location.mentions(&mut |expr| *expr == second);
        let leaves_room = || {
            let mut places = parameters_of(die).into_iter().zip(&layout.parameters);
            places.any(|(own, place)| is_second(place) && is_second(&evaluator.variable(&own)))
        };
        self.agrees_with_convention(function, die, layout)
            || ((die.unit.language == Language::Rust || leaves_room())
                && self.takes_hidden_argument(function, die))
    }

    /// Where the convention puts each parameter at entry, if the function is known to follow it.
    pub(crate) fn passed_parameters(&'static self, function: &Function) -> Option<Vec<Location>> {
        let die = function.die.as_ref()?;
        let is_specified = match die.unit.language {
            Language::Rust => rust::is_called_like_c(die),
            Language::Go => {
                self.lists_all_go_parameters(function, die)
                    && !self.symbol_at(function.entry).is_some_and(|s| s.name.ends_with(".abi0"))
            }
            _ => true,
        };
        if !is_specified || self.is_marked_as_changed(function, die) {
            return None;
        }
        let places = self.layout(function, die).parameters;
        // LLVM has removed no parameter if each is where it should be or, where only its slot in
        // the frame is described, if its register is used.
        let evaluator = Evaluator::new(die.unit, function.entry.0, Ok(LocationExpr::Cfa));
        let is_intact = |(place, parameter): (&Location, Die)| match place {
            _ if evaluator.variable(&parameter) == *place => true,
            Location::Whole(Storage::Value(LocationExpr::Register(register))) => {
                parameter.has_fixed_location()
                    && arch::is_read_first(self.elf(), function.entry.0, *register)
            }
            _ => false,
        };
        (self.keeps_convention(function, die)
            || places.iter().zip(parameters_of(die)).all(is_intact))
        .then_some(places)
    }

    /// Whether the compiler may have removed or rearranged parameters, so that an argument's position
    /// in the source does not tell its register.
    pub fn has_changed_signature(&'static self, function: &Function) -> bool {
        let Some(die) = function.die.as_ref().filter(|_| function.is_described()) else {
            return false;
        };
        !self.keeps_convention(function, die) && self.passed_parameters(function).is_none()
    }

    /// The result's type and its place at a return; nothing for a function that returns nothing.
    pub fn result_of(&'static self, function: &Function) -> Option<(Type, Location)> {
        if self
            .info()
            .and_then(|info| info.unit_at(function.entry))
            .is_some_and(|unit| rust::lacks_types(unit, function.die.as_ref()))
        {
            let why = Unavailable::Other(
                "the debug information has no types; build with `-C debuginfo=2`",
            );
            return Some((Type::integer(8, true), Location::unavailable(why)));
        }
        if self.is_go_without_registers() {
            let why = Unavailable::Other("the convention of this release of Go is not known");
            return Some((Type::integer(8, true), Location::unavailable(why)));
        }
        let Some(die) = function.die.as_ref().filter(|_| function.is_described()) else {
            return Some((
                Type::integer(8, true),
                Location::Whole(Storage::Value(LocationExpr::Register(Register::RESULTS[0]))),
            ));
        };
        let mut layout = self.layout(function, die);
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
            return go::tuple(results.zip(layout.results.into_iter().map(checked)).collect());
        }
        let (ty, location) = (die.ty(), layout.results.pop()?);
        let is_rust = die.unit.language == Language::Rust;
        let is_bound = self.keeps_convention(function, die);
        let location = match location {
            _ if is_rust && ty.size == Some(0) => return None,
            _ if ![dw::DW_CC_normal, dw::DW_CC_nocall, DW_CC_LLVM_WIN64]
                .contains(&stated_convention(die)) =>
            {
                Location::unavailable(Unavailable::Other("its calling convention is unknown"))
            }
            _ if is_rust
                && !rust::is_plain_scalar(&ty)
                && ty.size.is_some_and(|size| size <= 16) =>
            {
                let may_be_win64 = arch::may_be_win64(self.elf(), function.entry.0);
                rust::result_registers(&ty, may_be_win64, &|| self.returns_pair(function, die))
                    .filter(|location| is_bound || self.callers_read(function, die, location))
                    .or_else(|| self.skips_first_register(function, die).then(passed_place))
                    .unwrap_or(Location::unavailable(Unavailable::Other(
                        "Rust's calling convention is unspecified for this type",
                    )))
            }
            // Anything this large goes through memory, in a place that the caller passes first.
            Location::Whole(Storage::Memory(_)) if !is_bound => {
                match self.returns_in_memory(function, die, &layout) {
                    true => passed_place(),
                    false => Location::unavailable(UNCERTAIN),
                }
            }
            Location::Whole(Storage::Memory(_)) => location,
            _ if is_bound && arch::is_wide_vector(&ty) => match self.code_at(function.entry) {
                Ok(code) if code.returns_vector_in_memory() => {
                    Location::Whole(Storage::Memory(LocationExpr::Register(Register::RESULTS[0])))
                }
                _ => location,
            },
            _ if is_bound || self.callers_read(function, die, &location) => location,
            _ => Location::unavailable(UNCERTAIN),
        };
        Some((ty, location))
    }

    /// The direct branches to the function from its own unit.
    fn callers(&self, function: &Function, die: &Die) -> Vec<Branch> {
        let neighbours = die.unit.lazy.ranges().into_iter().filter_map(|range| {
            let bytes = self.elf().bytes_at(FileAddress(range.start))?;
            Some(arch::branches_in(bytes.get(..(range.end - range.start) as usize)?, range.start))
        });
        neighbours.flatten().filter(|branch| branch.to == function.entry.0).collect()
    }

    fn is_read_after(&self, callers: &[Branch], register: Register) -> bool {
        let mut returns = callers.iter().filter_map(|branch| branch.return_address);
        returns.any(|address| arch::is_read_first(self.elf(), address, register))
    }

    /// Whether callers use every register of the result, which proves that it is still returned.
    /// A function that nothing calls directly is reached through a pointer, and so is unchanged.
    pub(crate) fn callers_read(&self, function: &Function, die: &Die, result: &Location) -> bool {
        let callers = self.callers(function, die);
        callers.is_empty() || !result.mentions(&mut |expr| matches!(expr, LocationExpr::Register(register) if !self.is_read_after(&callers, *register)))
    }

    /// Whether the code shows that the second result register is in use.
    fn returns_pair(&'static self, function: &Function, die: &Die) -> bool {
        let second = Register::RESULTS[1];
        let mut pending = vec![function.entry.0];
        // The result may be that of another function, passed on untouched.
        let is_loaded = (0..MAX_PASSED_ON).any(|_| {
            let code = pending.pop().and_then(|entry| self.code_at(FileAddress(entry)).ok());
            let Some(code) = code else { return false };
            let gives_same = |entry: &u64| {
                let callee = self.subprogram_at(FileAddress(*entry));
                callee.is_some_and(|own| own.ty().to_string() == die.ty().to_string())
            };
            pending.extend(code.calls_returned_through(second).into_iter().filter(gives_same));
            code.returns_in(second)
        });
        is_loaded || self.is_read_after(&self.callers(function, die), second)
    }
}
