//! The hits that are kept, and which one is selected.

use std::collections::VecDeque;
use std::rc::Rc;

use crate::engine::{Hit, Inspection};

/// However many hits are asked for, their records take no more than this.
const MAX_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(super) struct History {
    hits: VecDeque<Rc<Hit>>,
    bytes: usize,
    last_seq: u64,
    /// The hit that was opened last. While `is_pinned`, later hits do not take its place.
    pub opened: Option<Rc<Inspection>>,
    pub is_pinned: bool,
    pub frame: usize,
}

impl History {
    pub fn last_seq(&self) -> u64 {
        self.last_seq
    }

    pub fn next_seq(&mut self) -> u64 {
        self.last_seq += 1;
        self.last_seq
    }

    pub fn push(&mut self, hit: Rc<Hit>, limit: usize) {
        self.bytes += hit.record().bytes().len();
        self.hits.push_back(hit);
        while self.hits.len() > limit || self.bytes > MAX_BYTES {
            self.bytes -= self.hits.pop_front().map_or(0, |oldest| oldest.record().bytes().len());
        }
    }

    pub fn hits(&self) -> &VecDeque<Rc<Hit>> {
        &self.hits
    }

    pub fn get(&self, seq: u64) -> Option<&Rc<Hit>> {
        self.hits.get(self.hits.binary_search_by_key(&seq, |hit| hit.seq).ok()?)
    }

    pub fn open(&mut self, inspection: Inspection) -> Rc<Inspection> {
        self.frame = 0;
        self.opened.insert(inspection.into()).clone()
    }

    pub fn unpin(&mut self) {
        (self.is_pinned, self.frame) = (false, 0);
    }
}
