//! A probe's lasting state in the kernel: its enabled generation, its counters and its aggregate.

use std::ops::Index;

use aya::maps::{Map, MapData, PerCpuArray};

use crate::aggregate::key_size;
use crate::ir::AggregateLayout;
use crate::maps::{self, Kind, RawMap};
use crate::{AggregateRow, Result, layout};

/// An aggregate gets as many rows as fit in this much memory, within the bounds below.
const ROW_MEMORY: u32 = 16 << 20;
const ROW_BOUNDS: (u32, u32) = (4096, 16384);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// The estimated cost of every time that a site was passed.
    CostNs,
    /// Hits that met the condition.
    Matched,
    LostRing,
    LostScratch,
    LostCalls,
    LostRows,
    ConditionFailed,
    ValueFailed,
    Entered,
    Returned,
    Abandoned,
}

const COUNTERS: usize = Counter::Abandoned as usize + 1;

/// The counters of [`Activity`], which follow those of [`Counts`].
#[derive(Clone, Copy)]
pub(crate) enum Meter {
    Passes = COUNTERS as isize,
    IdlePasses,
    RunNs,
    OverRate,
    Overtaken,
}

const SLOTS: usize = Meter::Overtaken as usize + 1;

pub(crate) trait CounterSlot {
    /// In bytes, from the first counter.
    fn offset(self) -> i16;
}

impl CounterSlot for Counter {
    fn offset(self) -> i16 {
        self as i16 * 8
    }
}

impl CounterSlot for Meter {
    fn offset(self) -> i16 {
        self as i16 * 8
    }
}

/// All that a probe's programs have counted and timed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activity {
    pub counts: Counts,
    /// How often a site was passed while its generation was enabled, and while it was not.
    pub passes: u64,
    pub idle_passes: u64,
    /// The time spent in the programs, from a sample of the cheap hits and all of the dear ones.
    pub run_ns: u64,
    /// Hits that were not captured, because of [`ProbeMaps::set_hit_rate`].
    pub over_rate: u64,
    /// Writes to a value that several threads write, after which it was as it had last been seen.
    pub overtaken: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts([u64; COUNTERS]);

impl Index<Counter> for Counts {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl Counts {
    pub fn add(&mut self, counter: Counter, count: u64) {
        self.0[counter as usize] += count;
    }
}

pub struct ProbeMaps {
    pub(crate) state: RawMap,
    pub(crate) hit_rate: RawMap,
    counters: PerCpuArray<MapData, [u64; SLOTS]>,
    pub(crate) counters_descriptor: i32,
    pub(crate) rows: Option<(RawMap, AggregateLayout)>,
}

impl ProbeMaps {
    pub fn new(aggregate: Option<&AggregateLayout>) -> Result<ProbeMaps> {
        Self::with_max_rows(aggregate, u32::MAX)
    }

    pub(crate) fn with_max_rows(
        aggregate: Option<&AggregateLayout>,
        max_rows: u32,
    ) -> Result<ProbeMaps> {
        let counters = maps::create("counters", Kind::PerCpuArray, 4, SLOTS as u32 * 8, 1)?;
        let rows = aggregate.map(|layout| {
            let map = RawMap::new(
                "rows",
                Kind::Hash,
                key_size(layout),
                layout::row::SIZE as u32,
                Self::capacity(layout).min(max_rows),
            )?;
            Result::Ok((map, layout.clone()))
        });
        Ok(ProbeMaps {
            state: RawMap::holding("state", &[0; layout::STATE_SIZE])?,
            hit_rate: RawMap::holding("hit_rate", &[0; layout::hit_rate::SIZE])?,
            counters_descriptor: maps::descriptor(&counters),
            counters: PerCpuArray::try_from(Map::PerCpuArray(counters))?,
            rows: rows.transpose()?,
        })
    }

    /// How many distinct keys and buckets an aggregate holds.
    pub fn capacity(layout: &AggregateLayout) -> u32 {
        (ROW_MEMORY / key_size(layout)).clamp(ROW_BOUNDS.0, ROW_BOUNDS.1)
    }

    /// Lets the programs of one generation run, and stops all others, at one instant. Zero stops
    /// them all. `watched` is what a change is first compared with.
    pub fn enable_generation(&self, generation: u32, watched: u64) -> Result<()> {
        self.state.set(&[0; 4], &[u64::from(generation), watched].map(u64::to_ne_bytes).concat())
    }

    /// Limits the records that are sent in a second. The other hits are only counted.
    pub fn set_hit_rate(&self, limit: Option<u32>) -> Result<()> {
        self.hit_rate.set(&[0; 4], &u64::from(limit.unwrap_or(0)).to_ne_bytes())
    }

    pub fn counts(&self) -> Result<Counts> {
        Ok(self.activity()?.counts)
    }

    pub fn activity(&self) -> Result<Activity> {
        let mut total = [0u64; SLOTS];
        for cpu in self.counters.get(&0, 0)?.iter() {
            total.iter_mut().zip(cpu).for_each(|(sum, count)| *sum += count);
        }
        Ok(Activity {
            counts: Counts(std::array::from_fn(|slot| total[slot])),
            passes: total[Meter::Passes as usize],
            idle_passes: total[Meter::IdlePasses as usize],
            run_ns: total[Meter::RunNs as usize],
            over_rate: total[Meter::OverRate as usize],
            overtaken: total[Meter::Overtaken as usize],
        })
    }

    pub fn layout(&self) -> Option<&AggregateLayout> {
        self.rows.as_ref().map(|(_, layout)| layout)
    }

    pub fn rows(&self) -> Result<Vec<AggregateRow>> {
        let Some((map, layout)) = &self.rows else { return Ok(Vec::new()) };
        let rows = map
            .entries()?
            .into_iter()
            .map(|(key, value)| AggregateRow::decode(layout, &key, &value));
        Ok(rows.filter(|row| row.count > 0).collect())
    }
}
