//! `info goroutines`.

use anyhow::{Context, Result};
use nsdb_ebpf::Interpreter;
use nsdb_ebpf::plan::{Expr, Vars};
use serde_json::json;

use super::Session;
use crate::engine::unwind_suspended;
use crate::go_runtime::{self as runtime, Goroutine, Status};
use crate::output::{Report, Style, frame_text, printable, table};
use crate::value::containers::{self, View};
use crate::value::{Decoder, Operand, Value, shape_of};

const MAX_GOROUTINES: u64 = 1 << 20;

impl Session {
    /// They are read while they run, so the list is not of one instant.
    pub(super) fn list_goroutines(&mut self) -> Result<()> {
        let (live, globals) =
            (self.live().context("no process is running")?, self.global_scope().globals);
        let all = globals
            .value(runtime::ALL_GOROUTINES)
            .ok()
            .flatten()
            .and_then(|all| containers::view(&all, &|_| Vec::new(), &mut Vars::default()));
        let Some(View::Slice { element, address, count }) = all else {
            anyhow::bail!("this is not a Go program with debug information")
        };
        let reasons = globals.value(runtime::WAIT_REASONS).ok().flatten();
        let reason = |number: u64| {
            let (reasons, (text, _)) = (reasons.as_ref()?, reasons.as_ref()?.array()?);
            let operand = Operand::new(text.clone(), reasons.place.at(number * text.size?));
            match Decoder::new(&live, &|_| None).decode(&shape_of(
                &operand,
                self.settings.limits(),
                &|_| Vec::new(),
                &Vars::default(),
            )) {
                Value::Text { bytes, .. } => Some(printable(&bytes).into_owned()),
                _ => None,
            }
        };
        let read = |expr: &Expr| Interpreter::new(&live).evaluate(expr).ok();
        let describe = |index: u64| {
            let pointer = read(&address.clone().plus(index * 8).load(8))?;
            let goroutine = Goroutine::of(&Operand::in_memory(element.pointee()?, pointer.into()))?;
            let (state, is_suspended) = match runtime::status(read(&goroutine.status)?) {
                Status::Gone => return None,
                Status::Active(state) => (state.to_string(), false),
                Status::Runnable => ("runnable".into(), true),
                Status::Waiting => (
                    reason(read(&goroutine.wait_reason)?)
                        .map_or("waiting".into(), |why| format!("waiting: {why}")),
                    true,
                ),
            };
            let saved = [
                read(&goroutine.saved[0])?,
                read(&goroutine.saved[1])?,
                read(&goroutine.saved[2])?,
            ];
            let stack =
                if is_suspended { unwind_suspended(saved, &live, &live.space) } else { Vec::new() };
            let place = stack
                .iter()
                .find(|frame| !frame.function.starts_with("runtime."))
                .or(stack.first())
                .map(|frame| frame_text(frame, &Style::CANONICAL));
            Some((
                read(&goroutine.id)?,
                state,
                live.space.symbol_name(read(&goroutine.start)?).unwrap_or_default(),
                place,
            ))
        };
        let mut goroutines: Vec<_> =
            (0..read(&count).context("the list of goroutines is unreadable")?.min(MAX_GOROUTINES))
                .filter_map(describe)
                .collect();
        goroutines.sort();
        let mut rows = vec![["Id", "State", "Started in", "Now in"].map(String::from).to_vec()];
        rows.extend(goroutines.iter().map(|(id, state, start, place)| {
            vec![
                id.to_string(),
                state.clone(),
                printable(start).into(),
                place.clone().unwrap_or_default(),
            ]
        }));
        let data = goroutines.iter().map(|(id, state, start, place)| json!({"id": id, "state": state, "start": start, "place": place})).collect();
        self.output.emit(Report::Listing { text: &table(">", &rows), key: "goroutines", data });
        Ok(())
    }
}
