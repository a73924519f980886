//! Sleeping until there is something to do.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;

pub struct Waiter {
    runtime: tokio::runtime::Runtime,
    pub wake: Arc<Notify>,
    signals: [Signal; 3],
}

impl Waiter {
    pub fn new() -> Result<Waiter> {
        crate::interrupt::install()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let signals = runtime.block_on(async {
            std::io::Result::Ok([
                signal(SignalKind::interrupt())?,
                signal(SignalKind::terminate())?,
                signal(SignalKind::hangup())?,
            ])
        })?;
        Ok(Waiter { runtime, wake: Arc::default(), signals })
    }

    /// Until `events` is readable, input or a signal arrives, or the deadline.
    pub fn sleep(&mut self, events: BorrowedFd, deadline: Instant) {
        let [interrupt, terminate, hangup] = &mut self.signals;
        self.runtime.block_on(async {
            let has_events = async {
                // SAFETY: the borrow keeps the descriptor open for as long as it is registered.
                match unsafe { AsyncFd::register_with_interest(events, Interest::READABLE) } {
                    Ok(events) => drop(events.readable().await),
                    Err(_) => std::future::pending().await,
                }
            };
            tokio::select! {
                () = self.wake.notified() => {}
                () = has_events => {}
                () = tokio::time::sleep_until(deadline.into()) => {}
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                _ = hangup.recv() => {}
            }
        });
    }
}
