//! Choosing the target, and following what its processes do.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader, IsTerminal, Read};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::pty::OpenptFlags;

use super::{Mode, Session};
use crate::engine::{Happening, Stage};
use crate::output::{Report, plural, printable, table};
use crate::privileges;
use crate::target::{Launch, Process, Streams, find_process};

/// How long `run` waits for the dynamic linker, so that the next command finds the libraries.
const START_PATIENCE: Duration = Duration::from_secs(1);
const RELAYED_LINES: usize = 1000;

/// What a launched program has written while the line editor owns the terminal: its last lines, and
/// how many earlier ones there was no room for. The program never waits for the screen.
#[derive(Clone, Default)]
pub(super) struct ProgramOutput(Arc<Mutex<(VecDeque<Vec<u8>>, u64)>>);

impl Session {
    /// A terminal for the program's output, so that it stays line-buffered.
    fn relay_terminal(&self) -> Result<OwnedFd> {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let controller = rustix::pty::openpt(flags)?;
        rustix::pty::unlockpt(&controller)?;
        let terminal = rustix::pty::ioctl_tiocgptpeer(&controller, flags)?;
        let (queue, wake, mut reader) =
            (self.program_output.clone(), self.waker(), BufReader::new(File::from(controller)));
        std::thread::Builder::new().spawn(move || {
            let mut line = Vec::new();
            while matches!((&mut reader).take(4096).read_until(b'\n', &mut line), Ok(1..))
                || !line.is_empty()
            {
                let (lines, skipped) = &mut *queue.0.lock().unwrap_or_else(PoisonError::into_inner);
                lines.push_back(std::mem::take(&mut line));
                *skipped += u64::from(lines.len() > RELAYED_LINES && lines.pop_front().is_some());
                wake.notify_one();
            }
        })?;
        Ok(terminal)
    }

    pub(super) fn relay_program_output(&mut self) {
        let (lines, skipped) = std::mem::take(
            &mut *self.program_output.0.lock().unwrap_or_else(PoisonError::into_inner),
        );
        if skipped > 0 {
            self.output.sink.write_to_screen(&format!(
                "({} of the program's output did not fit the screen; `run > FILE` keeps all)\n",
                plural(skipped, "line")
            ));
        }
        for line in lines {
            let cells: Vec<_> =
                line.trim_ascii_end().split(|byte| *byte == b'\t').map(printable).collect();
            self.output.sink.write_to_screen(&(cells.join("\t") + "\n"));
        }
    }

    fn program_streams(&self) -> Result<Streams> {
        let mut streams = Streams::default();
        // Standard input is the program's only where it is neither commands nor the keyboard.
        if self.mode != Mode::Batch || std::io::stdin().is_terminal() {
            streams[0] = Some(File::open("/dev/null")?.into());
        }
        if self.mode == Mode::Interactive {
            let terminal =
                self.relay_terminal().context("cannot open a terminal for the program's output")?;
            (streams[1], streams[2]) = (Some(terminal.try_clone()?), Some(terminal));
        }
        Ok(streams)
    }

    pub fn run_program(&mut self, arguments: Option<&str>) -> Result<()> {
        let Some(mut program) = self.target.program.clone() else {
            bail!(
                "there is no program to run; {}",
                if self.has_live_target() {
                    "the target is running already"
                } else {
                    "start nsdb with `-- PROGRAM`"
                }
            );
        };
        self.engine.link.kernel()?;
        let mut streams = self.program_streams()?;
        if let Some(arguments) = arguments {
            let words = shell_words::split(arguments).context("cannot split the arguments")?;
            program.arguments =
                Launch::redirect(words, &mut streams, &mut |path| self.check_may_write(path))?;
        }
        self.target.processes.iter().for_each(|process| process.end_if_launched());
        self.notice_exits();
        self.release_processes();
        // The program may have been rebuilt since it was loaded.
        let known: Vec<u32> = self.target.modules().iter().map(|module| module.number).collect();
        self.target.load_program(&program.path.to_string_lossy(), program.arguments.clone())?;
        let is_unchanged = self.target.last_pid.is_none()
            && self.target.modules().iter().map(|module| module.number).eq(known);

        self.output.sink.share_with_program();
        let (launch, process) = Launch::prepare(&program, streams, self.target.files.clone())?;
        let pid = process.pid;
        self.target.adopt(process)?;
        // A watchpoint needs an address, which is not known until the program is loaded.
        let holds = self.has_enabled_watch();
        let started = self.arm_launched(is_unchanged, holds).and_then(|()| {
            self.output.notice(format!(
                "Started {} as process {pid}.",
                printable(&*program.path.file_name().unwrap_or_default().to_string_lossy())
            ));
            self.output.sink.flush();
            launch.start()
        });
        if let Err(error) = started {
            self.target.processes.iter().for_each(|process| process.end_if_launched());
            self.release_processes();
            return Err(error);
        }
        self.expected_exec = Some(pid);
        let Some(process) = self.target.process().cloned() else { return Ok(()) };
        let awaited = self.await_start(&process, holds);
        if holds {
            process.resume_if_launched();
        }
        awaited
    }

