//! The hits that are kept.

use std::collections::VecDeque;
use std::rc::Rc;

use super::Debugger;
use crate::engine::{Hit, Inspection};
use crate::model::HitReport;

/// However many hits are asked for, their records take no more than this.
const MAX_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(super) struct History {
    hits: VecDeque<Rc<Hit>>,
    bytes: usize,
    last_seq: u64,
}

impl History {
    /// Gives the hit its number, and forgets the oldest beyond `limit`.
    pub fn keep(&mut self, mut hit: Hit, limit: usize) -> Rc<Hit> {
        self.last_seq += 1;
        hit.seq = self.last_seq;
        let hit = Rc::new(hit);
        self.bytes += hit.record().bytes().len();
        self.hits.push_back(hit.clone());
        while self.hits.len() > limit || self.bytes > MAX_BYTES {
            self.bytes -= self.hits.pop_front().map_or(0, |oldest| oldest.record().bytes().len());
        }
        hit
    }

    fn get(&self, seq: u64) -> Option<&Rc<Hit>> {
        self.hits.get(self.hits.binary_search_by_key(&seq, |hit| hit.seq).ok()?)
    }
}

impl Debugger {
    /// The numbers of the hits that are kept, or that the open recording holds, oldest first.
    pub fn hits(&self) -> Vec<u64> {
        match &self.opened {
            Some(recording) => recording.seqs().collect(),
            None => self.history.hits.iter().map(|hit| hit.seq).collect(),
        }
    }

    /// The number of the latest hit.
    pub fn last_hit(&self) -> Option<u64> {
        match &self.opened {
            Some(recording) => recording.seqs().next_back(),
            None => self.history.hits.back().map(|hit| hit.seq),
        }
    }

    /// What a hit reported, if it is still kept.
    pub fn report(&self, seq: u64) -> Option<HitReport> {
        match &self.opened {
            Some(recording) => recording.report(seq),
            None => self.history.get(seq)?.report(),
        }
    }

    /// A hit with its stack unwound, if it is still kept. It stays valid for as long as it is held.
    pub fn inspect(&self, seq: u64) -> Option<Inspection> {
        match &self.opened {
            Some(recording) => recording.inspect(seq),
            None => self.inspect_hit(self.history.get(seq)?),
        }
    }

    /// As [`Debugger::inspect`], for the hit of an event, which need not be kept any more.
    pub fn inspect_hit(&self, hit: &Rc<Hit>) -> Option<Inspection> {
        Inspection::of(hit.clone(), &self.target)
    }
}
