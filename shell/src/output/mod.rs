//! Everything that nsdb says: as text or JSON, to a terminal, a pipe or a file.

mod aggregate_text;
mod flamegraph;
mod frame_text;
mod json;
mod probe_text;
mod report;
mod sink;
mod style;
mod text;
mod value_text;

use std::time::{Duration, Instant};

pub use flamegraph::{flamegraph, folded};
pub use frame_text::frame_text;
pub use nsdb_debugger::text::printable;
pub use probe_text::{probe_place, probe_title};
pub use report::{FrameReport, Report};
pub use sink::{Console, Sink};
pub use style::{Style, grouped, heading, plural, printable_line, table};
pub use text::clock_time;
pub use value_text::value_text;

use crate::transcript::{Log, PROMPT};

type Renderer = Box<dyn FnMut(&Report) -> Option<String>>;

/// On a terminal, this many hits are shown in a burst, and then this many a second.
const BURST: f64 = 200.0;
const HITS_PER_SECOND: f64 = 20.0;
const SUMMARY_PERIOD: Duration = Duration::from_millis(250);

pub enum Format {
    Text,
    Json,
    /// Gives the text for a report, or nothing to have it shown as usual, on standard error.
    Custom(Renderer),
}

pub fn render_text(report: &Report, style: &Style, out: &mut String) {
    text::render(report, style, false, out);
}

pub struct Output {
    pub format: Format,
    pub sink: Sink,
    pub log: Log,
    /// Whether the line at fault is on the screen just above, so that a caret can point into it.
    pub is_echoed: bool,
    /// While muted, only errors are written; the log still gets everything.
    pub is_muted: bool,
    allowance: (f64, Instant),
    held_back: u64,
    last_summary: Instant,
    line: String,
}

impl Output {
    pub fn new(format: Format, sink: Sink) -> Output {
        Output {
            format,
            sink,
            log: Log::default(),
            is_echoed: false,
            is_muted: false,
            allowance: (BURST, Instant::now()),
            held_back: 0,
            last_summary: Instant::now(),
            line: String::new(),
        }
    }

    pub fn emit(&mut self, report: Report) {
        let mut line = std::mem::take(&mut self.line);
        line.clear();
        if self.log.has_room() {
            text::render(&report, &Style::CANONICAL, false, &mut line);
            self.log.add_output(&line);
            line.clear();
        }
        let is_error = matches!(report, Report::Error { .. });
        match &mut self.format {
            _ if self.is_muted && !is_error => {}
            Format::Json => json::render(&report, &mut line),
            Format::Text if !is_error => text::render(&report, &self.sink.style, false, &mut line),
            Format::Custom(present) => match present(&report) {
                Some(text) => line = text,
                None => self.complain(&report),
            },
            Format::Text => self.complain(&report),
        }
        self.sink.write(&line);
        if is_error && matches!(self.format, Format::Json) && self.sink.is_file() {
            self.complain(&report);
        }
        self.line = line;
    }

    fn complain(&mut self, report: &Report) {
        let mut text = String::new();
        text::render(report, &Style::of(rustix::stdio::stderr()), self.is_echoed, &mut text);
        self.sink.write_error(&text);
    }

    pub fn notice(&mut self, message: impl AsRef<str>) {
        self.emit(Report::Notice(message.as_ref()));
    }

    pub fn confirm(&mut self, message: impl AsRef<str>) {
        self.emit(Report::Confirmation(message.as_ref()));
    }

    /// An error that no part of a command is to blame for.
    pub fn error(&mut self, message: &str) {
        self.emit(Report::Error { message, place: None, fault: None });
    }

    pub fn text(&mut self, message: impl AsRef<str>) {
        self.emit(Report::Text(message.as_ref().trim_end_matches('\n')));
    }

    /// Shows a command that the user did not type, as if they had.
    pub fn echo(&mut self, command: &str) {
        if matches!(self.format, Format::Text) && !self.is_muted {
            self.sink.write(&format!("{PROMPT}{}\n", printable(command)));
            self.sink.flush();
        }
    }

    /// Whether there is room on the screen for another hit. Files and pipes get every one.
    pub fn admits_hit(&mut self) -> bool {
        if !self.sink.is_terminal() || self.is_muted || matches!(self.format, Format::Custom(_)) {
            return true;
        }
        // Under a flood the clock is read only now and then.
        let (allowance, since) = &mut self.allowance;
        if *allowance >= 1.0 || self.held_back.is_multiple_of(64) {
            let elapsed = std::mem::replace(since, Instant::now()).elapsed();
            *allowance = (*allowance + elapsed.as_secs_f64() * HITS_PER_SECOND).min(BURST);
        }
        let is_admitted = *allowance >= 1.0 && self.held_back == 0;
        if is_admitted {
            *allowance -= 1.0
        } else {
            self.held_back += 1
        }
        is_admitted
    }

    pub fn summarize_when_due(&mut self) {
        if self.last_summary.elapsed() >= SUMMARY_PERIOD {
            self.last_summary = Instant::now();
            self.summarize_held_back();
        }
    }

    /// Says how many hits the screen had no room for.
    pub fn summarize_held_back(&mut self) {
        if self.held_back > 0 {
            let count = std::mem::take(&mut self.held_back);
            self.log.add_gap();
            self.emit(Report::HeldBack(count));
        }
    }
}