    fn arm_launched(&mut self, is_planned: bool, holds: bool) -> Result<()> {
        self.engine.watch_processes(&self.target, self.settings.follow_fork)?;
        self.target
            .process()
            .iter()
            .try_for_each(|process| self.engine.watch_start(&self.target, process, holds))?;
        self.engine.probes.values_mut().for_each(|probe| probe.watched = None);
        if is_planned {
            return self
                .engine
                .probes
                .values_mut()
                .try_for_each(|probe| probe.attach(&self.target));
        }
        self.rearm_all();
        Ok(())
    }

    fn await_start(&mut self, process: &Process, holds: bool) -> Result<()> {
        let (pid, deadline) = (process.pid, Instant::now() + START_PATIENCE);
        while !(self.engine.has_started(&self.target, pid)? && (!holds || process.is_stopped()))
            && !process.has_exited()
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_micros(200));
        }
        let is_held = holds && process.is_stopped();
        if holds || self.engine.has_started(&self.target, pid)? {
            self.engine.end_start();
        }
        // A program that is slow to start must not be stopped later, with nobody to resume it.
        if holds && !is_held {
            self.engine.link.settle();
        }
        self.follow(Happening::Loaded { pid });
        self.engine.publish(&self.target, pid, false)?;
        self.relocate_watches(is_held);
        Ok(())
    }

    pub fn attach(&mut self, typed: &str) -> Result<()> {
        if self.consent.as_ref().is_some_and(|consent| consent.has_chosen_target) {
            self.output.notice(format!(
                "Skipping `attach {}`: the target was given on the command line.",
                printable(typed)
            ));
            return Ok(());
        }
        let pid = find_process(typed)?;
        // Without privileges, that is the likely cause of any failure, and the one with a remedy.
        privileges::require_tracing()?;
        let process = Process::open(pid, &self.target.files.search)?;
        if self
            .target
            .process()
            .is_some_and(|current| current.is_launched() && !current.has_exited())
        {
            bail!(
                "the program that `run` started is still running; `detach` first, which leaves it to run on"
            );
        }
        let (name, threads) = (process.name(), process.threads().len());
        self.release_processes();
        self.target.adopt(process)?;
        self.output.log.note_process(&name);
        self.output.notice(format!(
            "Attached to {pid} ({name}), {}. It keeps running.",
            plural(threads as u64, "thread")
        ));
        self.engine.probes.values_mut().for_each(|probe| probe.watched = None);
        self.rearm_all();
        self.relocate_watches(false);
        Ok(())
    }

    fn release_processes(&mut self) {
        if self.has_live_target() {
            self.engine.probes.values_mut().for_each(|probe| probe.sweep(&self.target, true));
            self.engine.detach_all();
            self.engine.link.settle();
            self.drain();
        }
        std::mem::take(&mut self.target.processes)
            .iter()
            .for_each(|process| self.engine.release(process.pid));
    }

    pub(super) fn detach(&mut self) -> Result<()> {
        let Some(pid) = self.target.process().map(|process| process.pid) else {
            bail!("no process is attached")
        };
        self.release_processes();
        self.output.notice(format!("Detached from process {pid}. It keeps running."));
        Ok(())
    }

    /// Reports each process that has exited, after the hits that it left.
    pub(super) fn notice_exits(&mut self) {
        let exited: Vec<Rc<Process>> =
            self.target.processes.iter().filter(|process| process.has_exited()).cloned().collect();
        if exited.is_empty() {
            return;
        }
        let statuses: Vec<_> = exited.iter().map(|process| process.exit_status()).collect();
        self.drain();
        self.target
            .processes
            .retain(|process| !exited.iter().any(|gone| Rc::ptr_eq(gone, process)));
        self.engine.probes.values_mut().for_each(|probe| probe.sweep(&self.target, true));
        self.report_updates();
        self.relay_program_output();
        for (process, status) in exited.iter().zip(statuses) {
            self.engine.release(process.pid);
            self.output.emit(Report::Exit { pid: process.pid, status });
        }
        if self.target.processes.is_empty() {
            self.engine.detach_all();
        }
    }

    pub(super) fn check_anchors(&mut self) {
        let Some(pid) = self
            .target
            .processes
            .iter()
            .find(|process| self.engine.has_lost_anchor(process))
            .map(|process| process.pid)
        else {
            return;
        };
        self.engine.unwatch(pid);
        self.rearm_all();
        self.output.notice(format!("The thread of process {pid} that the probes were tied to has exited. They are set again; hits in between were missed."));
    }

    pub(super) fn follow(&mut self, happening: Happening) {
        let (Happening::Loaded { pid }
        | Happening::Executed { pid }
        | Happening::Forked { pid, .. }) = happening;
        let Some(process) =
            self.target.processes.iter().find(|process| process.pid == pid).cloned()
        else {
            return;
        };
        let has_probes = self.engine.probes.values().any(|probe| probe.stage == Stage::Enabled);
        let followed = match happening {
            Happening::Loaded { .. } => self.follow_load(&process),
            Happening::Executed { .. }
                if self.expected_exec.take_if(|expected| *expected == pid).is_some() =>
            {
                Ok(())
            }
            Happening::Executed { .. } => self.follow_exec(&process),
            Happening::Forked { child: Some(child), .. } if self.settings.follow_fork => {
                self.follow_fork(pid, child)
            }
            Happening::Forked { shares_memory: false, .. }
                if has_probes && !std::mem::replace(&mut self.has_mentioned_forks, true) =>
            {
                self.output.notice(format!("Process {pid} forked. Its children are not probed; `set follow-fork on` follows them."));
                Ok(())
            }
            Happening::Forked { .. } => Ok(()),
        };
        if let Some(error) = followed.err().filter(|_| !process.has_exited()) {
            self.output.notice(format!("warning: cannot follow process {pid}: {error:#}"));
        }
    }

    fn follow_load(&mut self, process: &Process) -> Result<()> {
        let new = self.target.add_modules(self.target.scan(process)?, false);
        self.engine.publish(&self.target, process.pid, false)?;
        if !new.is_empty() {
            self.extend_probes(&new);
        }
        Ok(())
    }

    fn follow_exec(&mut self, process: &Process) -> Result<()> {
        self.output.notice(format!(
            "Process {} called exec, and is now {}. Its new program's first hits may be missed.",
            process.pid,
            process.name()
        ));
        self.target.forget_space(process.pid);
        let is_main = self.target.process().is_some_and(|main| main.pid == process.pid);
        self.target.add_modules(self.target.scan(process)?, is_main);
        self.engine.publish(&self.target, process.pid, true)?;
        self.engine.unwatch(process.pid);
        if is_main {
            self.engine.probes.values_mut().for_each(|probe| probe.watched = None);
        }
        self.rearm_all();
        Ok(())
    }

    fn follow_fork(&mut self, parent: u32, child: u32) -> Result<()> {
        let Ok(process) = Process::open(child, &self.target.files.search) else {
            self.output.notice(format!("Process {parent} forked process {child}, which was gone before it could be probed; its hits were missed."));
            return Ok(());
        };
        self.target.processes.push(process.into());
        let known = self.target.modules().len();
        self.engine.watch_processes(&self.target, true)?;
        self.engine.probes.values_mut().try_for_each(|probe| probe.attach(&self.target))?;
        self.output.notice(format!(
            "Following process {child}, forked by process {parent}. Its hits until now were missed."
        ));
        if let new @ [_, ..] = &self.target.modules()[known..] {
            self.extend_probes(new);
        }
        Ok(())
    }

    pub(super) fn list_threads(&mut self) -> Result<()> {
        let mut rows = vec![["Pid", "Tid", "State", "Name"].map(String::from).to_vec()];
        let mut data = Vec::new();
        for process in &self.target.processes {
            for thread in process.threads() {
                let states = [
                    ('R', "running"),
                    ('S', "sleeping"),
                    ('D', "in I/O"),
                    ('T', "stopped"),
                    ('t', "traced"),
                ];
                let (state, name) = (
                    states
                        .iter()
                        .find(|(letter, _)| *letter == thread.state)
                        .map_or("other", |(_, word)| word),
                    printable(&thread.name),
                );
                data.push(serde_json::json!({"pid": process.pid, "tid": thread.tid, "state": state, "comm": name}));
                rows.push(vec![
                    process.pid.to_string(),
                    thread.tid.to_string(),
                    state.into(),
                    name.into(),
                ]);
            }
        }
        if data.is_empty() {
            bail!("no process is running");
        }
        self.output.emit(Report::Listing {
            text: &table(">>", &rows),
            key: "threads",
            data: data.into(),
        });
        Ok(())
    }
}
