//! Listing a Go program's goroutines, and opening one.

use nsdb_dwarf::types::Type;
use nsdb_ebpf::plan::{Expr, Vars};
use nsdb_ebpf::{Interpreter, Machine};

use super::Debugger;
use crate::engine::{Inspection, LiveMachine, Suspended, unwind_suspended};
use crate::language::go::runtime::{self, Goroutine, Status};
use crate::language::{self, View};
use crate::model::{Error, GoroutineInfo, Result, Value};
use crate::operand::Operand;
use crate::plan::ProgramGlobals;
use crate::text::printable;
use crate::value::{Decoder, Limits, plan_read};

const MAX_GOROUTINES: u64 = 1 << 20;
const MAX_STACK_BYTES: u64 = 4 << 20;
/// How often a stack is copied in the hope of two copies that agree.
const ATTEMPTS: usize = 16;

struct Runtime {
    live: LiveMachine,
    wait_reasons: Option<Operand>,
    limits: Limits,
}

impl Runtime {
    fn read(&self, expr: &Expr) -> Option<u64> {
        Interpreter::new(&self.live).evaluate(expr).ok()
    }

    fn read_all(&self, exprs: &[Expr; 3]) -> Option<[u64; 3]> {
        let [first, second, third] = exprs.each_ref().map(|expr| self.read(expr));
        Some([first?, second?, third?])
    }

    fn wait_reason(&self, number: u64) -> Option<String> {
        let reasons = self.wait_reasons.as_ref()?;
        let (text, count) = reasons.array()?;
        count?.constant().filter(|count| number < *count)?;
        let operand = Operand::new(text.clone(), reasons.place.at(number * text.size?));
        let read_plan =
            plan_read(&operand, self.limits, &(std::rc::Rc::new(()) as _), &Vars::default())
                .read_plan;
        match Decoder::new(&self.live, &|_| None).decode(&read_plan) {
            Value::Text { bytes, .. } => Some(printable(&bytes).into_owned()),
            _ => None,
        }
    }

    fn describe(&self, goroutine: &Goroutine) -> Option<GoroutineInfo> {
        let (state, saved) = match runtime::status(self.read(&goroutine.status)?) {
            Status::Gone => return None,
            Status::Active(state) => (state.to_string(), None),
            Status::InSystemCall => {
                ("in a system call".into(), Some(&goroutine.saved_by_system_call))
            }
            Status::Runnable => ("runnable".into(), Some(&goroutine.saved)),
            Status::Waiting => {
                let reason = self.wait_reason(self.read(&goroutine.wait_reason)?);
                (
                    reason.map_or("waiting".into(), |why| format!("waiting: {why}")),
                    Some(&goroutine.saved),
                )
            }
        };
        let stack = match saved {
            Some(saved) => unwind_suspended(self.read_all(saved)?, &self.live, &self.live.space),
            None => Vec::new(),
        };
        let frame = stack.iter().find(|frame| !frame.function.starts_with("runtime."));
        Some(GoroutineInfo {
            id: self.read(&goroutine.id)?,
            state,
            start: self.live.space.symbol_name(self.read(&goroutine.start)?).unwrap_or_default(),
            frame: frame.or(stack.first()).cloned(),
        })
    }

    /// Nothing if the goroutine is running or gone.
    fn copy(&self, address: u64, goroutine: &Goroutine) -> Option<Suspended> {
        let saved = || match runtime::status(self.read(&goroutine.status)?) {
            Status::Gone | Status::Active(_) => None,
            Status::InSystemCall => self.read_all(&goroutine.saved_by_system_call),
            Status::Runnable | Status::Waiting => self.read_all(&goroutine.saved),
        };
        let before @ [instruction, stack_pointer, _] = saved()?;
        let stack_top = self.read(&runtime::stack_top(address.into()))?;
        let is_inside = self.read(&runtime::stack_bottom(address.into()))? <= stack_pointer;
        let size = stack_top.checked_sub(stack_pointer).filter(|_| is_inside)?;
        let mut stack = vec![0; size.min(MAX_STACK_BYTES) as usize];
        self.live.read(stack_pointer, &mut stack).ok()?;
        let id = self.read(&goroutine.id).filter(|_| saved() == Some(before))?;
        Some(Suspended { id, address, instruction, stack_pointer, stack_top, stack })
    }
}

impl Debugger {
    /// The runtime, and the address and type of its record of each goroutine.
    fn go_runtime(&self) -> Result<(Runtime, Vec<(u64, Type)>)> {
        let live = self.live().ok_or_else(|| Error::other("no process is running"))?;
        let modules = self.target.modules();
        match modules.iter().map(|module| module.binary()).find(|binary| binary.is_go()) {
            None => return Err(Error::other("this is not a Go program")),
            Some(binary) if binary.is_known_go() => {}
            Some(_) => return Err(Error::other("nsdb does not know this release of Go's runtime")),
        }
        let globals = self.global_scope().globals;
        let global = |name| globals.value(name).ok().flatten();
        let all = global(runtime::ALL_GOROUTINES).and_then(|all| {
            language::view(&all, &(std::rc::Rc::new(()) as _), &mut Vars::default())
        });
        let Some(View::Slice { element, address, count }) = all else {
            return Err(Error::other("the runtime's list of goroutines cannot be found"));
        };
        let go = Runtime {
            live,
            wait_reasons: global(runtime::WAIT_REASONS),
            limits: Limits::of(&self.settings),
        };
        let count =
            go.read(&count).ok_or_else(|| Error::other("the list of goroutines is unreadable"))?;
        let at =
            |index: u64| go.read(&address.clone().plus(index * 8).load(8)).zip(element.pointee());
        let all = (0..count.min(MAX_GOROUTINES)).filter_map(at).collect();
        Ok((go, all))
    }

    /// The goroutines, by id. They are read while they run, so the list is not of one instant.
    pub fn goroutines(&self) -> Result<Vec<GoroutineInfo>> {
        let (go, all) = self.go_runtime()?;
        let describe = |(address, ty): (u64, Type)| {
            go.describe(&Goroutine::of(&Operand::in_memory(ty, address.into()))?)
        };
        let mut goroutines: Vec<_> = all.into_iter().filter_map(describe).collect();
        goroutines.sort_by_key(|goroutine| goroutine.id);
        Ok(goroutines)
    }

    /// A goroutine that is not running, with a copy of its stack that is of one instant.
    pub fn inspect_goroutine(&self, id: u64) -> Result<Inspection> {
        let (go, all) = self.go_runtime()?;
        let find = |(address, ty): (u64, Type)| {
            let goroutine = Goroutine::of(&Operand::in_memory(ty, address.into()))?;
            let is_it = go.read(&goroutine.id)? == id
                && !matches!(runtime::status(go.read(&goroutine.status)?), Status::Gone);
            is_it.then_some((address, goroutine))
        };
        let Some((address, goroutine)) = all.into_iter().find_map(find) else {
            let why = format!("there is no goroutine {id}; `info goroutines` lists them");
            return Err(Error::other(why));
        };
        let settled = (0..ATTEMPTS).find_map(|_| {
            let first = go.copy(address, &goroutine).filter(|copy| copy.id == id)?;
            go.copy(address, &goroutine).filter(|second| *second == first)
        });
        let globals = ProgramGlobals::new(self.target.modules());
        settled.and_then(|copy| Inspection::of_goroutine(copy, go.live, &globals)).ok_or_else(
            || {
                Error::other(format!(
                    "goroutine {id} is running, so its stack cannot be copied; \
                 `tbreak LOC if $goroutine == {id}` captures it"
                ))
            },
        )
    }
}
