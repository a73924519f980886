//! Where output goes, and how it shares a terminal with the line that is being typed.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::style::Style;

const FLUSH_AT: usize = 64 << 10;
/// A write to a pipe up to this size is never mixed with another process's.
const ATOMIC_WRITE: usize = 4096;

/// Text that waits for the line editor to print it above the prompt. Adding to it never blocks.
#[derive(Clone, Default)]
pub struct Console(Arc<Mutex<Vec<String>>>);

impl Console {
    fn lock(&self) -> MutexGuard<'_, Vec<String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_empty(&self) -> bool {
        self.lock().is_empty()
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.lock())
    }
}

pub struct Sink {
    pub style: Style,
    destination: File,
    is_file: bool,
    /// Whether a launched program may write to the same pipe.
    is_shared_pipe: bool,
    buffer: Vec<u8>,
    /// Set while the prompt is on the screen.
    console: Option<Console>,
    failure: Option<io::Error>,
}

impl Sink {
    /// To `file`, or else to standard output.
    pub fn new(file: Option<File>) -> io::Result<Sink> {
        let is_file = file.is_some();
        let destination =
            file.map_or_else(|| io::stdout().as_fd().try_clone_to_owned().map(File::from), Ok)?;
        Ok(Sink {
            style: Style::of(&destination),
            destination,
            is_file,
            is_shared_pipe: false,
            buffer: Vec::new(),
            console: None,
            failure: None,
        })
    }

    pub fn is_terminal(&self) -> bool {
        self.style.width.is_some()
    }

    pub fn is_file(&self) -> bool {
        self.is_file
    }

    pub fn share_with_program(&mut self) {
        self.flush();
        self.is_shared_pipe = !self.is_file
            && self.destination.metadata().is_ok_and(|stat| stat.file_type().is_fifo());
    }

    /// Why nothing more can be written, once that is so.
    pub fn failure(&self) -> Option<&io::Error> {
        self.failure.as_ref()
    }

    /// Sends output through the line editor or, given `None`, takes the terminal back from it.
    pub fn set_console(&mut self, console: Option<Console>) {
        self.flush();
        for text in std::mem::replace(&mut self.console, console).iter().flat_map(Console::take) {
            self.write_to_screen(&(text + "\n"));
        }
        self.style = Style::of(&self.destination);
    }

    /// Takes whole lines.
    pub fn write(&mut self, text: &str) {
        if self.console.is_some() && !self.is_file {
            return self.write_to_screen(text);
        }
        if self.buffer.len() + text.len()
            > if self.is_shared_pipe { ATOMIC_WRITE } else { FLUSH_AT }
        {
            self.flush();
        }
        self.buffer.extend_from_slice(text.as_bytes());
    }

    /// Writes to standard output even if reports go to a file.
    pub fn write_to_screen(&mut self, text: &str) {
        match &self.console {
            Some(console) => console.lock().extend(text.strip_suffix('\n').map(str::to_string)),
            None if self.is_file => drop(io::stdout().write_all(text.as_bytes())),
            None => self.write(text),
        }
    }

    pub fn write_error(&mut self, text: &str) {
        self.flush();
        if self.console.is_some() {
            self.write_to_screen(text)
        } else {
            drop(io::stderr().write_all(text.as_bytes()))
        }
    }

    pub fn flush(&mut self) {
        if self.failure.is_none() && !self.buffer.is_empty() {
            self.failure = self.destination.write_all(&self.buffer).err();
        }
        self.buffer.clear();
    }
}
