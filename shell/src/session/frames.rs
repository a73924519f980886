//! Moving through hits and their frames.

use std::rc::Rc;

use anyhow::{Context, Result, bail};
use nsdb_commands::{Action, Diagnostic, Numbered, ProbeSpec, Word};
use nsdb_dwarf::arch::Register;
use nsdb_ebpf::Interpreter;

use super::Session;
use crate::engine::{Hit, Inspection, Probe, Stage};
use crate::output::{FrameReport, HitReport, Report, clock_time, printable, table};
use crate::plan::Options;
use crate::target::Line;
use crate::value::Limits;

const LISTED_HITS: u64 = 20;

impl Session {
    fn open_hit(&mut self, seq: u64) -> Option<Rc<Inspection>> {
        if let Some(opened) = self.history.opened.as_ref().filter(|opened| opened.report.seq == seq)
        {
            return Some(opened.clone());
        }
        let inspection = match &self.opened {
            Some(recording) => recording.inspect(seq),
            None => Inspection::of(self.history.get(seq)?.clone(), &self.target),
        };
        Some(self.history.open(inspection?))
    }

    /// The selected hit, if there is one yet.
    pub(super) fn selected(&mut self) -> Option<Rc<Inspection>> {
        match &self.history.opened {
            Some(opened) if self.history.is_pinned => Some(opened.clone()),
            _ => self.open_hit(
                self.opened
                    .as_ref()
                    .map_or(Some(self.history.last_seq()), |recording| recording.seqs().last())?,
            ),
        }
    }

    pub(super) fn can_expect_hit(&self) -> bool {
        self.has_live_target()
            && self
                .engine
                .probes
                .values()
                .any(|probe| probe.stage == Stage::Enabled && !probe.spec.action.is_aggregate())
    }

    /// The selected hit, waiting for the first if none has come.
    pub(super) fn require_hit(&mut self) -> Result<Rc<Inspection>> {
        if self.history.last_seq() == 0 && self.can_expect_hit() {
            self.announce_wait("There has been no hit yet; waiting for the first.");
            self.await_hit(|session| session.history.last_seq() > 0)?;
        }
        self.selected().context("there is no hit to look at; `break` captures them")
    }

    pub(super) fn announce_wait(&mut self, message: &str) {
        if self.mode == super::Mode::Interactive {
            self.output.sink.write_to_screen(&format!("{message} Ctrl-C gives up.\n"));
        }
    }

    /// The next hit at the place of `hit` that meets the same condition, captured as `action` says.
    pub(super) fn fetch(&mut self, hit: &Hit, action: Action, options: Options) -> Result<Hit> {
        let (origin, site) = hit.site().context("the hit's site is unknown")?;
        if !self.has_live_target() || hit.spec.action == Action::Watch {
            bail!("hit #{} did not capture this, and no later hit can", hit.seq);
        }
        let mut spec = ProbeSpec { action, ..ProbeSpec::clone(&hit.spec) };
        if let (true, Action::Break { print, .. }) = (site.is_return, &mut spec.action) {
            print.push(nsdb_commands::parse_expression("$latency", &|_| false)?);
        }
        let mut probe = Probe::new(0, spec, options, &self.settings);
        probe.only_in = Some(origin.function.clone());
        self.fetched = None;
        self.engine.watch_processes(&self.target, self.settings.follow_fork)?;
        // Its own text is not the line that was typed, so no caret can point into it.
        probe
            .arm(&mut self.engine.link, &self.target, false)
            .map_err(|error| anyhow::anyhow!("{error:#}"))?;
        self.announce_wait(&format!(
            "Hit #{} did not capture this; waiting for the next hit there.",
            hit.seq
        ));
        let waited = self.await_hit(|session| session.fetched.is_some());
        probe.withdraw(&mut self.engine.link);
        self.engine.unwatch_if_idle();
        waited.with_context(|| format!("hit #{} did not capture this", hit.seq))?;
        self.fetched.take().context("no hit came")
    }

    /// The selected hit or, if that has no stack, a snapshot of the next hit at its place.
    fn require_snapshot(&mut self) -> Result<Rc<Inspection>> {
        let selected = self.require_hit()?;
        let Some(hit) =
            selected.hit.clone().filter(|_| !selected.has_stack && self.has_live_target())
        else {
            return Ok(selected);
        };
        let mut next = self.fetch(
            &hit,
            Action::Break { once: true, print: Vec::new() },
            Options { with_stack: true, ..Options::default() },
        )?;
        (next.seq, next.probe) = (self.history.next_seq(), hit.probe);
        self.output.notice(format!(
            "Hit #{} captured no stack, so this is from the next hit there, #{}.",
            hit.seq, next.seq
        ));
        let next = Rc::new(next);
        self.history.push(next.clone(), self.settings.history_size as usize);
        self.history.is_pinned = true;
        self.open_hit(next.seq).context("the hit cannot be read")
    }

