//! Listing a Go program's goroutines.

use nsdb_ebpf::Interpreter;
use nsdb_ebpf::plan::{Expr, Vars};

use super::Debugger;
use crate::engine::{LiveMachine, unwind_suspended};
use crate::language::go::runtime::{self, Goroutine, Status};
use crate::language::{self, View};
use crate::model::{Error, GoroutineInfo, Result, Value};
use crate::operand::Operand;
use crate::text::printable;
use crate::value::{Decoder, Limits, plan_read};

const MAX_GOROUTINES: u64 = 1 << 20;

struct Runtime {
    live: LiveMachine,
    wait_reasons: Option<Operand>,
    limits: Limits,
}

impl Runtime {
    fn read(&self, expr: &Expr) -> Option<u64> {
        Interpreter::new(&self.live).evaluate(expr).ok()
    }

    fn wait_reason(&self, number: u64) -> Option<String> {
        let reasons = self.wait_reasons.as_ref()?;
        let (text, _) = reasons.array()?;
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
        let (state, is_suspended) = match runtime::status(self.read(&goroutine.status)?) {
            Status::Gone => return None,
            Status::Active(state) => (state.to_string(), false),
            Status::Runnable => ("runnable".into(), true),
            Status::Waiting => {
                let reason = self.wait_reason(self.read(&goroutine.wait_reason)?);
                (reason.map_or("waiting".into(), |why| format!("waiting: {why}")), true)
            }
        };
        let [instruction, stack, frame] = goroutine.saved.each_ref().map(|saved| self.read(saved));
        let saved = [instruction?, stack?, frame?];
        let stack = if is_suspended {
            unwind_suspended(saved, &self.live, &self.live.space)
        } else {
            Vec::new()
        };
        let frame = stack.iter().find(|frame| !frame.function.starts_with("runtime."));
        Some(GoroutineInfo {
            id: self.read(&goroutine.id)?,
            state,
            start: self.live.space.symbol_name(self.read(&goroutine.start)?).unwrap_or_default(),
            frame: frame.or(stack.first()).cloned(),
        })
    }
}

impl Debugger {
    /// The goroutines, by id. They are read while they run, so the list is not of one instant.
    pub fn goroutines(&self) -> Result<Vec<GoroutineInfo>> {
        let live = self.live().ok_or_else(|| Error::other("no process is running"))?;
        let globals = self.global_scope().globals;
        let global = |name| globals.value(name).ok().flatten();
        let all = global(runtime::ALL_GOROUTINES).and_then(|all| {
            language::view(&all, &(std::rc::Rc::new(()) as _), &mut Vars::default())
        });
        let Some(View::Slice { element, address, count }) = all else {
            return Err(Error::other("this is not a Go program with debug information"));
        };
        let go = Runtime {
            live,
            wait_reasons: global(runtime::WAIT_REASONS),
            limits: Limits::of(&self.settings),
        };
        let count =
            go.read(&count).ok_or_else(|| Error::other("the list of goroutines is unreadable"))?;
        let describe = |index: u64| {
            let pointer = go.read(&address.clone().plus(index * 8).load(8))?;
            go.describe(&Goroutine::of(&Operand::in_memory(element.pointee()?, pointer.into()))?)
        };
        let mut goroutines: Vec<_> = (0..count.min(MAX_GOROUTINES)).filter_map(describe).collect();
        goroutines.sort_by_key(|goroutine| goroutine.id);
        Ok(goroutines)
    }
}
