//! `nsdb trace`.

use std::cell::RefCell;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use clap::Parser;
use nsdb_commands::bcc::{TraceProbe, parse_trace};
use nsdb_commands::{FormatPart, WaitLimit};

use nsdb_debugger::model::{Extent, HitReport, Pointee, ProbeOptions, Value};
use nsdb_debugger::text::format_message;

use super::{Common, Script, Tool, condition, note_includes, refuse, silence_routine, specified};
use crate::output::{Format, FrameReport, Report, clock_time, printable};
use crate::session::Session;

const MAX_CGROUPS: usize = 200;

/// Trace calls, and print a line for each
#[derive(Parser)]
#[command(
    name = "trace",
    bin_name = "nsdb trace",
    after_help = "Example:\n  nsdb trace -p 4182 'r:c:read ((int)retval < 0) \"failed: %d\", retval'"
)]
pub(super) struct Trace {
    #[command(flatten)]
    common: Common,
    /// Trace this thread only
    #[arg(short = 'L', long)]
    tid: Option<u32>,
    /// Trace this user only
    #[arg(long)]
    uid: Option<u32>,
    /// Show each probe's sites and BPF
    #[arg(short, long)]
    verbose: bool,
    /// Bytes of a string to read
    #[arg(short = 'Z', long, default_value_t = 80)]
    string_size: u32,
    /// Stop after this many lines
    #[arg(short = 'M', long)]
    max_events: Option<u64>,
    /// Print seconds since the start
    #[arg(short, long, short_alias = 'o', alias = "offset")]
    timestamp: bool,
    /// Print seconds since the epoch
    #[arg(short, long)]
    unix_timestamp: bool,
    /// Print the time of day
    #[arg(short = 'T', long)]
    time: bool,
    /// Print the CPU
    #[arg(short = 'C', long = "print_cpu")]
    cpu: bool,
    /// Trace only the processes in this cgroup and those under it
    #[arg(short, long)]
    cgroup_path: Option<PathBuf>,
    /// Trace only threads whose name holds this
    #[arg(short, long)]
    name: Option<String>,
    /// Print only messages that hold this
    #[arg(short = 'f', long)]
    msg_filter: Option<String>,
    /// Pages of the ring buffer
    #[arg(short, long)]
    buffer_pages: Option<u32>,
    /// Print the kernel's stack
    #[arg(short = 'K', long)]
    kernel_stack: bool,
    /// Print the user's stack
    #[arg(short = 'U', long)]
    user_stack: bool,
    /// Print the address of each frame
    #[arg(short, long)]
    address: bool,
    /// Count equal messages, and print them at the end; needs -M
    #[arg(short = 'A', long)]
    aggregate: bool,
    /// Has no effect
    #[arg(short = 'I', long)]
    include: Vec<String>,
    #[arg(short = 'S', long, hide = true)]
    include_self: bool,
    #[arg(short = 'B', long = "bin_cmp", hide = true)]
    binary_compare: bool,
    #[arg(short, long = "sym_file_list", hide = true)]
    symbol_files: Option<String>,
    /// {p,r,t,u}:[library]:function[(signature)] [(predicate)] ["format", arguments…]
    #[arg(required = true)]
    probes: Vec<String>,
}

/// A cgroup's id is its directory's inode.
fn cgroup_ids(path: &Path, ids: &mut Vec<String>) -> Result<()> {
    ids.push(format!(
        "$cgroup == {}",
        path.metadata()
            .with_context(|| format!("cannot read the cgroup {}", path.display()))?
            .ino()
    ));
    if ids.len() > MAX_CGROUPS {
        bail!("-c covers {MAX_CGROUPS} cgroups at most");
    }
    path.read_dir()?
        .flatten()
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .try_for_each(|entry| cgroup_ids(&entry.path(), ids))
}

/// What has been printed or counted so far.
#[derive(Default)]
struct Progress {
    events: u64,
    /// Whether the stack that comes next belongs to a line that was kept.
    wants_stack: bool,
    /// With `-A`: each distinct message, and the one being put together.
    counts: std::collections::HashMap<String, u64>,
    message: String,
}

