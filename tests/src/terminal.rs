//! nsdb in a pseudo-terminal, with an emulator that keeps what a person would see.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

use crate::pristine::Visit;
use crate::{PATIENCE, end};

const ROWS: u16 = 60;
const CURSOR_QUERY: &[u8] = b"\x1b[6n";

pub struct Terminal {
    child: Child,
    controller: File,
    terminal: OwnedFd,
    emulator: vt100::Parser,
    /// Every byte that was written to the terminal.
    pub raw: Vec<u8>,
    _visit: Option<Visit>,
}

impl Terminal {
    pub fn spawn(command: &mut Command, columns: u16) -> Terminal {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let controller = openpt(flags).unwrap();
        unlockpt(&controller).unwrap();
        tcsetwinsize(
            &controller,
            Winsize { ws_row: ROWS, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 },
        )
        .unwrap();
        let terminal = ioctl_tiocgptpeer(&controller, flags).unwrap();
        let stream = || terminal.try_clone().unwrap();
        command.env("TERM", "xterm").stdin(stream()).stdout(stream()).stderr(stream());
        // SAFETY: both are plain system calls.
        unsafe {
            command.pre_exec(|| {
                Ok(rustix::process::setsid()
                    .and_then(|_| rustix::process::ioctl_tiocsctty(rustix::stdio::stdin()))?)
            })
        };
        Terminal {
            _visit: Visit::by(command),
            child: command.spawn().unwrap(),
            controller: controller.into(),
            terminal,
            emulator: vt100::Parser::new(ROWS.try_into().unwrap(), columns.try_into().unwrap(), 0),
            raw: Vec::new(),
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn keys(&mut self, keys: &str) {
        self.controller.write_all(keys.as_bytes()).unwrap();
    }

    pub fn screen(&self) -> String {
        self.emulator
            .screen()
            .rows(0, u16::MAX)
            .map(|row| row.trim_end().to_string() + "\n")
            .collect::<String>()
            .trim_end()
            .into()
    }

    /// The line that the cursor is on.
    pub fn current_line(&self) -> String {
        self.screen()
            .lines()
            .nth(self.emulator.screen().cursor_position().0.into())
            .unwrap_or_default()
            .into()
    }

    fn read_some(&mut self) {
        if poll(
            &mut [PollFd::new(&self.controller, PollFlags::IN)],
            Some(&Timespec { tv_sec: 0, tv_nsec: 20_000_000 }),
        )
        .unwrap()
            > 0
        {
            let mut buffer = [0; 4096];
            let count = self.controller.read(&mut buffer).unwrap();
            for byte in &buffer[..count] {
                self.raw.push(*byte);
                self.emulator.process(&[*byte]);
                if self.raw.ends_with(CURSOR_QUERY) {
                    let (row, column) = self.emulator.screen().cursor_position();
                    self.keys(&format!("\x1b[{};{}R", row + 1, column + 1));
                }
            }
        }
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, holds: impl Fn(&Terminal) -> bool) {
        let start = Instant::now();
        while !holds(self) {
            assert!(
                start.elapsed() < PATIENCE,
                "the screen never showed {what}:\n{}",
                self.screen()
            );
            self.read_some();
        }
    }

    #[track_caller]
    pub fn expect(&mut self, text: &str) {
        self.until(text, |terminal| terminal.screen().contains(text));
    }

    #[track_caller]
    pub fn expect_line(&mut self, line: &str) {
        self.until(line, |terminal| terminal.current_line() == line && terminal.is_raw());
    }

    /// Types a command at an empty prompt, and waits for some of its output.
    #[track_caller]
    pub fn enter(&mut self, command: &str, answer: &str) {
        self.expect_line("(nsdb)");
        self.keys(&format!("{command}\r"));
        self.expect(answer);
    }

    pub fn is_raw(&self) -> bool {
        !tcgetattr(&self.terminal)
            .unwrap()
            .local_modes
            .contains(LocalModes::ICANON | LocalModes::ECHO)
    }

    pub fn wait(&mut self) -> Option<i32> {
        let start = Instant::now();
        while self.child.try_wait().unwrap().is_none() {
            assert!(start.elapsed() < PATIENCE, "nsdb did not leave:\n{}", self.screen());
            self.read_some();
        }
        self.read_some();
        self.child.wait().unwrap().code()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        end(&mut self.child);
    }
}
