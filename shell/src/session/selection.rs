//! The selected hit and frame, and waiting for a hit where a command needs one.

use std::rc::Rc;

use anyhow::{Context, Result};
use nsdb_commands::Phrase;
use nsdb_debugger::model::Line;
use nsdb_debugger::{Fetched, Frame, Inspection, Request};

use super::Session;

#[derive(Default)]
pub struct Selection {
    /// The hit that was opened last.
    opened: Option<Rc<Inspection>>,
    /// Whether later hits leave it selected.
    pub is_pinned: bool,
    pub frame: usize,
    /// Where a bare `list` goes on.
    pub listing: Option<Line>,
}

impl Selection {
    pub fn pinned(&self) -> Option<&Rc<Inspection>> {
        self.opened.as_ref().filter(|_| self.is_pinned)
    }

    /// Selects the innermost frame, until the next `continue` or `hit`.
    pub fn pin(&mut self, opened: Rc<Inspection>) {
        *self = Selection { opened: Some(opened), is_pinned: true, frame: 0, listing: None };
    }

    pub fn unpin(&mut self) {
        (self.is_pinned, self.frame) = (false, 0);
    }

    /// The selected frame of the selected hit.
    pub fn frame_of<'a>(&self, hit: &'a Option<Rc<Inspection>>) -> Option<Frame<'a>> {
        hit.as_ref().map(|hit| hit.frame(self.frame))
    }
}

impl Session {
    pub fn open_hit(&mut self, seq: u64) -> Option<Rc<Inspection>> {
        let is_other = |opened: &Rc<Inspection>| {
            opened.report().seq != seq || opened.suspended_goroutine().is_some()
        };
        if self.selection.opened.as_ref().is_none_or(is_other) {
            self.selection.opened = Some(self.debugger.inspect(seq)?.into());
            self.selection.frame = 0;
        }
        self.selection.opened.clone()
    }

    /// The selected hit, if there is one yet.
    pub fn selected(&mut self) -> Option<Rc<Inspection>> {
        match self.selection.pinned() {
            Some(pinned) => Some(pinned.clone()),
            None => self.open_hit(self.debugger.last_hit()?),
        }
    }

    /// The selected hit, waiting for the first if none has come.
    pub fn require_hit(&mut self) -> Result<Rc<Inspection>> {
        let has_none = self.selection.pinned().is_none() && self.debugger.last_hit().is_none();
        if has_none && self.debugger.expects_hit() {
            self.await_hit("There has been no hit yet; waiting for the first.", |session| {
                session.hits_seen > 0
            })?;
        }
        self.selected().context("there is no hit to look at; `break` captures them")
    }

    /// The hit to evaluate an expression in: the selected one, or the first if only that will do.
    pub fn hit_for(&mut self, phrase: &Phrase) -> Result<Option<Rc<Inspection>>> {
        match self.selected() {
            None if self.debugger.is_for_a_coming_hit(phrase) => self.require_hit().map(Some),
            selected => Ok(selected),
        }
    }

    /// Takes what a hit did not capture from the next hit at its place.
    pub fn fetch(&mut self, frame: Frame, request: Request) -> Result<Fetched> {
        let seq = frame.inspection().report().seq;
        self.debugger.begin_fetch(frame, request)?;
        self.has_fetched = false;
        let why = format!("Hit #{seq} did not capture this; waiting for the next hit there.");
        let waited = self.await_hit(&why, |session| session.has_fetched);
        let fetched = self.debugger.end_fetch();
        waited.with_context(|| format!("hit #{seq} did not capture this"))?;
        fetched.context("no hit came")
    }

    /// The selected hit or, if that has no stack, a snapshot of the next hit at its place.
    pub fn require_snapshot(&mut self) -> Result<Rc<Inspection>> {
        let hit = self.require_hit()?;
        if hit.has_stack() || !self.debugger.is_live() {
            return Ok(hit);
        }
        let Fetched::Snapshot(next) = self.fetch(hit.frame(0), Request::Snapshot)? else {
            return Ok(hit);
        };
        let seq = hit.report().seq;
        self.output.notice(format!(
            "Hit #{seq} captured no stack, so this is from the next hit there, #{next}."
        ));
        self.selection.is_pinned = true;
        self.open_hit(next).context("the hit cannot be read")
    }

    /// The line that a bare `list`, or a location without a file, refers to.
    pub fn current_line(&mut self) -> Option<Line> {
        let hit = self.selected();
        let of_frame = self.selection.frame_of(&hit).and_then(|frame| frame.label().source.clone());
        self.selection.listing.clone().or(of_frame).or_else(|| self.debugger.symbols().main_line())
    }
}
