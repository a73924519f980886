//! The ring buffer, and the thread that keeps it empty however slow the display is.

use std::collections::VecDeque;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use aya::maps::{Array, Map, MapData, RingBuf};

use crate::layout::read_u32;
use crate::{Error, Record, Result, maps};

const BATCH_BYTES: usize = 128 << 10;
/// Records wait in memory up to this many times the ring's size. After that the ring fills, and
/// the programs count what they cannot send.
const QUEUE_FACTOR: usize = 4;
const BUSY_INTERVAL: Duration = Duration::from_millis(1);
/// Empty rounds after which the reader asks to be woken instead.
const ROUNDS_BEFORE_SLEEP: u32 = 8;

/// Records in the order sent, each after its length.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    position: usize,
}

impl Batch {
    /// The record that [`Batch::next_record`] will give.
    pub fn peek(&self) -> Option<Record<'_>> {
        let rest = self.bytes.get(self.position..)?;
        Some(Record::new(rest.get(4..4 + read_u32(rest, 0) as usize)?))
    }

    pub fn next_record(&mut self) -> Option<Record<'_>> {
        let rest = self.bytes.get(self.position..)?;
        let record = rest.get(4..4 + read_u32(rest, 0) as usize)?;
        self.position += 4 + record.len();
        Some(Record::new(record))
    }
}

pub struct Ring {
    state: Mutex<State>,
    pub(crate) descriptor: i32,
    pub(crate) wake_descriptor: i32,
    size: usize,
}

struct State {
    ring: RingBuf<MapData>,
    wake_request: Array<MapData, u64>,
    queue: VecDeque<Batch>,
    queued_bytes: usize,
}

impl State {
    /// Moves records to the queue until it holds `limit` bytes; says whether there were any.
    fn drain(&mut self, limit: usize) -> bool {
        let before = self.queued_bytes;
        while self.queued_bytes < limit
            && let Some(record) = self.ring.next()
        {
            if self
                .queue
                .back()
                .is_none_or(|batch| batch.bytes.len() + record.len() + 4 > batch.bytes.capacity())
            {
                self.queue.push_back(Batch {
                    bytes: Vec::with_capacity(BATCH_BYTES.max(4 * record.len())),
                    position: 0,
                });
            }
            if let Some(batch) = self.queue.back_mut() {
                batch.bytes.extend_from_slice(&(record.len() as u32).to_le_bytes());
                batch.bytes.extend_from_slice(&record);
            }
            self.queued_bytes += 4 + record.len();
        }
        self.queued_bytes > before
    }
}

impl Ring {
    pub(crate) fn open(size: u32, wake: impl Fn() + Send + 'static) -> Result<Arc<Ring>> {
        let data = maps::create("ring", maps::Kind::Ring, 0, 0, size)?;
        let request = maps::create("wake", maps::Kind::Array, 4, 8, 1)?;
        let (descriptor, wake_descriptor) = (maps::descriptor(&data), maps::descriptor(&request));
        let state = State {
            ring: RingBuf::try_from(Map::RingBuf(data))?,
            wake_request: Array::try_from(Map::Array(request))?,
            queue: VecDeque::new(),
            queued_bytes: 0,
        };
        let ring = Arc::new(Ring {
            state: Mutex::new(state),
            descriptor,
            wake_descriptor,
            size: size as usize,
        });
        let weak = Arc::downgrade(&ring);
        let reader = std::thread::Builder::new()
            .name("ring".into())
            .spawn(move || read_until_dropped(&weak, wake));
        reader.map_err(Error::refused("start a thread"))?;
        Ok(ring)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take_batch(&self) -> Option<Batch> {
        let mut state = self.lock();
        let batch = state.queue.pop_front()?;
        state.queued_bytes -= batch.bytes.len();
        Some(batch)
    }

    /// Queues every record that has been sent so far, and says how many batches then wait.
    pub fn flush(&self) -> usize {
        let mut state = self.lock();
        let limit = state.queued_bytes + self.size;
        state.drain(limit);
        state.queue.len()
    }

    fn sleep_until_woken(&self, timeout: Duration) {
        let mut state = self.lock();
        if state.wake_request.set(0, 1, 0).is_err()
            || state.queued_bytes >= QUEUE_FACTOR * self.size
        {
            drop(state);
            return std::thread::sleep(BUSY_INTERVAL);
        }
        let mut request =
            libc::pollfd { fd: state.ring.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        drop(state);
        // SAFETY: one live `pollfd` is passed, for a descriptor that `self` keeps open.
        unsafe { libc::poll(&raw mut request, 1, timeout.as_millis() as i32) };
    }
}

fn read_until_dropped(ring: &Weak<Ring>, wake: impl Fn()) {
    let mut empty_rounds = ROUNDS_BEFORE_SLEEP;
    while let Some(ring) = ring.upgrade() {
        let limit = QUEUE_FACTOR * ring.size;
        let mut state = ring.lock();
        let slice = (state.queued_bytes + ring.size / 4).min(limit);
        let found = state.drain(slice);
        let has_more = state.queued_bytes >= slice && slice < limit;
        drop(state);
        empty_rounds = if found { 0 } else { empty_rounds.saturating_add(1) };
        if found {
            wake();
        }
        match empty_rounds {
            _ if has_more => {}
            ..ROUNDS_BEFORE_SLEEP => std::thread::sleep(BUSY_INTERVAL),
            // A hit that was under way may have missed the request, so the first sleep is short.
            ROUNDS_BEFORE_SLEEP => ring.sleep_until_woken(Duration::from_millis(20)),
            _ => ring.sleep_until_woken(Duration::from_millis(500)),
        }
    }
}
