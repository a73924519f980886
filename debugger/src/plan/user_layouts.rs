//! Laying out the locations that are in a program's own code.

use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_dwarf::arch::{self, Register};
use nsdb_dwarf::types::{Kind, Language, Type};
use nsdb_dwarf::{
    CallPointKind, FileAddress, Function, Location, LocationExpr, Moment, Position, Role as Kept,
    Sharing, Storage, UsdtProbe,
};
use nsdb_ebpf::arch::register_word;
use nsdb_ebpf::plan::{Builtin, Call, Expr, Role};

use super::call_exits::{CallExit, TailCallFollower, direct_exits};
use super::layout::{AttachPoint, AttachTarget, CaptureSite, Origin, ProbeLayout};
use super::{LocationLowerer, ProgramGlobals, Registers, Scope, StackSource};
use crate::arch::RETURN_ADDRESS_SIZE;
use crate::language::go::runtime as go_runtime;
use crate::operand::{Operand, Place};
use crate::target::{Frames, Module};

const NUMBERED_ARGUMENTS: usize = 12;

/// What a command needs of a location.
pub(super) struct Needs<'a> {
    pub globals: &'a ProgramGlobals,
    /// Whether any variable is looked at; a bare count is spared reading them.
    pub variables: bool,
    pub snapshot: bool,
    pub returns: bool,
    pub fast_returns: bool,
    /// How many functions reached by tail calls are watched for the result.
    pub tail_calls: usize,
    pub follower: TailCallFollower<'a>,
    /// Whether the command's expressions all work in this scope.
    pub is_served_by: &'a dyn Fn(&Scope) -> bool,
}

fn is_go(position: &Position) -> bool {
    let language = position.function.as_ref().and_then(Function::language);
    language.map_or(position.binary.is_go(), |language| language == Language::Go)
}

pub(super) fn lowerer_at<T>(position: &Position, with: impl FnOnce(&LocationLowerer) -> T) -> T {
    let registers = Registers::probed();
    let recovery = std::cell::LazyCell::new(|| position.entry_recovery());
    let entry_value = |expr: &LocationExpr| match expr {
        LocationExpr::EntryRegister(register) => match recovery
            .as_ref()
            .and_then(|recovery| recovery.source_of(*register))
        {
            Some((holder, added)) => registers.get(holder).offset(added),
            None => register_word(register.0).map_or(Expr::fail("optimized out"), Expr::EntryWord),
        },
        _ => Expr::fail("optimized out"),
    };
    let cfa = position.binary.cfa_at(position.address);
    with(&LocationLowerer {
        binary: position.binary,
        bias: Builtin::Bias.into(),
        registers: &registers,
        cfa,
        entry_value: &entry_value,
    })
}

pub(super) fn as_number(operand: Operand) -> Operand {
    if operand.ty.is_pointer() { operand.retyped(Type::integer(8, false)) } else { operand }
}

/// The arguments of a function whose parameters the compiler may have removed or rearranged, by
/// their positions in the source.
fn rearranged_arguments(position: &Position, lowerer: &LocationLowerer) -> Option<Vec<Operand>> {
    let function =
        position.function.as_ref().filter(|own| position.binary.has_changed_signature(own))?;
    let Kind::Function { parameters, .. } = &function.signature()?.kind else { return None };
    let mut described = position.binary.entry_position(function).variables();
    described.retain(|variable| variable.role == Kept::Parameter);
    // A parameter without a name is not among them.
    let mut described = described.into_iter();
    let is_complete = described.len() == parameters.len();
    let argument = |ty: &Type| {
        let place = match described.next().filter(|_| is_complete).map(|own| own.location) {
            Some(Location::Whole(Storage::Value(LocationExpr::Register(register)))) => {
                Place::Value(lowerer.expr(&LocationExpr::EntryRegister(register)))
            }
            Some(own) if position.moment == Moment::Entry || own.is_static() => lowerer.place(&own),
            _ => Place::unavailable("the compiler may have changed how this function is called"),
        };
        Operand::new(ty.clone(), place)
    };
    Some(parameters.iter().map(argument).collect())
}

