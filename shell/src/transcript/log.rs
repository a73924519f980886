//! The commands of this session and their output, kept for `save transcript`.

use std::time::Duration;

use nsdb_debugger::model::Program;
use nsdb_debugger::text::printable;

use super::{PROCESS_HEADER, PROGRAM_HEADER, Step, Transcript, output_lines};

/// A command's output is kept up to this size, and the rest becomes `...`.
const OUTPUT_LIMIT: usize = 32 << 10;
/// Once the log is this large, it keeps commands only.
const TOTAL_LIMIT: usize = 16 << 20;
/// A replayed wait for hits gets this much longer than the hits first took.
const GRACE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

pub struct Log {
    entries: Vec<Entry>,
    /// Whether output goes to the last entry.
    is_open: bool,
    is_paused: bool,
    process: Option<String>,
    /// A command that a replay needs first, to be as this session was.
    first_command: Option<String>,
    bytes: usize,
    pub output_limit: usize,
}

#[derive(Default)]
struct Entry {
    /// Empty for the time spent at the prompt, until that turns out to matter.
    command: String,
    output: String,
    is_cut: bool,
    ends_with_exit: bool,
    /// The hits and the time of a stay at the prompt so far.
    waited: Option<(u64, Duration)>,
}

impl Default for Log {
    fn default() -> Log {
        Log {
            entries: Vec::new(),
            is_open: false,
            is_paused: false,
            process: None,
            first_command: None,
            bytes: 0,
            output_limit: OUTPUT_LIMIT,
        }
    }
}

/// The command that waits again for what a wait of this length saw.
fn bounded_wait(hits: u64, elapsed: Duration) -> String {
    match hits {
        0 => format!("continue {}ms", elapsed.as_millis().max(1)),
        _ => format!("continue {hits} hits {}s", (elapsed + GRACE).as_secs()),
    }
}

impl Log {
    pub fn note_process(&mut self, name: &str) {
        self.process.get_or_insert(name.into());
    }

    pub fn start_with(&mut self, command: String) {
        self.first_command = Some(command);
    }

    pub fn begin_entry(&mut self, command: &str) {
        self.entries.pop_if(|last| last.command.is_empty());
        self.entries.push(Entry { command: command.into(), ..Entry::default() });
        self.is_open = true;
    }

    pub fn end_entry(&mut self) {
        self.is_open = false;
    }

    /// A command that failed would end a replay, so it is not kept.
    pub fn discard_entry(&mut self) {
        if std::mem::take(&mut self.is_open) {
            self.entries.pop();
        }
    }

    /// While paused, output is left out: it depends on the machine, not on the commands.
    pub fn pause(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    /// Whether more output would be kept; if not, the entry is marked as cut.
    pub fn has_room(&mut self) -> bool {
        let Some(entry) = self.entries.last_mut().filter(|_| self.is_open && !self.is_paused)
        else {
            return false;
        };
        entry.is_cut |= entry.output.len() >= self.output_limit
            || self.bytes >= TOTAL_LIMIT.max(self.output_limit);
        !entry.is_cut
    }

    pub fn add_output(&mut self, text: &str) {
        self.bytes += text.len();
        if let Some(entry) = self.entries.last_mut() {
            entry.output.push_str(text);
            entry.ends_with_exit = false;
        }
    }

    /// Marks that the last output told of a process's exit.
    pub fn note_exit(&mut self) {
        if let Some(entry) = self.entries.last_mut().filter(|entry| self.is_open && !entry.is_cut) {
            entry.ends_with_exit = true;
        }
    }

    /// Marks that hits were left off the screen.
    pub fn add_gap(&mut self) {
        self.entries
            .last_mut()
            .filter(|_| self.is_open)
            .into_iter()
            .for_each(|entry| entry.is_cut = true);
    }

    pub fn begin_idle(&mut self) {
        if self.entries.last().is_none_or(|last| last.waited.is_none()) {
            self.entries.push(Entry { waited: Some((0, Duration::ZERO)), ..Entry::default() });
        }
        self.is_open = true;
    }

    /// A script sees hits only while it waits, so what happened at the prompt is kept as a wait.
    pub fn end_idle(&mut self, hits: u64, elapsed: Duration, is_counting: bool) {
        let Some(entry) = self.entries.last_mut() else { return };
        let (hits, elapsed) = entry
            .waited
            .map_or((hits, elapsed), |(before, so_far)| (before + hits, so_far + elapsed));
        entry.waited = Some((hits, elapsed));
        if entry.ends_with_exit {
            entry.command = bounded_wait(0, elapsed.min(LONGEST_PAUSE) + GRACE);
        } else if hits > 0 || is_counting || !entry.output.is_empty() {
            entry.command = bounded_wait(hits, elapsed.min(LONGEST_PAUSE));
        }
    }

    /// Makes the wait that Ctrl-C ended into one that ends by itself.
    pub fn bound_wait(&mut self, hits: u64, elapsed: Duration) {
        self.entries
            .last_mut()
            .filter(|_| self.is_open)
            .into_iter()
            .for_each(|entry| entry.command = bounded_wait(hits, elapsed));
    }

    /// Empties the log, and gives the output that it held.
    pub fn take_output(&mut self) -> Vec<String> {
        (self.bytes, self.is_open) = (0, false);
        self.entries.drain(..).flat_map(|entry| entry.lines()).collect()
    }

    pub fn to_transcript(&self, program: Option<&Program>) -> String {
        let command_line = |program: &Program| {
            shell_words::join(
                [program.path.to_string_lossy().into_owned()].iter().chain(&program.arguments),
            )
        };
        let header = program
            .map(|program| format!("{PROGRAM_HEADER}{}", command_line(program)))
            .or(self.process.as_ref().map(|name| format!("{PROCESS_HEADER}{name}")));
        let step = |entry: &Entry| Step {
            command: entry.command.clone(),
            line: 0,
            output: entry.lines(),
            trailer: Vec::new(),
        };
        let first = self.first_command.clone().map(|command| Entry { command, ..Entry::default() });
        let entries = first.iter().chain(&self.entries);
        let steps = entries.filter(|entry| !entry.command.is_empty()).map(step).collect();
        Transcript {
            preamble: header.iter().map(|line| printable(line).into()).collect(),
            steps,
            ..Transcript::default()
        }
        .to_text()
    }
}

impl Entry {
    fn lines(&self) -> Vec<String> {
        output_lines(&self.output).into_iter().chain(self.is_cut.then(|| "...".into())).collect()
    }
}