impl Trace {
    fn parsed(&self) -> Result<Vec<TraceProbe>> {
        self.probes.iter().map(|text| specified(text, parse_trace)).collect()
    }

    fn has_stacks(&self) -> bool {
        self.kernel_stack || self.user_stack
    }

    fn time_column(&self, text: &str) -> String {
        let width = if self.unix_timestamp { 17 } else { 8 };
        if self.time || self.timestamp || self.unix_timestamp {
            format!("{text:width$.width$} ")
        } else {
            String::new()
        }
    }

    fn line(&self, hit: &HitReport, message: &str, start_ns: u64) -> String {
        let mut time = String::new();
        match () {
            _ if self.unix_timestamp => append!(
                time,
                "{}.{:06}",
                hit.time_ns / 1_000_000_000,
                hit.time_ns / 1000 % 1_000_000
            ),
            _ if self.timestamp => {
                append!(time, "{:.6}", hit.time_ns.saturating_sub(start_ns) as f64 / 1e9)
            }
            _ => clock_time(hit.time_ns, &mut time),
        }
        let cpu = if self.cpu { format!("{:<3} ", hit.cpu) } else { String::new() };
        let function = hit
            .function
            .rsplit_once(':')
            .filter(|(head, _)| !head.ends_with(':'))
            .map_or(&*hit.function, |(_, probe)| probe);
        let line = format!(
            "{}{cpu}{:<7} {:<7} {:15} {:16} {message}",
            self.time_column(&time),
            hit.pid,
            hit.tid,
            printable(&hit.thread_name),
            printable(function)
        );
        format!("{}\n", line.trim_end())
    }

    fn stack(&self, frames: &[FrameReport], cut: Option<&str>) -> String {
        let mut text = String::new();
        let is_wanted = |frame: &&FrameReport| {
            frame.label.address != 0
                && if frame.label.is_in_kernel() { self.kernel_stack } else { self.user_stack }
        };
        for label in frames.iter().filter(is_wanted).map(|frame| &frame.label) {
            let address =
                if self.address { format!("{:16x} ", label.address) } else { String::new() };
            append_line!(
                text,
                "        {address}{} [{}]",
                super::stackcount::frame_name(label, true),
                printable(label.module.as_deref().unwrap_or("unknown"))
            );
        }
        cut.filter(|_| self.user_stack)
            .iter()
            .for_each(|why| append_line!(text, "        [cut: {why}]"));
        text + "\n"
    }

    /// bcc's `%K` and `%U` name an address, and its strings end without a mark.
    fn message(probe: &TraceProbe, hit: &HitReport) -> String {
        let (mut format, mut values) = (probe.format.clone(), hit.values.clone());
        let conversions = format.iter_mut().filter_map(|part| {
            if let FormatPart::Conversion(own) = part { Some(own) } else { None }
        });
        for (conversion, named) in conversions.zip(&mut values) {
            match &mut named.value {
                Value::Text { extent, .. } => *extent = Extent::Whole,
                Value::Pointer { target: Pointee::Symbol(name), .. } => {
                    (conversion.letter, named.value) = ('s', Value::text(name))
                }
                _ if matches!(conversion.letter, 'K' | 'U') => conversion.letter = 'p',
                _ => {}
            }
        }
        format_message(&format, &values).escaped
    }

    fn present(
        &self,
        probes: &[(u64, TraceProbe)],
        progress: &mut Progress,
        start_ns: u64,
        report: &Report,
    ) -> Option<String> {
        let text = match report {
            Report::Hit(hit) => {
                let message =
                    Self::message(&probes.iter().find(|(id, _)| *id == hit.probe)?.1, hit);
                let is_kept = self.max_events.is_none_or(|most| progress.events < most)
                    && self.msg_filter.as_ref().is_none_or(|part| message.contains(part));
                (progress.wants_stack, progress.events) =
                    (is_kept && self.has_stacks(), progress.events + u64::from(is_kept));
                match is_kept {
                    true if self.aggregate => message + "\n",
                    true => self.line(hit, &message, start_ns),
                    false => return Some(String::new()),
                }
            }
            Report::Backtrace { frames, cut } if std::mem::take(&mut progress.wants_stack) => {
                self.stack(frames, *cut)
            }
            other => return silence_routine(other),
        };
        if !self.aggregate {
            return Some(text);
        }
        progress.message += &text;
        if !progress.wants_stack {
            *progress.counts.entry(std::mem::take(&mut progress.message)).or_default() += 1;
        }
        Some(String::new())
    }
}