/// `$arg1` is a register, as in bcc. It takes the width and sign of an integer declared there, since
/// the rest of that register means nothing.
fn add_numbered_arguments(scope: &mut Scope, position: &Position, lowerer: &LocationLowerer) {
    let parameters: Vec<Operand> = scope
        .locals
        .iter()
        .filter(|local| local.role == Kept::Parameter)
        .map(|local| local.operand.clone())
        .collect();
    if let Some(words) = parameters.is_empty().then(|| position.go_argument_words()).flatten() {
        return (1..).zip(words).for_each(|(number, (ty, word))| {
            scope.set_special(&format!("arg{number}"), Operand::value(ty, lowerer.expr(&word)))
        });
    }
    let function = position.function.as_ref();
    let is_by_position =
        function.is_some_and(|own| own.is_inlined) || (is_go(position) && !parameters.is_empty());
    let by_position = is_by_position.then_some(parameters);
    if let Some(arguments) = by_position.or_else(|| rearranged_arguments(position, lowerer)) {
        return (1..).zip(arguments).for_each(|(number, operand)| {
            scope.set_special(&format!("arg{number}"), as_number(operand))
        });
    }
    let declared =
        match function.and_then(Function::signature).as_ref().map(|signature| &signature.kind) {
            Some(Kind::Function { returns, parameters, .. }) => parameters
                .iter()
                .cloned()
                .zip(arch::system_v(parameters, returns).parameters)
                .collect(),
            _ => Vec::new(),
        };
    for index in 0..NUMBERED_ARGUMENTS {
        let (expr, place) = match arch::integer_argument(index) {
            LocationExpr::Register(register) => (
                LocationExpr::EntryRegister(register),
                Storage::Value(LocationExpr::Register(register)),
            ),
            LocationExpr::Load { address, size } => (
                LocationExpr::Load { address: address.clone(), size },
                Storage::Memory(LocationExpr::clone(&address)),
            ),
            other => (other.clone(), Storage::Value(other)),
        };
        let own = declared
            .iter()
            .find(|(_, location): &&(Type, Location)| *location == Location::Whole(place.clone()));
        let integer = own.and_then(|(ty, _)| {
            Some(Type::integer(ty.size.filter(|size| *size <= 8)?, ty.signedness()?))
        });
        scope.set_special(
            &format!("arg{}", index + 1),
            Operand::value(integer.unwrap_or(Type::integer(8, false)), lowerer.expr(&expr)),
        );
    }
}

pub(super) fn bare_scope(
    module: &Rc<Module>,
    position: &Position,
    globals: &ProgramGlobals,
) -> Scope {
    let name = position.function.as_ref().map_or("??".into(), |function| function.name.clone());
    let globals = globals.seen_from(module, Builtin::Bias.into(), Some(position));
    let mut scope = Scope {
        registers: Registers::probed(),
        description: format!("in {name}"),
        ..Scope::of_globals(Rc::new(globals))
    };
    scope.set_special("func", Operand::literal(name.as_bytes()));
    scope
}

/// What a probe at `position` can name.
pub fn scope_at(module: &Rc<Module>, position: &Position, globals: &ProgramGlobals) -> Scope {
    let mut scope = bare_scope(module, position, globals);
    lowerer_at(position, |lowerer| {
        scope.locals =
            position.variables().iter().map(|variable| lowerer.local(variable)).collect();
        add_numbered_arguments(&mut scope, position, lowerer);
        let entered = position.function.as_ref().filter(|_| position.moment == Moment::Entry);
        let dictionary = entered.and_then(Function::go_dictionary);
        scope.apply_type_arguments(dictionary.map(|own| lowerer.expr(&own)));
    });
    add_goroutine(&mut scope, position, globals);
    scope
}

fn goroutine() -> Expr {
    Registers::probed().get(arch::GOROUTINE_REGISTER)
}

fn add_goroutine(scope: &mut Scope, position: &Position, globals: &ProgramGlobals) {
    let id =
        || go_runtime::goroutine_id(&Operand::in_memory(globals.goroutine_type()?, goroutine()));
    let is_in_register = is_go(position) && !position.binary.is_go_without_registers();
    if let Some(id) = is_in_register.then(id).flatten() {
        scope.set_special("goroutine", id);
    }
}

/// A goroutine's stack moves, so its calls are known by their distance from its top.
fn call(position: &Position, frame: Expr) -> Call {
    match is_go(position) {
        true => Call { stack: goroutine(), frame: frame.minus(go_runtime::stack_top(goroutine())) },
        false => Call { stack: 0.into(), frame },
    }
}

/// A call's frame is named by where its return address is.
fn frame_at(position: &Position) -> Expr {
    lowerer_at(position, |lowerer| lowerer.expr(&LocationExpr::Cfa)).offset(-RETURN_ADDRESS_SIZE)
}

fn stack_pointer() -> Expr {
    Registers::probed().get(Register::STACK_POINTER)
}

fn stack_source(position: &Position) -> StackSource {
    StackSource::User { top: is_go(position).then(|| go_runtime::stack_top(goroutine())) }
}

fn code(module: &Rc<Module>, address: FileAddress) -> AttachTarget {
    AttachTarget::Code { module: module.clone(), address, may_move: true }
}

