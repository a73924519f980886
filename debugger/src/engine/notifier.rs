//! One descriptor that becomes readable when records have come or a process has exited.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, epoll};

pub struct Notifier {
    epoll: OwnedFd,
    records: OwnedFd,
}

impl Notifier {
    pub fn new() -> io::Result<Notifier> {
        let notifier = Notifier {
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            records: rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        };
        notifier.watch(notifier.records.as_fd());
        Ok(notifier)
    }

    /// Adds a descriptor until it is closed. If that fails, the next look at the clock finds out.
    pub fn watch(&self, descriptor: BorrowedFd) {
        let _ = epoll::add(
            &self.epoll,
            descriptor,
            epoll::EventData::new_u64(0),
            epoll::EventFlags::IN,
        );
    }

    pub fn notify(&self) {
        let _ = rustix::io::write(&self.records, &1u64.to_ne_bytes());
    }

    pub fn clear(&self) {
        let _ = rustix::io::read(&self.records, &mut [0; 8]);
    }

    pub fn wait(&self, timeout: Duration) {
        let timeout = Timespec::try_from(timeout).ok();
        let _ =
            rustix::event::poll(&mut [PollFd::new(&self.epoll, PollFlags::IN)], timeout.as_ref());
    }
}

impl AsFd for Notifier {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
