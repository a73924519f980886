//! A running nsdb that is sent commands one at a time.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::pristine::Visit;
use crate::{PATIENCE, Run, end, eventually, nsdb};

/// A command that changes nothing, whose answer marks the end of those before it.
const MARKER: (&str, &str) = ("show pending", "pending is ");

pub struct Live {
    child: Child,
    reports: Receiver<Value>,
    /// Everything reported so far.
    pub seen: Run,
    visits: Vec<Visit>,
}

impl Live {
    pub fn attach(pid: u32) -> Live {
        Live::spawn(nsdb().args(["--json", "-p", &pid.to_string()]))
    }

    pub fn spawn(command: &mut Command) -> Live {
        let visits = Visit::by(command).into_iter().collect();
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, reports)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            output
                .lines()
                .map_while(Result::ok)
                .filter_map(|line| serde_json::from_str(&line).ok())
                .try_for_each(|report| sender.send(report))
        });
        Live { child, reports, seen: Run::default(), visits }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn send(&mut self, command: &str) {
        let attached =
            command.lines().filter_map(|line| line.strip_prefix("attach ")?.parse().ok());
        self.visits.extend(attached.map(Visit::to));
        self.child.stdin.as_mut().unwrap().write_all(format!("{command}\n").as_bytes()).unwrap();
    }

    /// Reads reports up to the next one that is `wanted`.
    #[track_caller]
    pub fn until(&mut self, wanted: impl Fn(&Value) -> bool) -> Value {
        loop {
            let report = self.reports.recv_timeout(PATIENCE).unwrap_or_else(|error| {
                panic!(
                    "{error}, after {:#?}",
                    self.seen.reports.iter().rev().take(9).collect::<Vec<_>>()
                )
            });
            self.seen.reports.push(report.clone());
            if wanted(&report) {
                return report;
            }
        }
    }

    #[track_caller]
    pub fn next(&mut self, kind: &str) -> Value {
        self.until(|report| report["type"] == kind)
    }

    #[track_caller]
    pub fn notice(&mut self, part: &str) -> String {
        self.until(|report| {
            report["message"].as_str().is_some_and(|message| message.contains(part))
        })["message"]
            .as_str()
            .unwrap()
            .into()
    }

    /// Runs commands, which may fail, and gives what was reported meanwhile.
    #[track_caller]
    pub fn attempt(&mut self, commands: &str) -> Run {
        let start = self.seen.reports.len();
        self.send(&format!("{commands}\n{}", MARKER.0));
        self.notice(MARKER.1);
        self.seen.reports.pop();
        Run { reports: self.seen.reports[start..].to_vec(), ..Run::default() }
    }

    #[track_caller]
    pub fn run(&mut self, commands: &str) -> Run {
        let run = self.attempt(commands);
        assert!(run.of("error").is_empty(), "{commands}: {}", run.messages());
        run
    }

    /// Leaves, and gives everything that was reported.
    pub fn quit(mut self) -> Run {
        drop(self.child.stdin.take());
        self.seen.reports.extend(self.reports.iter());
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
        std::mem::take(&mut self.seen)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// With SIGKILL, at a time when it is not setting or removing a uprobe: the kernel abandons
    /// that for a thread that has been killed, and logs a warning.
    pub fn kill(mut self) {
        let threads = format!("/proc/{}/task", self.pid());
        eventually("nsdb had no links to close", || {
            let mut names = std::fs::read_dir(&threads).unwrap().flatten();
            !names.any(|thread| {
                let name = std::fs::read_to_string(thread.path().join("comm"));
                name.is_ok_and(|name| ["closer", "traps"].contains(&name.trim_end()))
            })
        });
        self.child.kill().unwrap();
    }
}

/// Asks it to end, and kills it only if it does not.
impl Drop for Live {
    fn drop(&mut self) {
        end(&mut self.child);
    }
}
