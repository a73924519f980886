//! The timed program under one tracer.

use std::fs::File;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nsdb_tests::*;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::timed_program;

/// Well above what a call costs without a probe, in microseconds.
const PROBED: f64 = 0.2;

pub struct Traced {
    target: Server,
    tracer: Child,
    folder: TempDir,
    function: String,
    hits: u64,
}

impl Traced {
    fn start(function: &str, ready: &str, tracer: impl FnOnce(&str, &Path) -> Command) -> Traced {
        // A uprobe belongs to a file, so tracers that shared one would pay for each other.
        let folder = tempfile::tempdir().unwrap();
        let program = folder.path().join("timed");
        std::fs::copy(timed_program(), &program).unwrap();
        let target = Server::start(&program, &[]);
        // One core can be slower than another for seconds, so all targets share the first.
        tool(Command::new("taskset").args(["-p", "1", &target.pid().to_string()]));
        let output = File::create(folder.path().join("output")).unwrap();
        let tracer = tracer(&target.pid().to_string(), &program)
            .stdin(Stdio::null())
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn()
            .unwrap();
        let mut traced = Traced { target, tracer, folder, function: function.into(), hits: 0 };
        eventually("the tracer was ready", || traced.output().contains(ready));
        eventually("the probe was in", || traced.time(50) > PROBED);
        traced
    }

    pub fn by_nsdb(function: &str, commands: &str) -> Traced {
        Traced::start(function, "pending is", |pid, _| {
            let lines = commands.lines().chain(["show pending", "continue"]);
            let mut command = nsdb();
            command.args(["--batch", "-p", pid]).args(lines.flat_map(|line| ["-ex", line]));
            command
        })
    }

    pub fn by_bpftrace(function: &str, script: &str) -> Traced {
        let traced = Traced::start(function, "Attaching", |pid, program| {
            let script = script.replace("SITE", &format!("{}:{function}", program.display()));
            let mut command = Command::new("bpftrace");
            command.args(["-B", "line", "-p", pid, "-e", &script]);
            command
        });
        // It does not say when its last probe is in.
        std::thread::sleep(Duration::from_millis(200));
        traced
    }

    pub fn by_gdb(function: &str, command: &str) -> Traced {
        Traced::start(function, "Dprintf", |pid, _| {
            let mut gdb = Command::new("gdb");
            gdb.args(["-nx", "-batch", "-p", pid, "-ex", command, "-ex", "continue"]);
            gdb
        })
    }

    fn output(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("output")).unwrap()
    }

    fn time(&mut self, hits: u64) -> f64 {
        self.hits += hits;
        self.target.ask(&format!("{} {hits}", self.function)).parse::<f64>().unwrap() / 1000.0
    }

    /// Microseconds for each hit of a burst, as the target itself times them.
    pub fn cost(&mut self, hits: u64) -> f64 {
        let cost = self.time(hits);
        assert!(cost > PROBED, "there was no probe: {}", self.output());
        cost
    }

    /// Ends nsdb, and gives its output and the number of calls that were made.
    pub fn finish(mut self) -> (String, u64) {
        kill_process(Pid::from_child(&self.tracer), Signal::INT).unwrap();
        assert!(self.tracer.wait().unwrap().success());
        (self.output(), self.hits)
    }

    /// The share of its calls that have a line holding `sign` so far, in percent.
    pub fn share_printed(&self, sign: &str) -> u64 {
        100 * self.output().matches(sign).count() as u64 / self.hits
    }
}

impl Drop for Traced {
    fn drop(&mut self) {
        drop(self.tracer.kill());
        drop(self.tracer.wait());
    }
}
