//! A launched program's output, while the line editor owns the terminal.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use rustix::pty::OpenptFlags;
use tokio::sync::Notify;

use crate::output::{Sink, plural, printable_line};

const RELAYED_LINES: usize = 1000;
const LONGEST_LINE: u64 = 4096;

/// The program never waits for the screen, so only its last lines are kept.
#[derive(Clone, Default)]
pub struct ProgramOutput(Arc<Mutex<Backlog>>);

#[derive(Default)]
struct Backlog {
    lines: VecDeque<Vec<u8>>,
    skipped: u64,
}

impl ProgramOutput {
    fn lock(&self) -> MutexGuard<'_, Backlog> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A terminal for the program to write to, so that its output stays line-buffered.
    pub fn open_terminal(&self, wake: Arc<Notify>) -> Result<OwnedFd> {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let controller = rustix::pty::openpt(flags)?;
        rustix::pty::unlockpt(&controller)?;
        let terminal = rustix::pty::ioctl_tiocgptpeer(&controller, flags)?;
        let (shared, mut reader) = (self.clone(), BufReader::new(File::from(controller)));
        std::thread::Builder::new().spawn(move || {
            let mut line = Vec::new();
            while matches!((&mut reader).take(LONGEST_LINE).read_until(b'\n', &mut line), Ok(1..))
                || !line.is_empty()
            {
                let Backlog { lines, skipped } = &mut *shared.lock();
                lines.push_back(std::mem::take(&mut line));
                *skipped += u64::from(lines.len() > RELAYED_LINES && lines.pop_front().is_some());
                wake.notify_one();
            }
        })?;
        Ok(terminal)
    }

    pub(super) fn relay(&self, sink: &mut Sink) {
        let Backlog { lines, skipped } = std::mem::take(&mut *self.lock());
        if skipped > 0 {
            sink.write_to_screen(&format!(
                "({} of the program's output did not fit the screen; `run > FILE` keeps all)\n",
                plural(skipped, "line")
            ));
        }
        lines.iter().for_each(|line| sink.write_to_screen(&(printable_line(line) + "\n")));
    }
}