pub(super) fn at_position(module: &Rc<Module>, position: &Position, needs: &Needs) -> ProbeLayout {
    let scope = if needs.variables {
        scope_at(module, position, needs.globals)
    } else {
        bare_scope(module, position, needs.globals)
    };
    let function = position.function.as_ref();
    let origin = Origin {
        function: function.map_or("??".into(), |function| function.name.clone()),
        source: position.source.clone(),
        is_inlined: position.inlined_into().is_some(),
        module: Some(module.clone()),
    };
    let frame = if position.moment == Moment::Entry { stack_pointer() } else { frame_at(position) };
    let point = AttachPoint {
        target: code(module, position.address),
        guard: None,
        call: Some(call(position, frame)),
    };
    // Where a loop leads back to the entry, the registers there are not always the caller's.
    let entry = position
        .outer_entry()
        .map(|entry| position.binary.after_go_stack_check(entry))
        .filter(|entry| !Position { address: *entry, ..position.clone() }.is_loop_head());
    ProbeLayout {
        origin,
        start: CaptureSite {
            point,
            scope: scope.into(),
            stack: stack_source(position),
            frames: Some(Frames::of(position).into()),
        },
        exits: Vec::new(),
        tail_calls: Vec::new(),
        entry: entry.map(|entry| AttachPoint {
            target: code(module, entry),
            guard: None,
            call: Some(call(position, stack_pointer())),
        }),
        return_address: None,
    }
}

pub(super) fn at_usdt(module: &Rc<Module>, probe: &UsdtProbe, needs: &Needs) -> ProbeLayout {
    let position = module.binary().position_at(probe.address);
    let mut layout = at_position(module, &position, needs);
    let scope = Rc::make_mut(&mut layout.start.scope);
    scope.specials.retain(|(name, _)| !name.starts_with("arg"));
    scope.description = format!("at {}:{}", probe.provider, probe.name);
    for (number, argument) in (1..).zip(module.binary().usdt_arguments(probe)) {
        scope.set_special(
            &format!("arg{number}"),
            Operand::new(
                argument.ty,
                lowerer_at(&position, |lowerer| lowerer.place(&argument.location)),
            ),
        );
    }
    scope.set_special("func", Operand::literal(probe.name.as_bytes()));
    layout.origin.function = format!("{}:{}", probe.provider, probe.name).into();
    layout.start.point.target = AttachTarget::Usdt { module: module.clone(), probe: probe.clone() };
    layout
}

pub(super) fn at_function(
    module: &Rc<Module>,
    function: &Function,
    needs: &Needs,
) -> Result<ProbeLayout> {
    if function.is_resolver {
        bail!(
            "{} is an IFUNC, and what its resolver chooses is not known until the program has called it",
            function.name
        );
    }
    let binary = module.binary();
    let (entry, body) = (binary.entry_position(function), binary.body_position(function));
    let mut position = &entry;
    let mut layout = at_position(module, position, needs);
    // The entry is the cheaper place, but unoptimized code has stored its floats only after the prologue.
    if needs.variables
        && body.address != entry.address
        && ((needs.snapshot && !needs.returns) || !(needs.is_served_by)(&layout.start.scope))
    {
        position = &body;
        layout = at_position(module, position, needs);
    }
    if let Sharing::Guarded(guard) = function.sharing() {
        layout.start.point.guard = Some(lowerer_at(position, |lowerer| lowerer.expr(guard)));
    }
    if function.is_inlined {
        return Ok(layout);
    } else if needs.returns && binary.is_go_without_registers() {
        bail!("calls cannot be paired with their returns before Go 1.17; `break` works");
    }
    let loops_back = position.address == function.entry && entry.is_loop_head() && !is_go(&entry);
    if !needs.returns && !loops_back {
        return Ok(layout);
    }
    let follows = if needs.returns && !needs.fast_returns { needs.tail_calls } else { 0 };
    if position.address != entry.address {
        forget_entry_words(Rc::make_mut(&mut layout.start.scope));
    }
    let scope = Rc::new(return_scope(module, position, needs, Ending::Return));
    let caller_scope = Rc::new(return_scope(module, position, needs, Ending::Returned));
    let mut exits = direct_exits(module, function, follows)?;
    if follows > 0 {
        needs.follower.follow(module, function, &mut exits);
    }
    for CallExit { at, guard, kind, is_in_caller } in exits {
        let (address, is_home) = (at.address, at.module.number == module.number);
        let here = Position { address, moment: Moment::Within, ..entry.clone() };
        let may_move = kind == CallPointKind::TailCallIn;
        let frame = stack_pointer().offset(if is_in_caller { -RETURN_ADDRESS_SIZE } else { 0 });
        let point = AttachPoint {
            target: AttachTarget::Code { module: at.module, address, may_move },
            guard,
            call: Some(call(&entry, frame)),
        };
        let scope = match kind {
            CallPointKind::TailCallOut => Err(Role::TailCallOut),
            CallPointKind::TailCallIn => Err(Role::TailCallIn),
            _ if !needs.returns || needs.fast_returns => continue,
            CallPointKind::Return if is_in_caller => Ok(caller_scope.clone()),
            CallPointKind::Return => Ok(scope.clone()),
            CallPointKind::TailCall(callee) => {
                Ok(return_scope(module, position, needs, Ending::TailCall(callee)).into())
            }
        };
        match scope {
            Ok(scope) => {
                let is_own = is_home
                    && !is_in_caller
                    && binary
                        .function_at(address)
                        .is_some_and(|owner| owner.entry == function.entry);
                let frames = is_own.then(|| {
                    Frames::of(&Position {
                        source: binary
                            .position_at(address)
                            .with_outer_frames()
                            .pop()
                            .and_then(|outer| outer.source),
                        ..here
                    })
                    .into()
                });
                layout.exits.push(CaptureSite {
                    point,
                    scope,
                    stack: stack_source(&entry),
                    frames,
                });
            }
            Err(role) => layout.tail_calls.push((point, role)),
        }
    }
    if needs.returns && needs.fast_returns {
        if is_go(&entry) || binary.is_go() {
            bail!(
                "`fast-returns` would crash a Go program, whose stacks move; `set fast-returns off`"
            );
        }
        let point = AttachPoint {
            target: AttachTarget::Uretprobe { module: module.clone(), entry: function.entry },
            guard: None,
            call: Some(call(&entry, stack_pointer().offset(-RETURN_ADDRESS_SIZE))),
        };
        layout.exits.push(CaptureSite {
            point,
            scope: caller_scope,
            stack: stack_source(&entry),
            frames: None,
        });
    } else if needs.returns && !is_go(&entry) {
        layout.return_address = layout.start.point.call.as_ref().map(|call| call.frame.clone());
    }
    Ok(layout)
}

