//! Finding what a watchpoint is to observe.

use std::rc::Rc;

use nsdb_commands::{Diagnostic, Phrase, Subject};
use nsdb_ebpf::plan::{Expr, Node};
use nsdb_ebpf::{Interpreter, Machine};

use super::evaluate::Reader;
use super::{Debugger, Event};
use crate::engine::{Frame, Stage};
use crate::model::{Error, ProbeChange, Result};
use crate::operand::{Operand, Place};
use crate::plan::{Lowerer, Scope, Watched};
use crate::target::{kernel, mapping_at, mappings};

fn fixed(expr: &Expr, machine: &dyn Machine) -> Expr {
    Interpreter::new(machine)
        .evaluate(expr)
        .map_or_else(|fault| Expr::fail(fault.to_string()), Expr::Const)
}

/// The expression with the address of each load worked out, so that it needs no frame any more.
fn with_fixed_addresses(expr: &Expr, machine: &dyn Machine) -> Expr {
    match expr {
        Expr::Load { address, size } => fixed(address, machine).load(*size),
        Expr::Binary(op, left, right) => {
            with_fixed_addresses(left, machine).binary(*op, with_fixed_addresses(right, machine))
        }
        Expr::Extend { value, bits, signed } => {
            with_fixed_addresses(value, machine).extend(*bits, *signed)
        }
        other => fixed(other, machine),
    }
}

/// A condition runs long after the hit's frame is gone, so the frame's scalars become constants.
fn frozen(scope: &Scope, machine: &dyn Machine) -> Scope {
    let mut scope = Scope { specials: Vec::new(), ..scope.clone() };
    for local in &mut scope.locals {
        let is_scalar = local.operand.ty.composite().is_none()
            && local.operand.array().is_none()
            && local.operand.ty.size <= Some(8);
        local.operand.place = match local.role {
            nsdb_dwarf::Role::Static => {
                local.operand.place.mapped(&mut |address| fixed(&address, machine))
            }
            _ if is_scalar => Place::Value(fixed(&local.operand.word(), machine)),
            _ => Place::unavailable("its frame is gone"),
        };
    }
    scope
}

impl Debugger {
    /// `None` while there is no process to find the address in.
    pub(super) fn locate_watched(
        &self,
        phrase: &Phrase,
        frame: Option<Frame>,
    ) -> Result<Option<Rc<Watched>>> {
        let refuse = |message: String| Diagnostic::new(phrase.expr.span, message);
        if self.target.process().is_none() && self.target.program.is_some() {
            Lowerer::new(&self.global_scope()).lower(&phrase.expr)?;
            return Ok(None);
        }
        let (object, reader) =
            self.with_operand(phrase, frame, |_, operand, machine, _| {
                match (&operand.place, operand.ty.size) {
                    (_, None | Some(0 | 9..)) => Err(refuse(format!(
                        "a debug register watches up to 8 bytes, and this is {}; watch one member",
                        operand.ty
                    ))),
                    (Place::Memory(address), _) => {
                        Ok(Operand { place: Place::Memory(fixed(address, machine)), ..operand })
                    }
                    (Place::Value(value), _) if operand.bit_size.is_some() => Ok(Operand {
                        place: Place::Value(with_fixed_addresses(value, machine)),
                        ..operand
                    }),
                    _ => Err(refuse("this is not in memory, so it cannot be watched".into())),
                }
            })?;
        if let Some(why) = object.place.failure() {
            return Err(refuse(format!("its address is unavailable: {why}")).into());
        }
        let mut scope = self.global_scope();
        if let Reader::Hit(frame) = reader {
            let (own, machine) = frame.variable_source();
            scope.locals = frozen(own, machine).locals;
        }
        let mut watched = Watched { address: 0, size: 0, object, scope };
        let (mut first, mut last) = (u64::MAX, 0);
        watched.bits().visit(&mut |node| {
            if let Node::Expr(Expr::Load { address, size }) = node
                && let Some(start) = address.constant()
            {
                (first, last) =
                    (first.min(start), last.max(start.saturating_add(u64::from(*size) - 1)));
            }
        });
        let Some(size) = [1u64, 2, 4, 8].into_iter().find(|size| first / size == last / size)
        else {
            return Err(refuse(
                "this is not aligned, so one debug register cannot cover it".into(),
            )
            .into());
        };
        (watched.address, watched.size) = (first / size * size, size as u8);
        match self.live().map(|live| Interpreter::new(&live).evaluate(&watched.bits())) {
            Some(Ok(_)) => Ok(Some(watched.into())),
            Some(Err(fault)) => Err(refuse(format!("this cannot be watched: {fault}")).into()),
            None => Err(Error::other("`watch` needs a running process")),
        }
    }

    /// A debug register belongs to a thread, and sees only what that thread writes.
    pub(super) fn unseen_writers(&self, watched: &Watched) -> Option<String> {
        let all = mappings(self.target.process()?.live_thread()?).ok()?;
        if mapping_at(&all, watched.address)?.is_shared {
            Some("This is in shared memory, and writes by other processes or through another mapping are not seen.".into())
        } else {
            kernel::task_layout().is_none().then(|| {
                "This kernel has no BTF, so its own writes, in system calls, are not seen.".into()
            })
        }
    }

    pub(super) fn has_enabled_watch(&self) -> bool {
        let mut enabled = self.engine.probes.values().filter(|probe| probe.stage == Stage::Enabled);
        enabled.any(|probe| matches!(probe.spec.subject, Subject::Data(_)))
    }

    /// Sets the watchpoints in a new process. Those that were reached through a hit cannot follow.
    pub(super) fn relocate_watches(&mut self, is_from_start: bool) {
        for id in self.engine.enabled() {
            let Some(probe) = self.engine.probes.get(&id).filter(|probe| probe.watched.is_none())
            else {
                continue;
            };
            let Subject::Data(phrase) = &probe.spec.subject else { continue };
            let armed = self.locate_watched(phrase, None).and_then(|watched| {
                let probe = self.engine.probes.get_mut(&id).ok_or(Error::NoSuchProbe(id))?;
                probe.watched = watched;
                Ok(probe.arm(&mut self.engine.bpf, &self.target, true)?)
            });
            match armed {
                Ok(_) => {
                    self.announce(id, ProbeChange::Watching { is_from_start });
                    let watched =
                        self.engine.probes.get(&id).and_then(|probe| probe.watched.clone());
                    self.events.extend(
                        watched.and_then(|own| self.unseen_writers(&own)).map(Event::Warning),
                    );
                }
                Err(error) => self.give_up(id, error),
            }
        }
    }
}
