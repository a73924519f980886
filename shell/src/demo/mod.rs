//! `nsdb demo`: a built-in server, and a tour of the commands on it.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::commands::{Outcome, attach, run_line};
use crate::session::{Mode, Session};

const PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/shop"));
const SOURCE: &str = include_str!("shop.c");

const TOUR: [(&str, &[&str]); 4] = [
    (
        "A breakpoint reports without stopping anything. Its condition runs in the kernel.",
        &[
            "tbreak checkout if order->total > 500",
            "continue 1 hits 10s",
            "print order->customer->name",
            "bt",
        ],
    ),
    (
        "`trace` shows each call's result and duration.",
        &["trace charge if $latency > 5ms", "continue 2 hits 10s", "delete"],
    ),
    (
        "`hist` and `stack` aggregate in the kernel.",
        &["hist charge $latency", "stack audit", "continue 1s", "report", "delete"],
    ),
    ("Globals are read live.", &["print orders_served"]),
];

/// Ends the server when dropped.
pub struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Returns only if that fails.
pub fn restart_with_sudo() -> anyhow::Error {
    let program = std::env::current_exe().unwrap_or("nsdb".into());
    eprintln!("Tracing needs root, so the demo starts again with sudo.");
    let error =
        Command::new("sudo").arg("--").arg(program).args(std::env::args_os().skip(1)).exec();
    anyhow::Error::new(error).context("cannot run sudo; run `nsdb demo` as root")
}

/// The server runs from memory, and exits by itself once nsdb's end of its standard input closes.
fn start_server() -> Result<Server> {
    let memory = memfd_create("shop", MemfdFlags::CLOEXEC | MemfdFlags::EXEC)
        .or_else(|_| memfd_create("shop", MemfdFlags::CLOEXEC))?;
    let mut writable = File::from(memory);
    writable.write_all(PROGRAM)?;
    // A file cannot be run while it is open for writing.
    let program = File::open(format!("/proc/self/fd/{}", writable.as_raw_fd()))?;
    drop(writable);
    let mut command = Command::new(format!("/proc/self/fd/{}", program.as_raw_fd()));
    let mut server = Server(
        command
            .arg0("shop")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?,
    );
    server.0.stdout.as_mut().context("no pipe")?.read_exact(&mut [0])?;
    Ok(server)
}

pub fn take_tour(session: &mut Session) -> Result<Server> {
    let server = start_server().context("cannot start the sample server")?;
    session.built_in_source = Some(("shop.c", SOURCE));
    attach(session, &server.0.id().to_string())?;
    for (lesson, commands) in TOUR {
        session.output.text(format!("\n# {lesson}"));
        for command in commands {
            session.output.echo(command);
            match run_line(session, command, None) {
                Outcome::Done => {}
                Outcome::Failed => bail!("the tour cannot go on; `nsdb doctor` may say why"),
                Outcome::Quit => return Ok(server),
            }
        }
    }
    if session.mode == Mode::Interactive {
        session.output.text("\n# The server is still running. Try `list checkout`, `watch refunds`, `count checkout by $comm` or `help`.");
    }
    Ok(server)
}
