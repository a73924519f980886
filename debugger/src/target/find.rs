//! Finding a process by its id or its name.

use anyhow::{Result, bail};
use procfs::process::Process;

use crate::text::printable;

const NAME_LENGTH: usize = 15;

fn read(process: &Process, file: &str) -> Vec<u8> {
    std::fs::read(format!("/proc/{}/{file}", process.pid)).unwrap_or_default()
}

fn is_called(process: &Process, name: &str) -> bool {
    let command_line = read(process, "cmdline");
    let program = command_line.split(|byte| *byte == 0).next().unwrap_or_default();
    let is_named = |path: &[u8]| {
        path == name.as_bytes() || path.rsplit(|byte| *byte == b'/').next() == Some(name.as_bytes())
    };
    // The kernel cuts a process's name short, so a longer one is matched by the command line.
    let by_kernel_name = name.len() <= NAME_LENGTH
        && read(process, "comm").strip_suffix(b"\n") == Some(name.as_bytes());
    !command_line.is_empty() && (by_kernel_name || is_named(program))
}

/// The id of the process that `typed` names. A thread's id stands for its process.
pub fn find_process(typed: &str) -> Result<u32> {
    if typed.bytes().all(|byte| byte.is_ascii_digit()) {
        let Ok(id @ 1..) = typed.parse::<i32>() else { bail!("there is no process {typed}") };
        return Ok(Process::new(id)
            .and_then(|thread| thread.status())
            .map_or(id, |status| status.tgid) as u32);
    }
    let is_other = |process: &Process| process.pid as u32 != std::process::id();
    let candidates: Vec<Process> = procfs::process::all_processes()?
        .flatten()
        .filter(|p| is_other(p) && is_called(p, typed))
        .collect();
    match &candidates[..] {
        [] => bail!("no process is called `{typed}`"),
        [only] => Ok(only.pid as u32),
        several => {
            let describe = |process: &Process| {
                let words: Vec<u8> = read(process, "cmdline")
                    .iter()
                    .take(100)
                    .map(|byte| if *byte == 0 { b' ' } else { *byte })
                    .collect();
                format!("\n  {:>7}  {}", process.pid, printable(words.trim_ascii_end()))
            };
            bail!(
                "{} processes are called `{typed}`; choose one by its pid:{}",
                several.len(),
                several.iter().map(describe).collect::<String>()
            )
        }
    }
}