/// A call that is first seen after its prologue keeps the registers of that moment, not the entry's.
fn forget_entry_words(scope: &mut Scope) {
    let locals = scope.locals.iter_mut().map(|local| &mut local.operand);
    for operand in locals.chain(scope.specials.iter_mut().map(|(_, operand)| operand)) {
        if operand.place.any(&|part| matches!(part, Expr::EntryWord(_))) {
            operand.place = Place::unavailable("overwritten by the prologue");
        }
    }
}

/// The moment at which a call is reported.
enum Ending {
    /// At its `ret`.
    Return,
    /// Back in its caller.
    Returned,
    /// At a jump to code that is not watched, which is named if it is known.
    TailCall(Option<String>),
}

/// `entry` is where the call is first seen.
fn return_scope(module: &Rc<Module>, entry: &Position, needs: &Needs, ending: Ending) -> Scope {
    let mut scope = bare_scope(module, entry, needs.globals);
    add_goroutine(&mut scope, entry, needs.globals);
    let unknown = match &ending {
        Ending::TailCall(Some(name)) => {
            Some(Place::unavailable(format!("left by a tail call to {name}")))
        }
        Ending::TailCall(None) => Some(Place::unavailable("left by a tail call")),
        Ending::Return | Ending::Returned => None,
    };
    scope.set_special(
        "latency",
        Operand::new(
            Type::integer(8, true),
            unknown.clone().unwrap_or(Place::Value(Builtin::Latency.into())),
        ),
    );
    if let Some((ty, location)) =
        entry.function.as_ref().and_then(|function| entry.binary.result_of(function))
    {
        let registers = Registers::probed();
        let entry_value = |expr: &LocationExpr| match expr {
            LocationExpr::EntryRegister(register) => {
                let source = entry.entry_recovery().and_then(|known| known.source_of(*register));
                let source =
                    if entry.moment == Moment::Entry { Some((*register, 0)) } else { source };
                source
                    .and_then(|(holder, added)| {
                        Some(Expr::EntryWord(register_word(holder.0)?).offset(added))
                    })
                    .unwrap_or(Expr::fail("optimized out"))
            }
            _ => Expr::fail("optimized out"),
        };
        let to_cfa = if matches!(ending, Ending::Returned) { 0 } else { RETURN_ADDRESS_SIZE };
        let cfa = Some(LocationExpr::Register(Register::STACK_POINTER).offset(to_cfa));
        let lowerer = LocationLowerer {
            binary: entry.binary,
            bias: Builtin::Bias.into(),
            registers: &registers,
            cfa,
            entry_value: &entry_value,
        };
        scope.set_special(
            "retval",
            Operand::new(ty, unknown.unwrap_or_else(|| lowerer.place(&location))),
        );
    }
    scope
}
