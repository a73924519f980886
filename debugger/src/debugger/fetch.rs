//! Taking what a hit did not capture from the next hit at its place.

use nsdb_commands::{Action, Phrase, ProbeSpec};

use super::{Debugger, Event, FETCH_PROBE};
use crate::engine::{Frame, Hit, Probe};
use crate::model::{Error, ProbeOptions, Result, Unavailable, Value};

/// What to take from the next hit.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Request<'a> {
    /// Its variables and its stack.
    Snapshot,
    /// The value of one expression, in the same frame.
    Value(&'a Phrase),
}

/// What the next hit gave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Fetched {
    /// The number under which the snapshot is now kept.
    Snapshot(u64),
    /// The expression's value.
    Value(Value),
}

pub(super) struct Fetch {
    probe: Probe,
    /// The probe of the hit that lacked something.
    asked_by: u64,
    hit: Option<Hit>,
}

impl Debugger {
    /// Whether a later hit can be had at the place of this frame's, and can reach the frame.
    pub fn can_fetch(&self, frame: Frame) -> bool {
        let is_repeatable = |hit: &std::rc::Rc<Hit>| hit.spec.action != Action::Watch;
        self.is_live()
            && frame.inspection().hit.as_ref().is_some_and(is_repeatable)
            && (frame.number() == 0 || frame.inner().rescope.is_some())
    }

    /// Sets a probe for the next hit at the place of the frame's hit that meets the same condition.
    /// [`Event::Fetched`] says when it has come; [`Debugger::end_fetch`] must follow in any case.
    pub fn begin_fetch(&mut self, frame: Frame, request: Request) -> Result<()> {
        let hit = frame.inspection().hit.as_ref().filter(|_| self.can_fetch(frame));
        let Some((hit, (origin, site))) = hit.and_then(|hit| Some((hit, hit.site()?))) else {
            let seq = frame.inspection().report().seq;
            return Err(Error::other(format!(
                "hit #{seq} did not capture this, and no later hit can"
            )));
        };
        let (mut print, rescope) = match request {
            Request::Snapshot => (Vec::new(), None),
            Request::Value(phrase) => (vec![phrase.clone()], frame.inner().rescope.clone()),
        };
        let options = ProbeOptions { with_stack: print.is_empty(), ..ProbeOptions::default() };
        if site.is_return {
            print.push(nsdb_commands::parse_expression("$latency", &|_| false)?);
        }
        let spec = ProbeSpec {
            action: Action::Break { once: true, print },
            ..ProbeSpec::clone(&hit.spec)
        };
        let mut probe = Probe::new(FETCH_PROBE, spec, options, &self.settings);
        (probe.only_in, probe.rescope) = (Some(origin.function.clone()), rescope);
        self.end_fetch();
        self.watch_processes()?;
        // Its own text is not what the client parsed, so no span can point into it.
        probe
            .arm(&mut self.engine.bpf, &self.target, false)
            .map_err(|error| Error::other(format!("{error:#}")))?;
        self.fetch = Some(Fetch { probe, asked_by: hit.probe, hit: None });
        Ok(())
    }

    /// Takes the fetching probe out, and gives what it got, if anything.
    pub fn end_fetch(&mut self) -> Option<Fetched> {
        let Fetch { mut probe, asked_by, hit } = self.fetch.take()?;
        probe.withdraw(&mut self.engine.bpf);
        self.engine.unwatch_if_idle();
        let mut hit = hit?;
        if !probe.options.with_stack {
            let first = hit.report().and_then(|report| report.values.into_iter().next());
            let missing = Value::Unavailable(Unavailable::NotCaptured);
            return Some(Fetched::Value(first.map_or(missing, |named| named.value)));
        }
        hit.probe = asked_by;
        Some(Fetched::Snapshot(self.history.keep(hit, self.settings.history_size as usize).seq))
    }

    /// A hit that comes after its fetch was given up is for nobody.
    pub(super) fn accept_fetched(&mut self, hit: Hit) {
        let is_asker = |fetch: &&mut Fetch| std::rc::Rc::ptr_eq(&fetch.probe.spec, &hit.spec);
        if let Some(fetch) = self.fetch.as_mut().filter(is_asker) {
            fetch.hit = Some(hit);
            self.events.push_back(Event::Fetched);
        }
    }
}