    pub(super) fn current_line(&mut self) -> Option<Line> {
        let of_frame = self
            .selected()
            .and_then(|hit| hit.frames.get(self.history.frame)?.label.source.clone());
        self.listing.clone().or(of_frame).or_else(|| self.main_line())
    }

    fn frame_report(&self, hit: &Inspection, number: usize, full: bool) -> FrameReport {
        let (frame, limits) = (&hit.frames[number], self.settings.limits());
        let mut arguments = hit.variables(frame, true, Limits { depth: 0, ..limits });
        // A caller's string is seldom in the hit, and saying so for each would bury the frames.
        arguments.iter_mut().for_each(|argument| argument.value.drop_uncaptured_target());
        FrameReport {
            number,
            label: frame.label.clone(),
            arguments,
            locals: full.then(|| hit.variables(frame, false, limits)),
        }
    }

    /// The frames of a hit whose front end asked for them with each hit.
    pub(super) fn stack_for_presenter(
        &self,
        hit: &Rc<Hit>,
    ) -> Option<(Vec<FrameReport>, Option<String>)> {
        let wanted = hit.site().is_some_and(|(_, site)| site.has_stack)
            && self.engine.probes.get(&hit.probe).is_some_and(|probe| probe.options.with_stack);
        let inspection = wanted.then(|| Inspection::of(hit.clone(), &self.target))??;
        let bare = |(number, frame): (usize, crate::engine::Frame)| FrameReport {
            number,
            label: frame.label,
            arguments: Vec::new(),
            locals: None,
        };
        Some((inspection.frames.into_iter().enumerate().map(bare).collect(), inspection.cut))
    }

    pub(super) fn backtrace(&mut self, full: bool, limit: Option<u64>) -> Result<()> {
        let hit = self.require_snapshot()?;
        let shown = hit.frames.len().min(limit.map_or(usize::MAX, |limit| limit.max(1) as usize));
        let frames: Vec<FrameReport> =
            (0..shown).map(|number| self.frame_report(&hit, number, full)).collect();
        let cut =
            if hit.has_stack { hit.cut.as_deref() } else { Some("this hit captured no stack") };
        self.output.emit(Report::Backtrace {
            frames: &frames,
            cut: cut.filter(|_| shown == hit.frames.len()),
        });
        Ok(())
    }

    fn show_frame(&mut self, hit: &Inspection, number: usize) {
        (self.history.frame, self.history.is_pinned, self.listing) = (number, true, None);
        let mut text = String::new();
        crate::output::render_text(
            &Report::Backtrace { frames: &[self.frame_report(hit, number, false)], cut: None },
            &crate::output::Style::CANONICAL,
            &mut text,
        );
        text.extend(
            hit.frames[number]
                .label
                .source
                .as_ref()
                .and_then(|line| self.source_lines(line, line.number, line.number).ok()),
        );
        self.output.text(text);
    }

    pub(super) fn select_frame(&mut self, number: Option<Numbered>) -> Result<()> {
        let hit = if number.is_some_and(|number| number.first > 0) {
            self.require_snapshot()?
        } else {
            self.require_hit()?
        };
        match number {
            Some(number) if number.first >= hit.frames.len() as u64 => Err(Diagnostic::new(
                number.span,
                format!("hit #{} has frames 0 to {}", hit.report.seq, hit.frames.len() - 1),
            )
            .into()),
            _ => {
                self.show_frame(
                    &hit,
                    number.map_or(self.history.frame, |number| number.first as usize),
                );
                Ok(())
            }
        }
    }

    pub(super) fn move_frame(&mut self, outward: i128) -> Result<()> {
        let hit = self.require_snapshot()?;
        match (self.history.frame as i128 + outward).clamp(0, hit.frames.len() as i128 - 1) as usize
        {
            same if same == self.history.frame && outward > 0 => bail!(
                "this is the outermost frame{}",
                hit.cut.as_ref().map(|why| format!(": {why}")).unwrap_or_default()
            ),
            same if same == self.history.frame && outward < 0 => {
                bail!("this is the innermost frame")
            }
            number => {
                self.show_frame(&hit, number);
                Ok(())
            }
        }
    }

    pub(super) fn select_hit(&mut self, number: Option<Numbered>) -> Result<()> {
        if number.is_none_or(|number| number.first > self.history.last_seq()) {
            self.drain();
        }
        let hit = match number {
            None => {
                self.history.unpin();
                self.require_hit()?
            }
            Some(number) => self.open_hit(number.first).ok_or_else(|| {
                let is_gone = (1..=self.history.last_seq()).contains(&number.first);
                Diagnostic::new(
                    number.span,
                    format!(
                        "there is no hit #{}{}",
                        number.first,
                        if is_gone {
                            " any more; see `set history-size`"
                        } else {
                            "; `info hits` lists them"
                        }
                    ),
                )
            })?,
        };
        (self.history.frame, self.history.is_pinned, self.listing) = (0, number.is_some(), None);
        self.output.emit(Report::Hit(&hit.report));
        Ok(())
    }