impl Tool for Trace {
    fn common(&self) -> &Common {
        &self.common
    }

    fn target(&self) -> Option<u32> {
        self.common.pid.or(self.tid)
    }

    fn script(&self) -> Result<Script> {
        refuse(&[
            (self.include_self, "-S", "nsdb never traces itself"),
            (self.binary_compare, "-B", "STRCMP takes C's escapes as it is"),
            (self.symbol_files.is_some(), "-s", "symbol files are found by build-id"),
            (
                self.aggregate && self.max_events.is_none(),
                "-A",
                "it needs -M to know when to print",
            ),
        ])?;
        note_includes(&self.include);
        let mut cgroups = Vec::new();
        self.cgroup_path.iter().try_for_each(|path| cgroup_ids(path, &mut cgroups))?;
        let filters = [
            self.tid.map(|tid| format!("$tid == {tid}")),
            self.uid.map(|uid| format!("$uid == {uid}")),
            self.name.as_ref().map(|name| format!("contains($comm, {name:?})")),
            self.cgroup_path.as_ref().map(|_| cgroups.join(" || ")),
        ];
        let command = |probe: TraceProbe| {
            let values =
                if probe.arguments.is_empty() { "$pid".into() } else { probe.arguments.join(", ") };
            let verb = if probe.point.is_return { "trace" } else { "break" };
            format!(
                "{verb} {}{} print {values}",
                probe.point.location,
                condition(filters.iter().cloned().chain([probe.condition]))
            )
        };
        let mut commands = vec![format!("set string-size {}", self.string_size)];
        commands.extend(
            self.buffer_pages.map(|pages| format!("set buffer-size {}k", u64::from(pages) * 4)),
        );
        commands.extend(self.parsed()?.into_iter().map(command));
        let afterwards =
            vec![self.max_events.map_or("continue".into(), |most| format!("continue {most} hits"))];
        let mut options = ProbeOptions::default();
        options.with_stack = self.has_stacks();
        Ok(Script { commands, afterwards, options, is_verbose: self.verbose, ..Script::default() })
    }

    fn follow(self: &Rc<Self>, session: &mut Session, probes: &[u64]) -> Result<()> {
        let probes: Vec<(u64, TraceProbe)> = probes.iter().copied().zip(self.parsed()?).collect();
        let dash = if probes.iter().all(|(_, probe)| probe.format.is_empty()) { "" } else { "-" };
        let header = format!(
            "{}{}{:7} {:7} {:15} {:16} {dash}",
            self.time_column("TIME"),
            if self.cpu { "CPU " } else { "" },
            "PID",
            "TID",
            "COMM",
            "FUNC"
        );
        session.output.sink.write(&format!("{}\n", header.trim_end()));
        let (progress, start_ns) = (
            Rc::new(RefCell::new(Progress::default())),
            jiff::Timestamp::now().as_nanosecond() as u64,
        );
        session.shows_stacks = self.has_stacks();
        let (tool, shared) = (self.clone(), progress.clone());
        session.output.format = Format::Custom(Box::new(move |report| {
            tool.present(&probes, &mut shared.borrow_mut(), start_ns, report)
        }));
        loop {
            let hits = self.max_events.map(|most| most - progress.borrow().events);
            if hits == Some(0) || !session.follow_output(WaitLimit { time: None, hits }) {
                break;
            }
        }
        // Hits that were still in the ring buffer at Ctrl-C belong in the counts.
        session.leave();
        let mut counts: Vec<(String, u64)> = progress.borrow_mut().counts.drain().collect();
        counts.sort_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        counts.iter().for_each(|(message, count)| {
            session.output.sink.write(&format!("{}\n-->COUNT {count}\n\n", message.trim_end()))
        });
        Ok(())
    }
}
