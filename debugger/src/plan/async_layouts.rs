//! Laying out a call of an async function, which lasts from its first poll to its completion.

use std::rc::Rc;

use anyhow::{Result, bail};
use nsdb_dwarf::types::Type;
use nsdb_dwarf::{AsyncCall, AsyncPoint, Function, Position, Role as Kept};
use nsdb_ebpf::plan::{Builtin, Call, Expr, Role, Stmt};

use super::StackSource;
use super::layout::{AttachPoint, AttachTarget, CaptureSite, ProbeLayout};
use super::user_layouts::{Needs, as_number, at_position, bare_scope, lowerer_at};
use crate::model::CANCELLED;
use crate::operand::{Operand, Place};
use crate::target::{Frames, Module};

/// How much is copied on each side of a future's start.
const FUTURE_REACH: u32 = 1024;
const PAGE_SIZE: u64 = 4096;

/// A future lies inside those that await it, so the variables of its callers are around it and not
/// on the stack. Only its own page is touched.
pub(super) fn capture_futures(site: &CaptureSite) -> Option<Stmt> {
    let mut positions = site.frames.as_ref()?.positions.iter().rev();
    let future = positions.find_map(|(position, _)| {
        let address = position.future_address()?;
        Some(lowerer_at(position, |lowerer| lowerer.expr(&address)))
    })?;
    let in_page = future.clone().mask(PAGE_SIZE - 1);
    let before = in_page.clone().at_most(u64::from(FUTURE_REACH));
    let after = Expr::Const(PAGE_SIZE).minus(in_page).at_most(u64::from(FUTURE_REACH));
    let (address, length) = (future.minus(before.clone()), before.plus(after));
    Some(Stmt::Try(vec![Stmt::Capture { address, length, limit: 2 * FUTURE_REACH }]))
}

/// The future takes the place of the stack, so its calls are in no order of depth.
fn attach_point(module: &Rc<Module>, position: &Position, point: &AsyncPoint) -> AttachPoint {
    lowerer_at(position, |lowerer| AttachPoint {
        target: AttachTarget::Code {
            module: module.clone(),
            address: point.address,
            may_move: true,
        },
        guard: point.guard.as_ref().map(|guard| lowerer.expr(guard)),
        call: Some(Call { stack: lowerer.expr(&point.identity), frame: 0.into() }),
    })
}

/// The position at an address as `function` sees it, if that is in it.
fn position_in(function: &Function, start: &Position, point: &AsyncPoint) -> Position {
    let innermost = start.binary.position_at(point.address);
    let is_own =
        |own: &Position| own.function.as_ref().is_some_and(|own| own.name == function.name);
    innermost.with_outer_frames().into_iter().rfind(is_own).unwrap_or(innermost)
}

/// With `is_counted`, a cancelled call is one that never returned, and has no part in the result.
pub(super) fn at_async_function(
    module: &Rc<Module>,
    function: &Function,
    call: AsyncCall,
    needs: &Needs,
    is_counted: bool,
) -> Result<ProbeLayout> {
    let start = module.binary().entry_position(function);
    let mut layout = at_position(module, &start, needs);
    layout.entry = None;
    layout.start.point = attach_point(module, &start, &call.start);
    let scope = Rc::make_mut(&mut layout.start.scope);
    scope.specials.retain(|(name, _)| !name.starts_with("arg"));
    let arguments = scope.locals.iter().filter(|local| local.role == Kept::Parameter);
    let numbered = (1..).zip(arguments.map(|local| as_number(local.operand.clone())));
    scope.specials.extend(numbered.map(|(number, operand)| (format!("arg{number}"), operand)));
    if !needs.returns {
        // Without a call, no entry registers are looked up for it.
        layout.start.point.call = None;
        return Ok(layout);
    }
    let Some(ends) = &call.ends else {
        bail!("the optimizer has left no way to see where {} completes", function.name);
    };
    let ending = |point: &AsyncPoint, result: &dyn Fn(&Position) -> Option<Operand>| {
        let here = position_in(function, &start, point);
        let mut scope = bare_scope(module, &start, needs.globals);
        scope.set_special("latency", Operand::value(Type::integer(8, true), Builtin::Latency));
        result(&here).into_iter().for_each(|result| scope.set_special("retval", result));
        let is_own = here.function.as_ref().is_some_and(|own| own.name == function.name);
        CaptureSite {
            point: attach_point(module, &here, point),
            scope: scope.into(),
            stack: StackSource::User { top: None },
            frames: is_own.then(|| Frames::of(&here).into()),
        }
    };
    for (point, poll) in ends {
        layout.exits.push(ending(point, &|here| {
            let member = call.result.as_ref()?;
            let place = lowerer_at(here, |lowerer| lowerer.place(poll));
            Some(Operand::new(member.ty.clone(), place.at(member.bit_offset / 8)))
        }));
    }
    let result_type = call.result.as_ref().map_or(Type::integer(8, true), |own| own.ty.clone());
    let cancelled = Operand::new(result_type, Place::unavailable(CANCELLED));
    for point in module.binary().async_drops(function) {
        if module.binary().placements(point.address, false).is_err() {
            continue;
        }
        let site = ending(&point, &|_| Some(cancelled.clone()));
        match is_counted {
            true => layout.tail_calls.push((site.point, Role::TailCallIn)),
            false => layout.exits.push(site),
        }
    }
    Ok(layout)
}