    pub(super) fn list_variables(&mut self, arguments: bool) -> Result<()> {
        let mut hit = self.require_hit()?;
        let limits = self.settings.limits();
        let mut variables = hit.variables(&hit.frames[self.history.frame], arguments, limits);
        if !hit.has_stack && variables.iter().any(|variable| variable.value.lacks_capture()) {
            hit = self.require_snapshot()?;
            variables = hit.variables(&hit.frames[self.history.frame], arguments, limits);
        }
        match (variables.is_empty(), hit.frames[self.history.frame].scope.globals.advice()) {
            (false, _) => self.output.emit(Report::Variables(&variables)),
            (true, Some(advice)) => self.output.text(format!("No variables are known: {advice}.")),
            (true, None) => {
                self.output.text(if arguments { "No arguments." } else { "No locals." })
            }
        }
        Ok(())
    }

    pub(super) fn list_registers(&mut self, names: &[Word]) -> Result<()> {
        let hit = self.require_hit()?;
        let named = |word: &Word| {
            Register::named(&word.text).map(|(register, ..)| register).ok_or_else(|| {
                Diagnostic::new(word.span, format!("there is no register `{}`", word.text))
            })
        };
        let registers: Vec<Register> = if names.is_empty() {
            Register::readable().collect()
        } else {
            names.iter().map(named).collect::<Result<_, _>>()?
        };
        let (frame, mut interpreter) =
            (&hit.frames[self.history.frame], Interpreter::new(&*hit.machine));
        let mut data = serde_json::Map::new();
        let row =
            |register: Register| match interpreter.evaluate(&frame.scope.registers.get(register)) {
                Ok(value) => {
                    data.insert(register.to_string(), value.into());
                    let symbol = hit
                        .space()
                        .and_then(|space| space.symbol_name(value))
                        .map(|name| format!("<{}>", printable(&name)));
                    vec![
                        register.to_string(),
                        format!("{value:#x}"),
                        symbol.unwrap_or((value as i64).to_string()),
                    ]
                }
                Err(_) => vec![register.to_string(), "<not saved>".into()],
            };
        let text = table("", &registers.into_iter().map(row).collect::<Vec<_>>());
        self.output.emit(Report::Listing { text: &text, key: "registers", data: data.into() });
        Ok(())
    }

    pub(super) fn list_hits(&mut self, count: Option<u64>) -> Result<()> {
        self.drain();
        let count =
            count.unwrap_or(if self.output.sink.is_terminal() { LISTED_HITS } else { u64::MAX })
                as usize;
        let (reports, kept): (Vec<HitReport>, usize) = match &self.opened {
            Some(recording) => (
                recording
                    .seqs()
                    .rev()
                    .take(count)
                    .filter_map(|seq| recording.report(seq))
                    .collect(),
                recording.seqs().len(),
            ),
            None => (
                self.history
                    .hits()
                    .iter()
                    .rev()
                    .take(count)
                    .filter_map(|hit| hit.report())
                    .collect(),
                self.history.hits().len(),
            ),
        };
        let selected = self
            .history
            .opened
            .as_ref()
            .filter(|_| self.history.is_pinned)
            .map(|hit| hit.report.seq)
            .or(reports.first().map(|report| report.seq));
        let row = |report: &HitReport| {
            let mut time = String::new();
            clock_time(report.time_ns, &mut time);
            let place = report
                .source
                .as_ref()
                .map(|line| format!(" at {}:{}", line.file_name(), line.number))
                .unwrap_or_default();
            vec![
                format!("{}#{}", if Some(report.seq) == selected { "* " } else { "" }, report.seq),
                format!("{time}.{:03}", report.time_ns / 1_000_000 % 1000),
                format!("[{} {}]", report.tid, printable(&report.thread_name)),
                format!("probe {}", report.probe),
                printable(&format!("{}{place}", report.function)).into(),
            ]
        };
        let mut text = if kept == 0 {
            "There are no hits yet.".into()
        } else {
            table(">", &reports.iter().rev().map(row).collect::<Vec<_>>())
        };
        if reports.len() < kept {
            text += &format!("({kept} are kept; `info hits {kept}` lists them all)");
        }
        let data = reports.iter().rev().map(|report| serde_json::json!({"seq": report.seq, "probe": report.probe, "tid": report.tid, "function": &*report.function}));
        self.output.emit(Report::Listing { text: &text, key: "hits", data: data.collect() });
        Ok(())
    }
}
